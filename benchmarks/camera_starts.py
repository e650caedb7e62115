"""Monocular starts in flight: whether each converges, or says that it has not."""

from typing import NamedTuple

import camera_logs
import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros.estimator.estimate import STATUS
from inekf_ros.monitor.status import TRACKING

DURATION = 15.0  # s
KINDS = "manoeuvring", "cruising with some sway", "manoeuvring", "cruising steadily"  # by seed


def cruise(speed, sway, heading, phase):
    """At a steady speed (m/s), with a sway of that amplitude that gives a little acceleration."""
    swaying = camera_logs.sinusoidal(amplitude=sway, rotation=0.3, start=-phase)
    velocity = speed * np.array([np.cos(heading), np.sin(heading), 0.0])

    def poses(t):
        R, p = swaying(t)
        return R, p + np.outer(t, velocity)

    return poses


def start(seed, duration=DURATION):
    """Even seeds manoeuvre, slowly or fast, and odd ones cruise. The scene is 2 to 30 m deep."""
    rng = np.random.default_rng(seed)
    size, phase, near = 4.0 ** rng.uniform(-1, 0.5), rng.uniform(5, 60), rng.uniform(2, 8)
    poses = camera_logs.sinusoidal(size, speed=rng.uniform(0.5, 1.5), start=-phase)
    if seed % 2:
        sway = size * (0.3 if seed % 4 == 1 else 0.03)
        poses = cruise(rng.uniform(0.3, 4.0), sway, rng.uniform(-1.5, 1.5), phase)
    log = camera_logs.flight(poses, duration, seed, rate=100)
    return log.with_tracks(rate=10, depths=(near, 4 * near), seed=seed)


class Outcome(NamedTuple):
    """For each estimate. An error in σ is its length over the root of its covariance's trace."""

    t: np.ndarray
    is_tracking: np.ndarray
    velocity_error: np.ndarray  # m/s
    velocity_sigmas: np.ndarray
    position_sigmas: np.ndarray


def outcome(log):
    estimates, _ = log.run()
    truth, rows = log.truth, np.searchsorted(log.truth.stamp_ns, estimates.stamp_ns)
    velocity = np.gradient(truth.position, log.seconds(truth.stamp_ns), axis=0)
    velocity = Rotation.from_quat(truth.quat_xyzw).inv().apply(velocity)[rows]
    errors, P = log.pose_errors(estimates)
    speed_error = np.linalg.norm(estimates.velocity - velocity, axis=1)
    speed_sigma, sigma = (
        np.sqrt(np.einsum("nii->n", C[:, :3, :3])) for C in (estimates.twist_covariance, P)
    )
    return Outcome(
        log.seconds(estimates.stamp_ns),
        estimates.rows[:, STATUS] == TRACKING,
        speed_error,
        speed_error / speed_sigma,
        np.linalg.norm(errors[:, :3], axis=1) / sigma,
    )


def row(name, outcomes):
    worst = np.array([max(o.velocity_sigmas.max(), o.position_sigmas.max()) for o in outcomes])
    converged = [o for o in outcomes if o.is_tracking[-1]]
    times = [o.t[o.is_tracking][0] for o in converged]
    errors = [o.velocity_error[o.is_tracking].max() for o in converged]
    return (
        name,
        f"{np.sum(worst < 3)} of {len(outcomes)}",
        f"{worst.max():.1f}",
        str(len(converged)),
        f"{np.median(times):.1f}" if converged else "",
        f"{max(errors):.2f}" if converged else "",
    )


def main():
    outcomes = {}
    for seed in range(100, 150):  # the thresholds were chosen with seeds below 60 in view
        outcomes.setdefault(KINDS[seed % 4], []).append(outcome(start(seed)))
    header = (
        "Flight",
        "Always within 3σ",
        "Largest error, σ",
        "End as `tracking`",
        "From, s (median)",
        "Largest velocity error since, m/s",
    )
    table("Monocular starts in flight", header, [row(*item) for item in outcomes.items()])


if __name__ == "__main__":
    main()
