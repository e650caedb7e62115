"""Hartley figure 3: convergence from 100 initial errors. Needs ../shared/data/walks/cassie."""

import sys

import logs
import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import TEXTBOOK_NOISE
from papers import common

DURATION = 2.0  # s
TILT = 2.0  # degrees of error that count as converged
SPEED = 0.1  # m/s; likewise
# The config's values are densities. These are table 1's if it means each sample at 2 kHz.
PER_SAMPLE = {
    key: value * 2000**-0.5 for key, value in TEXTBOOK_NOISE.items() if key.endswith("density")
}
# Keys, and the largest error of the starting velocity on each axis (m/s).
CASES = {
    "textbook": (common.AS_IN_THE_PAPER, 1.0),
    "textbook, only attitude wrong": (common.AS_IN_THE_PAPER, 0.0),
    "textbook, table 1 per sample": ({**common.AS_IN_THE_PAPER, **PER_SAMPLE}, 1.0),
    "default": ({}, 1.0),
}


def runs_from_wrong_starts(keys, speed, count=100):
    """Times; then roll, pitch and body velocity of the truth and of each run; and tilt errors."""
    log = logs.recorded("cassie").configured(keys)
    log, rng = log[log.t <= DURATION], np.random.default_rng(0)
    truth = log.truth.at(log.stamp_ns)
    true = Rotation.from_quat(truth.quat_xyzw[1:])
    true_velocity = true.inv().apply(np.gradient(truth.position, log.t, axis=0)[1:])
    runs, tilts, calls = [], [], list(log[1:].calls())
    for _ in range(count):
        initial = Rotation.from_euler("xyz", rng.uniform(-30, 30, 3), degrees=True)
        estimator = common.started(log, initial.as_matrix(), speed * rng.uniform(-1, 1, 3))
        estimates, _ = log.run(calls, estimator)
        ours = Rotation.from_quat(estimates.quat_xyzw)
        runs.append(np.c_[ours.as_euler("xyz", degrees=True)[:, :2], estimates.velocity])
        cosine = np.sum(ours.as_matrix()[:, 2] * true.as_matrix()[:, 2], axis=1)
        tilts.append(np.degrees(np.arccos(np.minimum(cosine, 1.0))))
    expected = np.c_[true.as_euler("xyz", degrees=True)[:, :2], true_velocity]
    return log.t[1:], expected, np.array(runs), np.array(tilts)


def settling_times(t, errors, limit):
    """For each run, when its error was last above the limit."""
    return np.max((errors > limit) * t, axis=1)


def main():
    out = common.plots_folder(__doc__)
    if not logs.WALKS.is_dir():
        sys.exit("This experiment needs the walks in ../shared/data/walks.")
    figure, axes = common.panels(2, 5, 4.0, sharex=True, sharey="col")
    rows = []
    for case, (keys, speed) in CASES.items():
        for row, (name, form) in zip(axes, common.FORMS.items(), strict=True):
            t, truth, runs, tilts = runs_from_wrong_starts({**keys, **form}, speed)
            speeds = np.linalg.norm((runs - truth)[..., 2:], axis=2)
            times = settling_times(t, tilts, TILT), settling_times(t, speeds, SPEED)
            cells = (f"{np.median(each):.3f} / {each.max():.3f}" for each in times)
            rows.append(
                (case, name, *cells, f"{np.sum(times[0] <= 0.4)}", f"{tilts[:, -1].max():.2f}")
            )
            if case == "textbook":
                _plot(row, name, t, truth, runs)
    header = (f"Tilt within {TILT:g}° after, s", f"Velocity within {SPEED:g} m/s after, s")
    last = f"Worst tilt at {DURATION:g} s, °"
    table("Median / worst of 100 starts", ("Case", "Filter", *header, "Level by 0.4 s", last), rows)
    titles = ("roll, °", "pitch, °", "forward, m/s", "left, m/s", "up, m/s")
    for top, bottom, title in zip(*axes, titles, strict=True):
        top.set_title(title)
        bottom.set_xlabel("s")
    common.save(figure, out / "convergence.png")


def _plot(row, name, t, truth, runs):
    shown = np.flatnonzero(t <= 1.0)[::10]
    row[0].set_ylabel(name)
    for k, axis in enumerate(row):
        axis.plot(t[shown], runs[:, shown, k].T, color="C0", linewidth=0.4, alpha=0.5)
        axis.plot(t[shown], truth[shown, k], "k--", linewidth=1.0)
