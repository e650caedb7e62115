"""The visual zero-motion update, a camera's counterpart of the zero-velocity update.

A single camera that does not translate sees no parallax. Its tracks then have no depth, and the
MSCKF would let the position drift. So the lack of parallax is used as a measurement that the
displacement is zero.
"""

import numpy as np

from inekf_ros.aiding.camera.features import MIN_FEATURES
from inekf_ros.aiding.camera.window import Clone, SlidingWindow
from inekf_ros.aiding.gate import nis
from inekf_ros.core.dense import DenseMeasurement
from inekf_ros.core.state import State

# Detection.
_MIN_DURATION_NS = 350_000_000  # two keyframe intervals, over which slow motion adds up
_MIN_FIRST_DURATION_NS = 950_000_000  # until the window is full, as the velocity is less certain
_MAX_DISPARITY = 2.2  # times the pixel noise, which alone gives a median of 1.7
_ROTATION_DISPARITY = 22.0  # times the pixel noise; so much flow without parallax is a rotation
_MAX_NIS = 2.0  # strict, since a camera at rest moves far less than the noise below allows

# The measurement's noise.
_UNDETECTED_PARALLAX = 0.005  # rad; about `_MAX_DISPARITY` for a usual focal length
_ONSET_NOISE_RATIO = 2.0  # for the newest clone, as a motion that has just begun is not yet visible


def zero_motion_measurement(
    state: State, window: SlidingWindow, sigma: float, scene_depth: float
) -> tuple[DenseMeasurement | None, bool]:
    """The measurement, if the tracks and the IMU agree with it, and whether the camera rotated.

    ``sigma`` is the pixel noise. The greater ``scene_depth`` (m), the more motion goes undetected.
    """
    first = _reference_clone(window)
    if first is None:
        return None, False
    flow, parallax = _median_disparities(state, window.clones[first], window.clones[-1]) / sigma
    if min(flow, parallax) > _MAX_DISPARITY:
        return None, False
    # With the displacement from halfway too, the IMU can tell rest from motion in a distant scene.
    displacements, J = window.displacements(state, first)
    N = np.eye(6) * (_UNDETECTED_PARALLAX * scene_depth) ** 2
    if nis(state, DenseMeasurement(-displacements, J, N)) > _MAX_NIS:
        return None, False
    N_onset = np.tile(N[:3, :3], (2, 2)) * _ONSET_NOISE_RATIO**2
    return DenseMeasurement(-displacements, J, N + N_onset), flow > _ROTATION_DISPARITY


def _reference_clone(window: SlidingWindow) -> int | None:
    """The oldest clone that shares enough features with the newest, if it is old enough."""
    newest = window.clones[-1]
    min_duration_ns = _MIN_DURATION_NS if window.is_full else _MIN_FIRST_DURATION_NS
    for k, clone in enumerate(window.clones):
        if newest.stamp_ns - clone.stamp_ns < min_duration_ns:
            break
        if len(newest.frame.common_rows(clone.frame)[0]) >= MIN_FEATURES:
            return k
    return None


def _median_disparities(state: State, first: Clone, last: Clone) -> np.ndarray:
    """The features' median motion in pixels: as observed, and with the rotation compensated."""
    now, before = last.frame.common_rows(first.frame)
    rays = first.frame.rays[before, 0]
    rotated = rays @ state.rotations[first.rotation_block].T @ state.rotations[last.rotation_block]
    disparities = np.einsum("fij,tfj->tfi", last.frame.W[now, 0], [rays, rotated])
    return np.median(np.linalg.norm(disparities, axis=2), axis=1)
