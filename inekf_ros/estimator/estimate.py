"""What the estimator gives out: one row of numbers for each IMU sample, and names for its parts."""

from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.lie import quaternions
from inekf_ros.monitor.status import STATUSES, Status

if TYPE_CHECKING:
    from inekf_ros.estimator.foot_motion import FootKinematics, JointMessage

# The columns of a row. The first two hold int64. POSITION up to GYROSCOPE_BIAS is, byte for byte,
# the body of a nav_msgs/Odometry.
STAMP, SEGMENT = 0, 1
POSITION, QUATERNION, POSE_COVARIANCE = 2, 5, 9
VELOCITY, ANGULAR_VELOCITY, TWIST_COVARIANCE = 45, 48, 51
GYROSCOPE_BIAS, ACCELEROMETER_BIAS, INNOVATIONS, AGES = 87, 90, 93, 95
JOINTS_TIME_OFFSET, JOINTS_COMPLIANCE = 97, 98
HEIGHT = 99
STATUS = 100
FOOTPRINT = 101  # from the base to the origin of REP 120's footprint frame, in odom's axes
# From here on: a flag for each foot, then each one's contact probability, then its slip.
CONTACTS = 104
_FLAGS, _PROBABILITIES, _SLIPS = range(3)


def row_width(feet: int) -> int:
    return CONTACTS + 3 * feet


def _columns(first: int, *shape: int, doc: str) -> property:
    span = slice(first, first + int(np.prod(shape)))
    return property(
        lambda self: self._row[..., span].reshape(self._row.shape[:-1] + shape), doc=doc
    )


class _Columns:
    __slots__ = ("_odom_in_map", "_row")

    def __init__(self, row: np.ndarray, odom_in_map: np.ndarray | None = None) -> None:
        self._row, self._odom_in_map = row, odom_in_map

    position = _columns(POSITION, 3, doc="The position of the base in odom (m).")
    quat_xyzw = _columns(QUATERNION, 4, doc="The base's orientation in odom: x, y, z, w.")
    velocity = _columns(VELOCITY, 3, doc="The base's velocity, in its own frame (m/s).")
    angular_velocity = _columns(
        ANGULAR_VELOCITY,
        3,
        doc="The base's angular velocity, in its own frame, without the bias (rad/s).",
    )
    pose_covariance = _columns(
        POSE_COVARIANCE,
        6,
        6,
        doc="6×6, of `position` (m) and then of the rotation about odom's axes (rad).",
    )
    twist_covariance = _columns(
        TWIST_COVARIANCE, 6, 6, doc="6×6, of `velocity` (m/s) and then `angular_velocity` (rad/s)."
    )
    gyroscope_bias = _columns(
        GYROSCOPE_BIAS, 3, doc="The gyroscope's estimated bias, in the IMU's frame (rad/s)."
    )
    accelerometer_bias = _columns(
        ACCELEROMETER_BIAS, 3, doc="The accelerometer's estimated bias, in the IMU's frame (m/s²)."
    )

    @property
    def contacts(self) -> np.ndarray:
        """Which feet are planted, in the order of `robot.feet`."""
        return self._by_foot(_FLAGS) > 0

    @property
    def contact_probability(self) -> np.ndarray:
        """For each foot, from 0 to 1: that it is on the ground, whether or not it slips."""
        return self._by_foot(_PROBABILITIES)

    @property
    def projected_gravity(self) -> np.ndarray:
        """The unit vector that points down, in the base frame: (0, 0, -1) for a level base."""
        x, y, z, w = self.quat_xyzw.T
        return np.array([2 * (w * y - x * z), -2 * (w * x + y * z), 2 * (x * x + y * y) - 1]).T

    @property
    def world_velocity(self) -> np.ndarray:
        """The base's velocity in odom (m/s)."""
        return quaternions.rotate(self.quat_xyzw, self.velocity)

    @property
    def height(self) -> np.ndarray:
        """The base's height along gravity above the mean of the planted soles (m).

        With no foot planted, it is above the last such level, or above the lowest that a sole has
        been since. NaN for a config without feet.
        """
        return self._row[..., HEIGHT][()] * (1.0 if self._row.shape[-1] > CONTACTS else np.nan)

    @property
    def joints_time_offset(self) -> np.ndarray:
        """What is added to the joints' stamps (s): `joints.time_offset` and its estimated error."""
        return self._row[..., JOINTS_TIME_OFFSET][()]

    @property
    def joints_compliance(self) -> np.ndarray:
        """The estimated compliance of every joint, on top of `joints.compliance` (rad/(N m))."""
        return self._row[..., JOINTS_COMPLIANCE][()]

    @property
    def map_position(self) -> np.ndarray:
        """The position of the base in the map (m). NaN until an absolute sensor has placed it."""
        odom = self._placement()
        return odom[..., :3] + quaternions.rotate(odom[..., 3:], self.position)

    @property
    def map_quat_xyzw(self) -> np.ndarray:
        """The base's orientation in the map: x, y, z, w. NaN for as long as `map_position` is."""
        return quaternions.multiply(self._placement()[..., 3:], self.quat_xyzw)

    def _by_foot(self, part: int) -> np.ndarray:
        feet = (self._row.shape[-1] - CONTACTS) // 3
        return self._row[..., CONTACTS + part * feet : CONTACTS + (part + 1) * feet]

    def _placement(self) -> np.ndarray:
        if self._odom_in_map is None:
            return np.full((*self._row.shape[:-1], 7), np.nan)
        return self._odom_in_map


class Estimate(_Columns):
    """The state of the robot at one IMU sample. Later samples do not change it."""

    __slots__ = ("_feet", "_joints")

    def __init__(
        self,
        row: np.ndarray,
        odom_in_map: np.ndarray | None = None,
        joints: "tuple[FootKinematics, list[JointMessage], int] | None" = None,
    ) -> None:
        # The list of messages only grows, and the count says how many had come by this sample.
        self._row, self._odom_in_map, self._joints = row, odom_in_map, joints
        self._feet: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def foot_positions(self) -> np.ndarray:
        """Feet × 3: each contact point or sphere centre in the base frame (m).

        Late joints are extrapolated to `stamp_ns`, by at most 50 ms. A foot is NaN if one of its
        joints has had no reading for 0.3 s.
        """
        return self._foot_motion()[0]

    @property
    def foot_velocities(self) -> np.ndarray:
        """Feet × 3: the rate of `foot_positions`, so relative to the base and in its frame (m/s).

        It uses the velocities given to `add_joints`, or else differences of the positions.
        """
        return self._foot_motion()[1]

    def _foot_motion(self) -> tuple[np.ndarray, np.ndarray]:
        if self._feet is None:
            assert self._joints, "only `Estimator.add_imu` keeps the joints"
            kinematics, messages, count = self._joints
            stamp_ns = self.stamp_ns - round(float(self.joints_time_offset) * 1e9)
            self._feet = kinematics.at(messages[:count], stamp_ns, float(self.joints_compliance))
        return self._feet

    @property
    def stamp_ns(self) -> int:
        """The timestamp of the IMU sample, which is the instant of the estimate (ns)."""
        return int(self._row.view(np.int64)[STAMP])

    @property
    def segment(self) -> int:
        """Counts from 0, and goes up whenever odom starts anew."""
        return int(self._row.view(np.int64)[SEGMENT])

    @property
    def status(self) -> Status:
        """Whether it can be trusted. See docs/safety.md."""
        return STATUSES[int(self._row[STATUS])]


class Estimates(_Columns):
    """Successive estimates: each part of an `Estimate`, with a leading axis."""

    __slots__ = ()

    def __len__(self) -> int:
        return len(self._row)

    def __getitem__(self, index: int) -> Estimate:
        placed = self._odom_in_map
        return Estimate(self._row[index], None if placed is None else placed[index])

    innovations = _columns(
        INNOVATIONS, 2, doc="Running sums over the legs' updates: zᵀ S⁻¹ z, and its dimension."
    )
    ages = _columns(AGES, 2, doc="Of the newest joints and contacts (s). NaN where there are none.")

    @property
    def status_codes(self) -> np.ndarray:
        """The index of each status in `STATUSES`."""
        return self._row[:, STATUS].astype(np.int64)

    @property
    def slipped(self) -> np.ndarray:
        """How far each foot has slid while planted, in all (m)."""
        return self._by_foot(_SLIPS)

    @property
    def odom_in_map(self) -> np.ndarray | None:
        """Position and quaternion for each row, or NaN. None without aiding."""
        return self._odom_in_map

    @property
    def rows(self) -> np.ndarray:
        return self._row

    @property
    def stamp_ns(self) -> np.ndarray:
        return self._row.view(np.int64)[:, STAMP]

    @property
    def segment(self) -> np.ndarray:
        return self._row.view(np.int64)[:, SEGMENT]
