"""The smoother beside the filter, for docs/smoother.md.

python benchmarks/smoother.py [hour] [gaps] [gps] [legs] [consistency] [others] [times]
"""

import resource
import sys
import time
from contextlib import closing
from tempfile import TemporaryDirectory
from unittest.mock import patch

import aided
import camera_logs
import logs
import numpy as np
import smoothing
from accuracy import table
from aided import rms
from replay import measure

from inekf_ros import load_config
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.sim.walk import Gait, draw_errors, simulate
from inekf_ros.smoother.estimator import SmoothingEstimator

GAP = 12  # s
GAP_STARTS = range(3, 22, 3)
WORN = "go2_worn", "go2_worn_ramps", "g1_worn"


def pair(filtered, smoothed, digits):
    return f"{filtered:.{digits}f} → {smoothed:.{digits}f}"


def gaps():
    def row(name):
        log, errors, jump = logs.recorded(name), [], 0.0
        for start in GAP_STARTS:
            poses = smoothing.pose_calls(log, (start, start + GAP))
            run = smoothing.run_aided(log, smoothing.POSE_KEYS, poses)
            t = (run.smoothed.stamp_ns - log.stamp_ns[0]) * 1e-9
            errors.append(
                [1e3 * rms(e[(t > start) & (t < start + GAP)]) for e in run.map_errors(log)]
            )
            jump = max(jump, smoothing.largest_jump(run.smoothed))
        filtered, smoothed = np.linalg.norm(errors, axis=0)
        cells = (pair(*both, 0) for both in errors)
        return f"`{name}`", *cells, f"{smoothed / filtered:.2f}", f"{1e3 * jump:.1f}"

    header = "Walk", *(f"{start} s" for start in GAP_STARTS), "Ratio", "Jump mm"
    table(f"RMS error in a gap of {GAP} s (mm), by its start", header, map(row, WORN))


def gps():
    def row(name):
        log = logs.recorded(name)
        fixes = smoothing.gps_calls(log, outliers=0.04)
        run = smoothing.run_aided(log, smoothing.GPS_KEYS, fixes, late=0.15)
        errors, has_map = run.map_errors(log), np.isfinite(run.filtered.map_position[:, 0])
        spans = (has_map & (run.t >= a) & (run.t < b) for a, b in ((0, 2), (2, 10), (10, np.inf)))
        return f"`{name}`", *(pair(*(rms(e[rows]) for e in errors), 2) for rows in spans)

    header = "Walk", "First 2 s", "2 to 10 s", "After 10 s"
    table("RMS error with GPS (m)", header, map(row, ("go2_flat", "go2_worn", "g1_worn")))


def legs():
    def row(name):
        log = logs.recorded(name)
        both = smoothing.run(log.config, log.calls())[:2]
        velocity, tilt = zip(
            *(smoothing.velocity_and_tilt_errors(log, e) for e in both), strict=True
        )
        ate = (log.errors(estimates).ate_m for estimates in both)
        return f"`{name}`", pair(*np.multiply(velocity, 1e3), 1), pair(*tilt, 2), pair(*ate, 3)

    names = "cassie", "go2_flat", "go2_slip", "g1_walk", "go2w_ramps", "go2_carried", "go2_fall"
    header = "Walk", "Velocity mm/s", "Tilt °", "ATE m"
    table("Legs alone", header, map(row, (*names, "go2_worn", "g1_worn", "go1_mocap")))


def consistency():
    def row(name, config, walks):
        velocity, tilt, *nees = smoothing.monte_carlo(config, walks).T
        return name, pair(*1e3 * velocity, 1), pair(*tilt, 2), *(pair(*n, 2) for n in nees)

    def rows():
        yield row("`filter.textbook`, matching noise", *smoothing.with_matching_noise(50))
        config = load_config("go2")
        errors = [draw_errors(config, seed=seed) for seed in range(30)]
        walks = (simulate(config, seed=seed, errors=e) for seed, e in enumerate(errors))
        yield row("defaults, Go2s with typical errors", config, walks)

    header = "Runs", "Velocity mm/s", "Tilt °", "NEES: velocity", "tilt", "pose"
    table("Monte Carlo", header, rows())


def others():
    def run_smoother(config, calls):
        """As `aided.run`. The smoothed poses are in the map already."""
        _, smoothed, estimator = smoothing.run(config, calls)
        identity = np.tile(np.eye(7)[6], (len(smoothed), 1))
        return Estimates(smoothed.rows, identity), estimator

    def row(name, error, digits):
        filtered = error()
        with patch.object(aided, "run", run_smoother):
            return name, pair(filtered, error(), digits)

    cases = (
        ("KITTI, one fix in ten: at the others (m)", lambda: rms(aided.kitti()[1]), 1),
        ("BROAD 10, magnetometer: orientation (°)", lambda: aided.broad(aided.BROAD[0])[0], 2),
        ("`euroc_v101`, one camera: ATE (m)", camera_logs.euroc().ate, 3),
    )
    table("Real logs without legs", ("Log", "RMS error"), (row(*case) for case in cases))


def times():
    def row(folder, out):
        command = "-m", "inekf_ros.cli", "replay", folder / "bag", "--no-report", "--out", out
        command += "--config", folder / "config.yaml"
        plain, smooth = (
            min(measure(*command, *option).cpu_seconds for _ in range(3))
            for option in ((), ("--smooth",))
        )
        return f"`{folder.name}`", pair(plain, smooth, 1), f"{smooth / plain:.1f}"

    with TemporaryDirectory() as out:
        folders = logs.WALKS / "go2_stand", logs.WALKS / "go2_worn", camera_logs.EUROC
        table("Whole process", ("Bag", "CPU s", "Ratio"), (row(folder, out) for folder in folders))


def hour():
    """One simulated stride at 1 kHz, repeated. It runs first, since the peak is the process's."""
    config, gait = load_config("go2"), Gait(start=-2.0, turn_rate=0.0, period=0.5)
    calls = list(logs.simulated(config, simulate(config, duration=2, rate=1000, gait=gait)).calls())
    began = time.process_time()
    with closing(SmoothingEstimator(config)) as estimator:
        for shift_ns in range(0, 3600 * 10**9, 2 * 10**9):
            for method, (stamp_ns, *values) in calls:
                getattr(estimator, method)(stamp_ns + shift_ns, *values)
            estimator.run()
        count = sum(map(len, estimator.smoothed()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(
        f"\n{count} estimates in {time.process_time() - began:.0f} s of CPU, {peak:.0f} MB at most"
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (hour, gaps, gps, legs, consistency, others, times)}
    for name in sys.argv[1:] or parts:
        parts[name]()
