"""The residuals between the estimate's and the truth's motion over short intervals.

The frames are odom, the robot's base, the motion-capture system's world, and its marker on the
base. The truth holds ``T_world_marker``, stamped ``clock_offset`` later than the IMU's clock.

Drift must not be mistaken for misalignment. So no residual compares absolute positions or
headings, and the usual kinds of drift are fitted too, as nuisance parameters that are discarded.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from inekf_ros.lie.quaternions import inverse, multiply
from inekf_ros.offline.trajectory import Trajectory

_UP = np.array([0.0, 0.0, 1.0])

# The intervals vary in length, so that no gait period cancels out of all of them.
_MIN_DURATION = 0.1  # s
_MAX_DURATION = 1.0  # s
_INTERVAL_SPACING = 0.05  # s between the starts of successive intervals
_MAX_INTERVALS = 2000  # bounds the time that a long run takes
_MIN_MOTION = 0.01  # m or rad; intervals at rest would only understate the noise

_TILT_CORRELATION_TIME = 3.0  # s over which a filter's tilt error stays much the same
_HEADING_SMOOTHING = 40  # intervals, so about 2 s; the sigma of a Gaussian window


class AlignmentParameters(NamedTuple):
    """Each is an array, and zero if the truth is aligned and the estimate is perfect."""

    clock_offset: np.ndarray  # s
    marker_position: np.ndarray  # m, in the base frame
    marker_rotation: np.ndarray  # rad, the rotation vector of R_base_marker
    world_tilt: np.ndarray  # rad about x and y, that levels the truth's world
    gyroscope_scale: np.ndarray  # 1 - true rate / measured rate, about each of the IMU's axes
    # Nuisance parameters: the errors of the estimate.
    gyroscope_bias: np.ndarray  # rad/s, in the base frame
    tilt_bias: np.ndarray  # rad, in the base frame, as an accelerometer bias causes
    imu_yaw: np.ndarray  # rad between the gyroscope's axes and those of the legs
    velocity_bias: np.ndarray  # m/s, in odom
    drift_per_metre: np.ndarray  # forward, sideways and upward
    drift_slope: np.ndarray  # height per metre along odom's x and y

    def vector(self) -> np.ndarray:
        return np.concatenate(self)

    def with_vector(self, vector: np.ndarray) -> "AlignmentParameters":
        return AlignmentParameters(*np.split(vector, np.cumsum([len(part) for part in self])[:-1]))


PRIOR_SIGMA = AlignmentParameters(
    clock_offset=np.full(1, 0.5),
    marker_position=np.full(3, 0.3),  # anywhere on the trunk
    marker_rotation=np.full(3, 1.0),  # a rigid body's axes are arbitrary
    world_tilt=np.full(2, 0.02),  # the system is calibrated on the floor
    gyroscope_scale=np.full(3, 0.02),
    gyroscope_bias=np.full(3, 0.01),
    tilt_bias=np.full(3, 0.02),
    imu_yaw=np.full(1, 0.02),
    velocity_bias=np.full(3, 0.05),
    drift_per_metre=np.array([0.1, 0.01, 0.1]),  # left and right legs' sideways errors cancel
    drift_slope=np.full(2, 1.0),  # free, so that a drift in height cannot tilt the world
)


class GyroscopeRotations(NamedTuple):
    attitudes: Trajectory  # of the base, by integration, in any fixed frame
    scale_jacobians: np.ndarray  # (intervals, 3, 3); rotation in that frame per scale error


class RelativeMotions:
    """Intervals between pairs of truth samples in which the robot moves.

    Only the estimate is interpolated. Interpolating the truth would smooth its noise by an amount
    that depends on the clock offset, and so bias that offset.
    """

    def __init__(self, estimate: Trajectory, truth: Trajectory, clock_offset: float) -> None:
        self._estimate = estimate
        self.has_height = bool(np.ptp(truth.position[:, 2]) > 0)
        # Truth without height is from a planar tracker, which does not measure the attitude either.
        self.has_attitude = self.has_height and bool(np.ptp(truth.quat_xyzw, axis=0).any())
        t = (truth.stamp_ns - estimate.stamp_ns[0]) * 1e-9 - clock_offset
        first, last = _interval_ends(t, (estimate.stamp_ns[-1] - estimate.stamp_ns[0]) * 1e-9)
        start, end = (
            estimate.at(truth.stamp_ns[i] - round(clock_offset * 1e9)) for i in (first, last)
        )
        angle = 2 * _lengths(multiply(inverse(start.quat_xyzw), end.quat_xyzw)[:, :3])
        moves = np.maximum(angle, _lengths(end.position - start.position)) > _MIN_MOTION
        first, last = first[moves], last[moves]
        self._ends = truth[first], truth[last]
        self.start_time, self.duration = t[first], t[last] - t[first]  # s, on the estimate's clock

    def __len__(self) -> int:
        return len(self.duration)

    def in_body_frames(self, clock_offset: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimate's and the truth's (rotations, displacements), each in its own start pose."""
        estimated, true = (
            np.array([(R_start.inv() * R_end).as_rotvec(), R_start.inv().apply(displacement)])
            for R_start, R_end, displacement in (
                self._estimated(clock_offset),
                _motion(*self._ends),
            )
        )
        return estimated, true

    def turn_mismatch(self, clock_offset: float) -> float:
        """The median difference between the estimate's and the truth's rotation angles (rad)."""
        estimated, true = self.in_body_frames(clock_offset)
        return float(np.median(np.abs(_lengths(estimated[0]) - _lengths(true[0]))))

    def up_in_world(self, clock_offset: float, R_base_marker: Rotation) -> np.ndarray:
        """The mean direction of odom's z axis in the truth's world."""
        R_odom_marker = self._estimated(clock_offset)[0] * R_base_marker
        return (_motion(*self._ends)[0] * R_odom_marker.inv()).apply(_UP).mean(axis=0)

    def gyroscope_rotations(
        self, quat_base_imu_xyzw: np.ndarray, gyroscope: np.ndarray | None
    ) -> GyroscopeRotations:
        """The rotations by the raw ``gyroscope``, or without one, by the estimate."""
        t = (self._estimate.stamp_ns - self._estimate.stamp_ns[0]) * 1e-9
        quat_imu = multiply(self._estimate.quat_xyzw, quat_base_imu_xyzw)
        if gyroscope is not None:
            quat_imu = _integrated(gyroscope * np.diff(t, prepend=0.0)[:, None])
        quat_base = multiply(quat_imu, inverse(quat_base_imu_xyzw))
        R_imu = Rotation.from_quat(quat_imu)
        increments = (R_imu[:-1].inv() * R_imu[1:]).as_rotvec()
        integral = np.cumsum(R_imu[1:].as_matrix() * increments[:, None], axis=0)
        first, last = np.searchsorted(t[1:-1], [self.start_time, self.start_time + self.duration])
        attitudes = Trajectory(self._estimate.stamp_ns, self._estimate.position, quat_base)
        return GyroscopeRotations(attitudes, integral[last] - integral[first])

    def residuals(
        self, x: AlignmentParameters, R_upright: Rotation, gyroscope: GyroscopeRotations
    ) -> np.ndarray:
        """A row per interval: displacement (m), and if measured, rotation and tilt (rad).

        ``R_upright`` turns the world's vertical axis onto z, before ``x.world_tilt`` is applied.
        """
        R_start, R_end, displacement = self._estimated(x.clock_offset[0])
        R_level = levelling_rotation(x.world_tilt, R_upright)
        R_true_start, R_true_end, true_displacement = _motion(*self._ends)
        R_base_marker = Rotation.from_rotvec(x.marker_rotation)

        predicted = displacement - self._drift(x, displacement)
        predicted += R_end.apply(x.marker_position) - R_start.apply(x.marker_position)
        measured = R_level.apply(true_displacement)
        if not self.has_attitude:
            heading = _heading_from_travel(predicted, measured)
            return (about_z(heading).apply(predicted) - measured)[:, : 2 + self.has_height]
        # The mean of both ends, because the heading drifts within the interval too.
        heading = _yaw_phasor(R_level * R_true_start * (R_start * R_base_marker).inv())
        heading += _yaw_phasor(R_level * R_true_end * (R_end * R_base_marker).inv())
        position_error = about_z(np.angle(heading)).apply(predicted) - measured

        R_odom_marker = R_start * Rotation.from_rotvec(x.tilt_bias) * R_base_marker
        tilt_error = (R_odom_marker * (R_level * R_true_start).inv()).apply(_UP)[:, :2]

        R_start, R_end, _ = self._at_ends(gyroscope.attitudes, x.clock_offset[0])
        gyroscope_error = gyroscope.scale_jacobians @ x.gyroscope_scale
        gyroscope_error += R_start.apply(x.gyroscope_bias) * self.duration[:, None]
        rotation = (R_start.inv() * Rotation.from_rotvec(-gyroscope_error) * R_end).as_rotvec()
        rotation_error = (R_base_marker.inv() * about_z(x.imu_yaw)).apply(rotation)
        rotation_error -= (R_true_start.inv() * R_true_end).as_rotvec()
        return np.hstack([position_error, rotation_error, tilt_error])

    def independent_share(self) -> np.ndarray:
        """For each column of the residuals, the fraction of its rows that are independent."""
        spacing = np.median(np.diff(self.start_time))
        correlation_times = [self.duration.mean()] * (2 + self.has_height + 3 * self.has_attitude)
        correlation_times += [_TILT_CORRELATION_TIME] * 2 * self.has_attitude
        return np.minimum(spacing / np.array(correlation_times), 1.0)

    def heading_from_travel(self, x: AlignmentParameters) -> np.ndarray:
        """For each interval, the yaw of odom in the truth's world, from the direction of travel."""
        R_start, R_end, displacement = self._estimated(x.clock_offset[0])
        displacement += R_end.apply(x.marker_position) - R_start.apply(x.marker_position)
        return np.unwrap(_heading_from_travel(displacement, _motion(*self._ends)[2]))

    def _estimated(self, clock_offset: float) -> tuple[Rotation, Rotation, np.ndarray]:
        return self._at_ends(self._estimate, clock_offset)

    def _at_ends(
        self, poses: Trajectory, clock_offset: float
    ) -> tuple[Rotation, Rotation, np.ndarray]:
        offset_ns = round(clock_offset * 1e9)
        return _motion(*(poses.at(end.stamp_ns - offset_ns) for end in self._ends))

    def _drift(self, x: AlignmentParameters, displacement: np.ndarray) -> np.ndarray:
        forward = displacement * [1, 1, 0]
        along, sideways, upward = x.drift_per_metre
        climb = upward * _lengths(forward) + forward[:, :2] @ x.drift_slope
        drift = along * forward + sideways * np.cross(_UP, forward) + np.outer(climb, _UP)
        return drift + np.outer(self.duration, x.velocity_bias)


def levelling_rotation(world_tilt: np.ndarray, R_upright: Rotation) -> Rotation:
    return Rotation.from_rotvec([*world_tilt, 0.0]) * R_upright


def about_z(angles: np.ndarray) -> Rotation:
    return Rotation.from_rotvec(np.outer(angles, _UP))


def _interval_ends(t: np.ndarray, end_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices into the truth's times ``t``, of intervals between 0 and ``end_time``."""
    begin, end = max(t[0], 0.0), min(t[-1], end_time)
    starts = np.arange(begin, end, max(_INTERVAL_SPACING, (end - begin) / _MAX_INTERVALS))
    first = np.unique(np.searchsorted(t, starts))
    lengths = np.random.default_rng(0).uniform(_MIN_DURATION, _MAX_DURATION, len(first))
    last = np.searchsorted(t, t[first] + lengths)
    inside = np.append(t, np.inf)[last] <= end
    return first[inside], last[inside]


def _integrated(increments: np.ndarray) -> np.ndarray:
    """The running product of rotation vectors, as quaternions, by a parallel prefix scan."""
    product, shift = Rotation.from_rotvec(increments).as_quat(), 1
    while shift < len(product):
        product[shift:] = multiply(product[:-shift], product[shift:])
        shift *= 2
    return product


def _motion(start: Trajectory, end: Trajectory) -> tuple[Rotation, Rotation, np.ndarray]:
    attitudes = Rotation.from_quat(start.quat_xyzw), Rotation.from_quat(end.quat_xyzw)
    return *attitudes, end.position - start.position


def _heading_from_travel(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The slowly varying yaw that turns the estimated displacements onto the true ones."""
    estimated, true = estimated[:, :2] @ [1, 1j], true[:, :2] @ [1, 1j]
    # Weighted by the estimated length only, so that an outlier of the truth has no leverage.
    votes = estimated.conj() * np.exp(1j * np.angle(true))
    return np.angle(gaussian_filter1d(votes, _HEADING_SMOOTHING))


def _yaw_phasor(rotation: Rotation) -> np.ndarray:
    """exp(i yaw) of rotations that are nearly about z."""
    _, _, z, w = rotation.as_quat().T
    return (w + 1j * z) ** 2


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=1)
