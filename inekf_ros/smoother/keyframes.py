"""The part of the state that the smoother gives out, and its correction at the keyframes."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inekf_ros.core import layout
from inekf_ros.core.state import COLUMN, ROTATION, State, vector
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.recording_buffers import Keyframes
from inekf_ros.lie import arrays
from inekf_ros.lie.arrays import rotate

if TYPE_CHECKING:
    from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
    from inekf_ros.estimator.aided.updates import AidingUpdater

# The wanted rows of ξ. The IMU's come first, as in the state.
_ATTITUDE, _VELOCITY, _POSITION, _GYROSCOPE_BIAS, _ = (slice(k, k + 3) for k in layout.IMU_BLOCKS)
_PARAMETERS = slice(9, 17)  # both biases, the joints' time offset and their compliance
_ANCHOR = slice(17, 20)  # of the map
_MAP_ROTATION = slice(20, 23)  # or the cosine and sine of its heading
_ROWS = 23

_Z = np.array([0.0, 0.0, 1.0])


class MapPlacement(NamedTuple):
    """What the aiding sensors hold outside the state: one value, or one for each keyframe."""

    has_map: Any = False
    has_anchor: Any = False  # with a magnetometer alone, the map has odom's origin
    has_rotation: Any = False  # and not only a heading
    anchor_in_map: Any = (0.0, 0.0, 0.0)
    # The absolute corrections that were kept out of odom (aiding/odom_drift.py).
    drift_yaw: Any = 0.0
    drift_translation: Any = (0.0, 0.0, 0.0)


class FilteredKeyframes(NamedTuple):
    recorded: Keyframes  # with only the wanted rows of `values`, and no P
    placement: MapPlacement
    is_map_measured: np.ndarray  # since the last keyframe
    is_map_new: np.ndarray  # it was initialised or reinitialised since then


class SmoothedKeyframes(NamedTuple):
    """The world is odom, with the corrections that were kept out of it."""

    filter_ns: np.ndarray
    segment: np.ndarray
    is_decorrelated: np.ndarray
    R: np.ndarray  # these three are the IMU's, in the world
    velocity: np.ndarray
    position: np.ndarray
    parameters: np.ndarray
    pose_covariance: np.ndarray  # of the base, in the map if there is one yet
    twist_covariance: np.ndarray
    supported_height: np.ndarray  # the IMU's by the ground model, or NaN

    has_map: np.ndarray
    has_anchor: np.ndarray
    is_map_measured: np.ndarray
    is_map_new: np.ndarray
    R_world_map: np.ndarray
    map_origin: np.ndarray


def selection_matrix(m: Memory, frame: "GravityAlignedFrame | None") -> np.ndarray:
    """It takes the wanted rows from ξ. Those that the state lacks are zero."""
    rows = dict(enumerate(range(layout.ACCELEROMETER_BIAS + 3)))
    if len(m.legs.feet):
        rows[_PARAMETERS.stop - 2] = m.legs.errors.time_offset_block
        rows[_PARAMETERS.stop - 1] = m.legs.errors.compliance_block
    if frame:
        rows |= {_ANCHOR.start + k: frame.anchor_block + k for k in range(3)}
        rows |= {_MAP_ROTATION.start + k: frame.heading_block + k for k in range(3)}
    selection = np.zeros((_ROWS, m.recording.status.block))
    selection[list(rows), list(rows.values())] = 1.0
    return selection


def map_placement(state: State, updater: "AidingUpdater | None") -> MapPlacement:
    if updater is None:
        return MapPlacement()
    drift = updater.drift.yaw, updater.drift.translation.copy()
    frame, in_odom = updater.sensors.map_frame, updater.sensors.map_in_odom(state)
    if frame is None or in_odom is None:
        return MapPlacement(drift_yaw=drift[0], drift_translation=drift[1])
    (R, origin), anchor = in_odom, state.origin + vector(state, frame.anchor_block)
    anchor_in_map, kinds = (anchor - origin) @ R, state.kinds
    parts = kinds[frame.anchor_block] == COLUMN, kinds[frame.heading_block] == ROTATION
    return MapPlacement(np.isfinite(anchor_in_map).all(), *parts, anchor_in_map, *drift)


def filtered_keyframes(
    keyframes: Keyframes, placement: MapPlacement, selection: np.ndarray
) -> FilteredKeyframes:
    """A measurement of the map shows in Λ. Reinitialising it zeroes its columns of Ψ."""
    size = selection.shape[1]
    block = np.where(
        placement.has_anchor[:, None, None], selection[_ANCHOR], selection[_MAP_ROTATION]
    )
    columns = keyframes.P[:, :, size:] @ block.swapaxes(1, 2)
    is_measured, is_kept = (
        part.any(axis=(1, 2)) for part in (columns[:, size:], columns[:, :size])
    )
    values = keyframes.values[:, :size] @ selection.T
    recorded = keyframes._replace(P=np.zeros(len(values)), values=values)
    return FilteredKeyframes(recorded, placement, is_measured, ~is_kept)


def smoothed_keyframes(
    filtered: FilteredKeyframes, xi: np.ndarray, P: np.ndarray
) -> SmoothedKeyframes:
    """X ← exp(ξ) X, for the smoothed error ``xi`` with the covariance ``P``."""
    recorded, placement = filtered.recorded, filtered.placement
    phi, values = xi[:, _ATTITUDE], recorded.values
    turn = arrays.exp(phi)
    velocity, position, anchor = (
        rotate(turn, values[:, rows]) + _gamma1_times(phi, xi[:, rows])
        for rows in (_VELOCITY, _POSITION, _ANCHOR)
    )
    R, u = turn @ recorded.R, values[:, _MAP_ROTATION] + xi[:, _MAP_ROTATION]
    R_map = np.where(
        placement.has_rotation[:, None, None],
        arrays.exp(xi[:, _MAP_ROTATION]) @ recorded.R_map,
        arrays.exp(np.outer(np.arctan2(u[:, 1], u[:, 0]), _Z)),
    )
    R_map[~placement.has_map] = np.eye(3)

    # From the filter's own frame to the world.
    undo = arrays.exp(np.outer(-placement.drift_yaw, _Z))
    shift = recorded.origin - placement.drift_translation
    anchor = np.where(placement.has_anchor[:, None], anchor, -shift)
    in_map = placement.anchor_in_map * placement.has_anchor[:, None]
    base = position + rotate(R, recorded.t_imu_base)
    J_pose, J_twist = _pose_jacobian(base, anchor, R_map, placement), _twist_jacobian(R, recorded)
    pose, twist = (J @ P @ J.swapaxes(1, 2) for J in (J_pose, J_twist))
    _add_errors_outside_the_state(pose, twist, recorded, placement)
    R_output = np.where(placement.has_map[:, None, None], R_map.swapaxes(1, 2), undo)
    into_output = np.kron(np.eye(2)[None], R_output)
    pose = into_output @ pose @ into_output.swapaxes(1, 2)
    return SmoothedKeyframes(
        recorded.filter_ns,
        recorded.segment,
        recorded.is_decorrelated > 0,
        undo @ R,
        rotate(undo, velocity),
        rotate(undo, position + shift),
        values[:, _PARAMETERS] + xi[:, _PARAMETERS],
        pose.astype(np.float32),
        twist.astype(np.float32),
        (values[:, _POSITION] + recorded.origin)[:, 2] - recorded.ground_correction,
        placement.has_map,
        placement.has_anchor,
        filtered.is_map_measured,
        filtered.is_map_new,
        undo @ R_map,
        rotate(undo, anchor + shift - rotate(R_map, in_map)),
    )


def _pose_jacobian(
    base: np.ndarray, anchor: np.ndarray, R_map: np.ndarray, placement: MapPlacement
) -> np.ndarray:
    """Of the ordinary errors of the base's pose, relative to the map if there is one (eq. 33)."""
    rows = np.eye(_ROWS)
    has_map, has_anchor, has_rotation = (flag[:, None, None] for flag in placement[:3])
    J_heading = _Z[:, None] * R_map[:, None, :, 1]  # the angle changes by (-sin, cos) δu
    J_map = has_map * np.where(has_rotation, np.eye(3), J_heading) @ rows[_MAP_ROTATION]
    J_anchor = has_map * has_anchor * (rows[_ANCHOR] - arrays.skew(anchor) @ rows[_ATTITUDE])
    J_base = rows[_POSITION] - arrays.skew(base) @ rows[_ATTITUDE]
    J_position = J_base - J_anchor + arrays.skew(base - anchor) @ J_map
    return np.concatenate([J_position, rows[_ATTITUDE] - J_map], axis=1)


def _twist_jacobian(R: np.ndarray, recorded: Keyframes) -> np.ndarray:
    """δv = Rᵀ ξv - t× δω and δω = -ζg, in the base's axes."""
    rows, R_base_imu = np.eye(_ROWS), recorded.R_imu_base.swapaxes(1, 2)
    J_omega = -rows[_GYROSCOPE_BIAS]
    J_velocity = R.swapaxes(1, 2) @ rows[_VELOCITY] - arrays.skew(recorded.t_imu_base) @ J_omega
    return np.concatenate([R_base_imu @ J_velocity, R_base_imu @ J_omega], axis=1)


def _add_errors_outside_the_state(
    pose: np.ndarray, twist: np.ndarray, recorded: Keyframes, placement: MapPlacement
) -> None:
    """Those by which the published variances differ from P's, such as the IMU's tilt on the base.

    Odom's own errors of position and yaw do not count in a map that measures them.
    """
    published = recorded.published_covariances.reshape(-1, 2, 6, 6).diagonal(axis1=2, axis2=3)
    own = recorded.state_covariances.diagonal(axis1=2, axis2=3)
    added, axes = (published - own).clip(0.0), np.arange(6)
    in_map = placement.has_map & placement.has_anchor
    added[in_map, 0, :3] = added[placement.has_map, 0, 5] = 0.0
    # The ground model scales the height's row and column.
    scale = np.sqrt(np.where(in_map, 1.0, published[:, 0, 2] / own[:, 0, 2]).clip(0.0, 1.0))
    pose[:, 2] *= scale[:, None]
    pose[:, :, 2] *= scale[:, None]
    pose[:, axes, axes] += added[:, 0]
    twist[:, axes, axes] += added[:, 1]


def _gamma1_times(phi: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """Γ1(φ) ρ (eq. 49)."""
    angle = np.linalg.norm(phi, axis=1, keepdims=True).clip(1e-4)  # below, the factors are constant
    once = np.cross(phi, rho)
    twice = np.cross(phi, once)
    return (
        rho + (1.0 - np.cos(angle)) / angle**2 * once + (angle - np.sin(angle)) / angle**3 * twice
    )
