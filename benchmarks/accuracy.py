"""Prints the tables of docs/accuracy.md. Needs the walks in ../shared/data.

Run it as `.venv/bin/python benchmarks/accuracy.py [TABLE...]`, by default for all tables.
"""

import sys
from dataclasses import fields

import logs
import numpy as np
from figures import (
    CHEETAH,
    LEARNED,
    T1,
    WITH_TRUTH,
    WORN,
    figures,
    geometric_mean,
    measure,
    path_length,
)
from logs import GO2_WALKS, REFERENCE_ATE, recorded

from inekf_ros.config.schema import Mechanisms
from inekf_ros.estimator.buffered import BufferedEstimator

TEXTBOOK = {"filter.textbook": True}


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def walks():
    def row(name, ours, textbook):
        lengths = (f"{x:.3f}" for x in (textbook.ate, ours.ate))
        ends = (
            f"{ours.horizontal:.3f} ({ours.horizontal_sigma:.3f})",
            f"{ours.height:+.3f} ({ours.height_sigma:.3f})",
        )
        rest = f"{ours.yaw:+.1f}", f"{ours.nees:.2f}".replace("nan", "")
        return f"`{name}`", f"{ours.path:.1f}", *lengths, *ends, *rest

    results = {name: (measure(name), measure(name, TEXTBOOK)) for name in (*WITH_TRUTH, *T1)}
    medians = np.median(np.abs([results[name] for name in T1]), axis=0)
    t1 = [results[T1[0]][0]._make(values) for values in medians]
    header = (
        "Walk",
        "Path m",
        "Textbook ATE m",
        "ATE m",
        "End m (σ)",
        "Height m (σ)",
        "Yaw °",
        "NEES",
    )
    rows = [row(name, *results[name]) for name in WITH_TRUTH]
    table("Walks with truth", header, [row("t1", *t1), *rows])
    ours = [result for result, _ in results.values()]
    within = sum(max(result.sigmas) < 3 for result in ours)
    tight = sum(
        result.horizontal_sigma < 10 * result.horizontal + 0.1
        and result.height_sigma < 10 * abs(result.height) + 0.1
        for result in ours
    )
    print(f"\nOf {len(ours)}: {within} end within 3σ; {tight} have σ < 10 × error + 0.1 m.")


def peers():
    from peer import gtsam_trajectory

    def row(name):
        log = recorded(name)
        ates = REFERENCE_ATE[name], log.errors(gtsam_trajectory(log)).ate_m, log.errors().ate_m
        return f"`{name}`", *(f"{ate:.4f}" for ate in ates)

    table("ATE in m", ("Walk", "Reference", "GTSAM", "Ours"), map(row, REFERENCE_ATE))


def cheetah():
    def row(name):
        log = recorded(name)
        flags, effort = (run()[0] for run in (log.run, logs.from_effort(log).run))
        apart, path = np.linalg.norm(flags.position[-1] - effort.position[-1]), path_length(flags)
        return f"`{name}`", f"{path:.1f}", f"{apart:.2f}", f"{100 * apart / path:.1f}"

    table("From effort and from flags", ("Run", "Path m", "Apart m", "%"), map(row, CHEETAH))


SUMMARY_HEADER = (
    *("Go2 ratio", "Learned %", "Worn %", "`go1_mocap` m", "`icub_walk` m", "`t1` m"),
    *("`go1_loop` m", "Yaw °", "Within 3σ"),
)


def summary(run):
    """``run(name)`` gives the estimates of that walk."""
    of = {name: figures(name, recorded(name), run(name)) for name in (*WITH_TRUTH, *T1)}
    shares = (geometric_mean(100 * of[n].ate / of[n].path for n in g) for g in (LEARNED, WORN))
    return (
        f"{geometric_mean(of[name].ate / REFERENCE_ATE[name] for name in GO2_WALKS):.3f}",
        *(f"{share:.2f}" for share in shares),
        *(f"{of[name].ate:.3f}" for name in ("go1_mocap", "icub_walk")),
        f"{geometric_mean(of[name].ate for name in T1):.3f}",
        f"{logs.loop_errors(recorded('go1_loop'), run('go1_loop'))[0]:.2f}",
        f"{np.sqrt(np.mean([of[name].yaw ** 2 for name in WITH_TRUTH])):.2f}",
        f"{sum(max(result.sigmas) < 3 for result in of.values())} of {len(of)}",
    )


def mechanisms():
    def row(off):
        class Without(BufferedEstimator):
            _mechanisms = Mechanisms(**{off: False} if hasattr(Mechanisms, off) else {})

        def run(name):
            log = recorded(name).configured({"ground.model": "none"} if off == "ground" else {})
            return log.run(estimator=Without(log.config))[0]

        return off, *summary(run)

    names = "nothing", *(field.name for field in fields(Mechanisms)), "ground"
    table("With one mechanism off", ("Without", *SUMMARY_HEADER), map(row, names))


def variants():
    def row(vary):
        ratios = (vary(recorded(name)).errors().ate_m / REFERENCE_ATE[name] for name in GO2_WALKS)
        return vary.__name__.replace("_", " "), *(f"{ratio:.2f}" for ratio in ratios)

    header = "Variant", *(f"`{name}`" for name in GO2_WALKS)
    table("Ratio to the reference on the clean walk", header, map(row, logs.VARIANTS))


def main(names):
    tables = {make.__name__: make for make in (walks, peers, cheetah, mechanisms, variants)}
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    if not {*names} <= tables.keys():
        sys.exit(f"The tables are: {', '.join(tables)}.")
    for name in names or tables:
        tables[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
