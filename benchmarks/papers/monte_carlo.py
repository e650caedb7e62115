"""Li's table I: the errors and consistency of the EKF, IEKF and IJ-IEKF with a camera."""

import argparse
from dataclasses import replace

import camera_logs
import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

FILTERS = {
    "EKF": {"filter.error": "quaternion"},
    "IEKF": {},
    **{f"IJ-IEKF {r}": {"filter.imitation_range": r} for r in (0.01, 0.1, 0.5, 1.0, 2.0)},
}
# The filter gets the simulated IMU's noise and biases, with no allowance for a real one's errors.
AS_SIMULATED = {
    "filter.textbook": True,
    "advanced.gyroscope_bias_sigma": 0.01,
    "advanced.accelerometer_bias_sigma": 0.07,
}
POSITION, ATTITUDE, POSE = slice(3), slice(3, 6), slice(6)


def poses(t):
    """The path of figure 1a, starting from rest, with the body facing along it."""
    s = camera_logs.ramped_time(t, start=2.0, ramp=4.0)
    p = np.column_stack([50 * np.cos(0.075 * s), 40 * np.sin(0.05 * s), 20 * np.sin(0.05 * s + 1)])
    x, y, z = -3.75 * np.sin(0.075 * s), 2 * np.cos(0.05 * s), np.cos(0.05 * s + 1)
    angles = np.column_stack([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y))])
    return Rotation.from_euler("ZY", angles).as_matrix(), p


def run(seed, duration, filters):
    """For each filter: the MSE of position and attitude, then the NEES of each and of the pose."""
    log = camera_logs.flight(poses, duration, seed, rate=100)
    log = replace(log.with_tracks(rate=5, depths=(5, 20), life=3.0, seed=seed), late=0.0)
    for name in filters:
        estimates, _ = log.configured({**AS_SIMULATED, **FILTERS[name], "filter.seed": seed}).run()
        errors, P = (rows[100::10] for rows in log.pose_errors(estimates))
        squares = [np.sum(errors[:, axes] ** 2, axis=1) for axes in (POSITION, ATTITUDE)]
        nees = [camera_logs.nees(errors, P, axes) for axes in (POSITION, ATTITUDE, POSE)]
        yield np.mean(squares + nees, axis=1)


def figures(runs, duration, filters=tuple(FILTERS)):
    means = np.mean([list(run(seed, duration, filters)) for seed in range(runs)], axis=0)
    return np.column_stack([np.sqrt(means[:, :2]), means[:, 2:]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--duration", type=float, default=90.0, help="of each, in seconds")
    options = parser.parse_args()
    rows = [
        (name, f"{position:.3f}", f"{attitude:.4f}", *(f"{value:.2f}" for value in nees))
        for name, (position, attitude, *nees) in zip(
            FILTERS, figures(options.runs, options.duration), strict=True
        )
    ]
    header = (
        "Filter",
        "RMSE, m",
        "RMSE, rad",
        "NEES of position",
        "NEES of attitude",
        "NEES of the pose",
    )
    table(f"{options.runs} runs of {options.duration:g} s", header, rows)
