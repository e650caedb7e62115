"""Places the smoothed keyframes of one segment in the output frame: the map, or else odom."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from inekf_ros.lie import arrays
from inekf_ros.lie.arrays import unrotate
from inekf_ros.smoother.keyframes import SmoothedKeyframes
from inekf_ros.sync.imu_clock import LONGEST_GAP

_FEWEST_MEASUREMENTS = 3  # a map that was reinitialised after fewer rested on an outlier
_GROUND_TIME = 0.3  # s, about a step; the ground model knows nothing of faster changes of height


class PlacedKeyframes(NamedTuple):
    filter_ns: np.ndarray
    R_output_world: np.ndarray
    R: np.ndarray  # these two are the IMU's, in the world
    velocity: np.ndarray
    position: np.ndarray  # the IMU's, in the output frame
    parameters: np.ndarray
    pose_covariance: np.ndarray
    twist_covariance: np.ndarray


def place(keyframes: SmoothedKeyframes) -> PlacedKeyframes:
    k = _continued_over_decorrelations(keyframes)
    position, pose_covariance = k.position, k.pose_covariance
    if not (k.has_map & k.has_anchor).any():
        position = _at_the_ground_models_height(k)
    if k.has_map.any():
        R_output_world, position = _in_map(k, position)
        pose_covariance = _with_covariance_before_map(k, R_output_world, position)
    else:
        R_output_world = np.tile(np.eye(3), (len(position), 1, 1))
    motion = R_output_world, k.R, k.velocity, position
    return PlacedKeyframes(k.filter_ns, *motion, k.parameters, pose_covariance, k.twist_covariance)


def _continued_over_decorrelations(keyframes: SmoothedKeyframes) -> SmoothedKeyframes:
    """When a carried robot lands, the filter keeps its position, although it then knows better.

    The smoothed position before that moment has the correction, so all that follows gets it too.
    """
    k = keyframes
    shift = -(_position_jumps(k) * k.is_decorrelated[:, None]).cumsum(axis=0)
    return k._replace(
        position=k.position + shift,
        supported_height=k.supported_height + shift[:, 2],
        map_origin=k.map_origin + shift * k.has_anchor[:, None],
    )


def _at_the_ground_models_height(keyframes: SmoothedKeyframes) -> np.ndarray:
    """That model decides the slow part of the height, and the smoother the fast part."""
    t, position = _seconds(keyframes), keyframes.position.copy()
    is_supported = np.isfinite(keyframes.supported_height)
    if is_supported.sum() > 1:
        drift = (position[:, 2] - keyframes.supported_height)[is_supported]
        drift = np.interp(t, t[is_supported], drift)
        width = _GROUND_TIME / np.median(np.diff(t))
        position[:, 2] -= gaussian_filter1d(drift, width, mode="nearest")
    return position


def _in_map(keyframes: SmoothedKeyframes, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R_map_world and the position in the map.

    The filter moves the map only at a measurement, by its random walk or by reinitialising it. The
    mean of a random walk is linear between its measurements, and constant outside them. After an
    outage, the filter may also add the position's process noise all at once. That jump is spread
    over the outage, as an error of acceleration would be.
    """
    t, known = _seconds(keyframes), _where_map_is_known(keyframes)
    place = np.interp(t, t[known], np.arange(len(known)))
    before, after = known[np.floor(place).astype(int)], known[np.ceil(place).astype(int)]
    weight = place[:, None] % 1.0
    position = position + weight**2 * _position_jumps(keyframes)[after]
    R, origin = keyframes.R_world_map, keyframes.map_origin
    first, second = (unrotate(R[k], position - origin[k]) for k in (before, after))
    change = Rotation.from_matrix(R[after] @ R[before].swapaxes(1, 2)).as_rotvec()
    R_world_map = arrays.exp(weight * change) @ R[before]
    # A copy, since the compiled interpolation would be compiled again for another memory layout.
    return R_world_map.swapaxes(1, 2).copy(), first + weight * (second - first)


def _where_map_is_known(keyframes: SmoothedKeyframes) -> np.ndarray:
    """The keyframes that follow a measurement of the map."""
    is_known = keyframes.has_map & (keyframes.is_map_measured | keyframes.is_map_new)
    is_known[keyframes.has_map.argmax()] = True
    known = np.flatnonzero(is_known)
    version = np.cumsum(keyframes.is_map_new[known])
    return known[(np.bincount(version)[version] >= _FEWEST_MEASUREMENTS) | (version == version[-1])]


def _with_covariance_before_map(
    keyframes: SmoothedKeyframes, R_map_world: np.ndarray, position: np.ndarray
) -> np.ndarray:
    """Before the map exists: its first covariance, plus what odom's has gained until then."""
    covariance, first = keyframes.pose_covariance.copy(), int(keyframes.has_map.argmax())
    if first:
        lever, turn = np.tile(np.eye(6), (first, 1, 1)), np.kron(np.eye(2), R_map_world[first])
        lever[:, :3, 3:] = arrays.skew(position[first] - position[:first])
        variances = covariance[:first].diagonal(axis1=1, axis2=2)
        gained = turn * (variances[-1] - variances).clip(0.0)[:, None] @ turn.T
        covariance[:first] = lever @ covariance[first] @ lever.swapaxes(1, 2) + gained
    return covariance


def _position_jumps(keyframes: SmoothedKeyframes) -> np.ndarray:
    """The displacement since the last keyframe that the velocity does not explain."""
    dt, velocity = np.diff(_seconds(keyframes))[:, None], keyframes.velocity
    jumps = np.diff(keyframes.position, axis=0) - 0.5 * (velocity[1:] + velocity[:-1]) * dt
    return np.pad(jumps * (dt <= LONGEST_GAP), ((1, 0), (0, 0)))


def _seconds(keyframes: SmoothedKeyframes) -> np.ndarray:
    return (keyframes.filter_ns - keyframes.filter_ns[0]) * 1e-9
