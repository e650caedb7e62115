"""Chooses the legs' constants with one robot left out at a time, and scores them on that robot.

It draws sets of constants around the defaults, and runs each on all walks. For each robot, the sets
that do best on the other robots are averaged. Needs the walks in ../shared/data, and takes about
six minutes: `.venv/bin/python benchmarks/left_out.py [SETS]`.
"""

import sys
from functools import cache

import logs
import numpy as np
from accuracy import SUMMARY_HEADER, summary, table
from figures import T1, WITH_TRUTH, figures

from inekf_ros.estimator.aided.checkpoint import Checkpointer
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.legs.constants import LegConstants

NAMES = [name for name in LegConstants.__annotations__ if name != "least_interval"]
DEFAULTS = np.array([getattr(LegConstants, name) for name in NAMES])
WIDEST = 2.0  # the factor by which each constant is varied either way
BEST = 0.1  # the share of the sets that is averaged
SEARCHED = [name for name in (*WITH_TRUTH, *T1) if name != "go2_stand"]


def robot(name):
    return name.replace("/", "_").partition("_")[0].replace("go2w", "go2")


class Rerun:
    """Runs a walk again from its packed samples, which is several times quicker."""

    def __init__(self, name):
        log = logs.recorded(name)
        estimator = BufferedEstimator(log.config)
        self._memory, self._process, self._chunks = estimator._memory, estimator._process, []
        m = self._memory
        self._checkpointer = Checkpointer([m.output.last, *m._replace(buffer=(), output=())])
        self._start = self._checkpointer.save()
        estimator._process = lambda count: self._chunks.append(m.buffer.rows[:count].copy())
        log.run(estimator=estimator)

    def __call__(self, constants):
        m, rows = self._memory, []
        self._checkpointer.restore(self._start)
        for name, value in zip(NAMES, constants, strict=True):
            setattr(m.legs.constants, name, value)
        for chunk in self._chunks:
            m.buffer.rows[: len(chunk)] = chunk
            rows.append(m.output.rows[: self._process(len(chunk))].copy())
        return Estimates(np.concatenate(rows))


rerun = cache(Rerun)


def cost(name, constants):
    """Logarithmic, so that a halving counts alike on each walk, down to a floor."""
    result = figures(name, logs.recorded(name), rerun(name)(constants))
    inconsistency = np.nan_to_num(max(abs(np.log(result.nees)) - 0.8, 0.0))
    heading = 0.0 if name in T1 else np.log(abs(result.yaw) + 0.5)  # t1's truth has none
    return np.log(result.ate + 0.003) + 0.4 * heading + 0.5 * inconsistency


def main(count):
    draws = np.random.default_rng(0).uniform(-1, 1, (count, len(NAMES))) * np.log(WIDEST)
    costs = np.array([[cost(name, DEFAULTS * np.exp(draw)) for name in SEARCHED] for draw in draws])
    robots = np.array([robot(name) for name in SEARCHED])

    @cache
    def chosen(left_out):
        total = sum(costs[:, robots == other].mean(axis=1) for other in {*robots} - {left_out})
        best = np.argsort(total)[: max(round(BEST * count), 1)]
        return DEFAULTS * np.exp(draws[best].mean(axis=0))

    def typical(name):
        return rerun(name)(DEFAULTS * np.exp(draws[np.argsort(costs.sum(axis=1))[count // 2]]))

    rows = (
        ("the defaults", *summary(lambda name: rerun(name)(DEFAULTS))),
        ("chosen without the robot", *summary(lambda name: rerun(name)(chosen(robot(name))))),
        ("the median draw", *summary(typical)),
    )
    table("Left-out figures", ("Constants", *SUMMARY_HEADER), rows)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 80)
