"""The figures of one walk, and the groups of walks that docs/accuracy.md reports."""

from typing import NamedTuple

import logs
import numpy as np
from scipy.signal import savgol_filter

from inekf_ros.lie.quaternions import inverse, rotate

LEARNED = "go2_run", "b2_ramps", "g1_walk", "h1_walk", "go2w_ramps"
WORN = "go2_worn", "go2_worn_ramps", "g1_worn", "g1_worn_ramps"
REAL = "go1_mocap", "icub_walk", "icub_sway"
T1 = tuple(f"t1/{k:02}" for k in range(1, 14))
CHEETAH = tuple(f"cheetah_{x}" for x in ("concrete", "gallop", "forest", "sidewalk", "pebbles"))
WITH_TRUTH = (*REAL, "cassie", *logs.GO2_WALKS, "go2_stand", *LEARNED, *WORN)

_MOCAP_WINDOW = 15  # samples over which a real robot's truth is differentiated


class Figures(NamedTuple):
    path: float  # m
    ate: float
    horizontal: float  # the final error (m) ...
    height: float
    yaw: float  # degrees
    horizontal_sigma: float  # ... and what the filter published for it
    height_sigma: float
    nees: float  # of the velocity, for each axis; NaN where the truth is too coarse

    @property
    def sigmas(self):
        return self.horizontal / self.horizontal_sigma, abs(self.height) / self.height_sigma


def figures(name, log, estimates):
    errors, variances = log.errors(estimates), np.diag(estimates.pose_covariance[-1])
    horizontal = np.sqrt(max(errors.drift_m**2 - errors.height_m**2, 0.0))
    sigmas = np.sqrt([variances[:2].sum(), variances[2]])
    nees = np.nan if name in T1 else _velocity_nees(log.truth, estimates, name in REAL)
    return Figures(
        errors.path_m, errors.ate_m, horizontal, errors.height_m, errors.yaw_deg, *sigmas, nees
    )


def measure(name, keys=None):
    log = logs.recorded(name).configured(keys or {})
    return figures(name, log, log.run()[0])


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def path_length(estimates):
    """Horizontal, in steps of about 25 ms, for a log without truth."""
    stride = max(round(25e6 / np.median(np.diff(estimates.stamp_ns))), 1)
    return np.linalg.norm(np.diff(estimates.position[::stride, :2], axis=0), axis=1).sum()


def _velocity_nees(truth, estimates, is_mocap):
    t, at = ((poses.stamp_ns - truth.stamp_ns[0]) * 1e-9 for poses in (truth, estimates))
    velocity = np.gradient(truth.position, t, axis=0)
    if is_mocap:
        period = np.median(np.diff(t))
        velocity = savgol_filter(truth.position, _MOCAP_WINDOW, 2, deriv=1, delta=period, axis=0)
    velocity, rows = rotate(inverse(truth.quat_xyzw), velocity), (at > at[0] + 1) & (at < t[-2])
    errors = estimates.velocity[rows] - np.transpose(
        [np.interp(at[rows], t, v) for v in velocity.T]
    )
    return float(
        np.mean(errors**2 / np.einsum("nii->ni", estimates.twist_covariance[rows, :3, :3]))
    )
