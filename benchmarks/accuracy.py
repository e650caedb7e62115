"""Prints the accuracy tables: beside the peers, by mechanism, and on varied walks.

Needs the walks in ../shared/data. Run it as `.venv/bin/python benchmarks/accuracy.py`.
"""

import sys
from dataclasses import fields

import logs
import numpy as np
from logs import GO2_WALKS, REFERENCE_ATE, recorded

from inekf_ros.config.schema import Mechanisms
from inekf_ros.estimator.buffered import BufferedEstimator


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def beside_the_peers():
    from peer import gtsam_trajectory

    for name, reference in REFERENCE_ATE.items():
        log = recorded(name)
        ours, textbook = log.errors(), log.configured({"filter.textbook": True}).errors()
        ates = (reference, log.errors(gtsam_trajectory(log)).ate_m, textbook.ate_m, ours.ate_m)
        rest = (f"{ours.ate_m / reference:.2f}", f"{ours.height_m:+.3f}", f"{ours.yaw_deg:+.2f}")
        yield name, *(f"{ate:.4f}" for ate in ates), *rest


def loop(log, estimator=None):
    return "{:.2f} / {:+.2f}".format(*logs.loop_errors(log, log.run(estimator=estimator)[0]))


def by_mechanism():
    for off in (None, *(field.name for field in fields(Mechanisms))):

        class Without(BufferedEstimator):
            _mechanisms = Mechanisms(**{off: False} if off else {})

        cells = []
        for log in map(recorded, REFERENCE_ATE):
            errors = log.errors(log.run(estimator=Without(log.config))[0])
            cells.append(f"{errors.ate_m * 1000:.1f} / {abs(errors.yaw_deg):.1f}")
        go1 = recorded("go1_loop")
        yield off or "nothing", *cells, loop(go1, Without(go1.config))


def varied():
    for vary in logs.VARIANTS:
        ratios = (vary(recorded(name)).errors().ate_m / REFERENCE_ATE[name] for name in GO2_WALKS)
        go1_has_it = vary in (
            logs.with_early_flags,
            logs.with_found_thresholds,
            logs.from_kinematics,
        )
        go1 = loop(vary(recorded("go1_loop"))) if go1_has_it else ""
        yield vary.__name__.replace("_", " "), *(f"{ratio:.2f}" for ratio in ratios), go1


def honesty():
    for name in GO2_WALKS:
        log = recorded(name)
        estimates, _ = log.run()
        figures = (logs.velocity_nees(log, estimates), logs.final_sigmas(log, estimates))
        yield name, *(", ".join(f"{value:.2f}" for value in values) for values in figures)


def main():
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    header = ("Walk", "Reference", "GTSAM", "Textbook", "Ours", "Ratio", "Height m", "Yaw deg")
    table("ATE in m", header, beside_the_peers())
    ratios = [recorded(name).errors().ate_m / REFERENCE_ATE[name] for name in GO2_WALKS]
    print(f"\nGeometric mean of the four Go2 ratios: {np.prod(ratios) ** 0.25:.3f}")
    print(f"go1_loop, closure / height change in m: {loop(recorded('go1_loop'))}")
    table("ATE in mm / yaw in deg", ("Without", *REFERENCE_ATE, "go1_loop"), by_mechanism())
    table("Ratio to the clean walk's reference", ("Walk", *GO2_WALKS, "go1_loop"), varied())
    table("Covariance", ("Walk", "Velocity NEES x, y, z", "Final error in σ x, y, z"), honesty())


if __name__ == "__main__":
    main()
