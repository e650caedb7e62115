"""The public estimator. It writes each sample to the input buffer, which process.py reads."""

import math
import operator
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from inekf_ros.config.schema import TEXTBOOK, Config, Mechanisms
from inekf_ros.core.belief import Belief, belief
from inekf_ros.core.layout import Layout
from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator.estimate import Estimate
from inekf_ros.estimator.foot_motion import KEPT_MESSAGES, FootKinematics, JointMessage
from inekf_ros.estimator.memory import new_memory
from inekf_ros.estimator.process import process
from inekf_ros.estimator.reset import Reset
from inekf_ros.kernels.jit import bind
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.legs.build import build_legs
from inekf_ros.monitor.health import Health
from inekf_ros.monitor.modes import PUBLISHING
from inekf_ros.sync.buffer import CONTACTS, IMU, JOINTS, RESET, NameOrder, Picker, packer
from inekf_ros.sync.joints import row_width

if TYPE_CHECKING:
    from inekf_ros.estimator.aided.inputs import Aiding

Values = Sequence[float] | np.ndarray
Covariance = Values | float | None  # a matrix, flat or not, its diagonal, or one variance

REVIEW_BITS = 29  # the findings are reviewed every 2²⁹ ns of the IMU's stamps, about 0.5 s


class Estimator:
    """The contact-aided invariant EKF. It reads no clock, prints nothing and needs no ROS.

    Give it samples as they come, all stamped in integer nanoseconds on one clock. ``urdf`` is the
    robot's XML; without it, the file that the config names is read. The constructor compiles, so
    no later call stalls. Use one estimator from one thread at a time.

    Raises `InekfError` if the URDF cannot be read, or lacks a link or joint that the config names.
    """

    _mechanisms = Mechanisms()
    _keeps_joint_messages = True  # for the feet of each `Estimate`
    _is_recorded = False  # for the smoother

    def __init__(self, config: Config, urdf: str | None = None) -> None:
        mechanisms = TEXTBOOK if config.filter.textbook else self._mechanisms
        urdf = robot_urdf(config.robot, urdf)
        self._model = None if urdf is None else parse_urdf(urdf)
        layout = self._layout = Layout()
        legs, self._joint_names = build_legs(config, self._model, mechanisms, layout)
        self._feet = config.robot.feet
        if config.aiding:
            from inekf_ros.aiding.sensor_set import SensorSet

            sensors = SensorSet(config, self._model, layout)
        m = self._memory = new_memory(config, mechanisms, legs, layout, self._is_recorded)
        self._joint_order, self._foot_order = NameOrder(self._joint_names), NameOrder(self._feet)
        self._health = Health(
            config, m.sync, legs, m.ground, m.checks, m.monitor, m.segment, self._joint_order
        )
        self._reviewed = 0

        self._foot_kinematics = FootKinematics(legs, self._joint_names)
        self._joint_messages: list[JointMessage] = []
        self._with_rates = len(legs.joints.rates) > 0
        self._with_efforts = len(legs.joints.efforts) > 0
        self._absent = [math.nan] * len(self._joint_names)
        self._with_contacts = len(m.sync.contacts.used_ns) > 0
        self._pack_imu, self._pack_reset = packer(6), packer(0)
        self._pack_joints = packer(row_width(legs.joints))
        self._pack_contacts = packer(len(self._feet))
        self._buffer, self._out = m.buffer.rows.data, m.output.rows
        self._first_row = self._out[0]  # the usual one; making a view takes time
        self._offset, self._stride, self._end = 0, m.buffer.rows.strides[0], m.buffer.rows.nbytes
        self._process = bind(process, m)
        self._aiding: Aiding | None = None
        if config.aiding:
            from inekf_ros.estimator.aided import inputs

            self._aiding = self._health.aiding = inputs.Aiding(m, self._process, sensors)
            self._process = self._aiding.timeline.process
        self.reset()

    def add_joints(
        self,
        stamp_ns: int,
        names: Sequence[str],
        positions: Values,
        velocities: Values = (),
        efforts: Values = (),
    ) -> None:
        """Add a reading of any joints, in any order. Joints that no leg has are ignored.

        ``positions`` (rad or m) has a value for each of ``names``, or NaN for none. ``velocities``
        (rad/s or m/s) serve a waist and `Estimate.foot_velocities`. ``efforts`` (N m or N) serve
        the compliance and `contacts.source: effort`. Either may be empty.

        A wrong number of positions drops the reading, with the finding `[joint-count]`. Raises
        `InekfError` if the stamp is no integer or a value is no number.
        """
        if len(positions) != len(names):
            self._health.count_mismatch("joint-count", len(names), len(positions))
            return
        pick = self._joint_order.picker(names := tuple(names))
        # A copy, like those below, since the caller may reuse its arrays and lists.
        given: Any = positions.tolist() if type(positions) is np.ndarray else tuple(positions)
        values: Any = pick(given) if pick else given
        if self._with_rates:
            values = [*values, *self._joint_values(velocities, len(names), pick)]
        if self._with_efforts:
            values = [*values, *self._joint_values(efforts, len(names), pick)]
        try:
            self._pack_joints(self._buffer, self._offset, JOINTS, stamp_ns, *values)
        except struct.error:
            raise _bad_arguments("add_joints") from None
        if self._keeps_joint_messages:
            messages = self._joint_messages
            if len(messages) == 2 * KEPT_MESSAGES:  # earlier estimates still read the old list
                messages = self._joint_messages = messages[KEPT_MESSAGES:]
            velocities = velocities if type(velocities) is tuple else _copy(velocities)
            efforts = efforts if type(efforts) is tuple else _copy(efforts)
            messages.append((stamp_ns, names, given, velocities, efforts))
        self._next_row()

    def add_contacts(
        self, stamp_ns: int, values: Values, feet: Sequence[str] | None = None
    ) -> None:
        """Add the contact flags, or the forces in any unit, that `contacts.source` asks for.

        ``values`` has one for each of ``feet``, by default all in the order of `robot.feet`. With
        any other source the call does nothing.

        A wrong number of values drops the reading, with the finding `[contact-count]`. Raises
        `InekfError` if the stamp is no integer or a value is no number.
        """
        if not self._with_contacts:
            return
        if len(values) != (count := len(self._feet if feet is None else feet)):
            self._health.count_mismatch("contact-count", count, len(values))
            return
        signals: Any = values.tolist() if type(values) is np.ndarray else values
        if feet is not None and (pick := self._foot_order.picker(tuple(feet))):
            signals = pick(signals)
        try:
            self._pack_contacts(self._buffer, self._offset, CONTACTS, stamp_ns, *signals)
        except struct.error:
            raise _bad_arguments("add_contacts") from None
        self._next_row()

    def add_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> Estimate | None:
        """Add an IMU sample, which covers the interval that ends at its stamp.

        ``gyroscope`` (rad/s) and ``accelerometer`` (m/s², +g upward at rest) are in the IMU's
        frame. Returns the estimate at this stamp. It is None in the first 0.3 s, and for a stamp
        that repeats, goes back or jumps.

        Raises `InekfError` if the stamp is no integer, or a vector is not three numbers.
        """
        self._write_imu(stamp_ns, gyroscope, accelerometer)
        rows = self._process(self._offset // self._stride + 1)
        self._offset = 0
        if stamp_ns >> REVIEW_BITS != self._reviewed:
            self._review(stamp_ns)
        if not rows:
            return None
        joints = self._foot_kinematics, self._joint_messages, len(self._joint_messages)
        row = (self._first_row if rows == 1 else self._out[rows - 1]).copy()
        if self._aiding is None:
            return Estimate(row, None, joints)
        placed = self._aiding.timeline.odom_in_map[rows - 1]
        return Estimate(row, placed.copy(), joints)

    def add_gps(
        self,
        stamp_ns: int,
        latitude: float,
        longitude: float,
        altitude: float,
        covariance: Covariance = None,
    ) -> None:
        """Add a fix: ``latitude`` and ``longitude`` in degrees, and ``altitude`` in metres.

        ``covariance`` is of east, north and up (m²). For all aiding, a covariance is a matrix, its
        diagonal, one variance, or None for the config's, and a sample may come up to 1 s late.

        Raises `InekfError` if `gps.topic` is not set, or for a wrong type or shape.
        """
        self._aid("gps", stamp_ns, latitude, longitude, altitude, covariance)

    def add_magnetometer(self, stamp_ns: int, field: Values) -> None:
        """Add the magnetic ``field`` in the sensor's axes, in `magnetometer.hard_iron`'s unit.

        Raises `InekfError` if `magnetometer.topic` is not set, or for a wrong type or shape.
        """
        self._aid("magnetometer", stamp_ns, field)

    def add_external_pose(
        self, stamp_ns: int, position: Values, quat_xyzw: Values, covariance: Covariance = None
    ) -> None:
        """Add the sensor's ``position`` (m) and orientation ``quat_xyzw`` in a frame of its own.

        ``covariance`` is ordered as `Estimate.pose_covariance`.

        Raises `InekfError` if `external_pose.topic` is not set, or for a wrong type or shape.
        """
        self._aid("external_pose", stamp_ns, position, quat_xyzw, covariance)

    def add_external_velocity(
        self, stamp_ns: int, velocity: Values, covariance: Covariance = None
    ) -> None:
        """Add the sensor's ``velocity`` in its own axes (m/s), with its ``covariance`` (m²/s²).

        Raises `InekfError` if `external_velocity.topic` is not set, or for a wrong type or shape.
        """
        self._aid("external_velocity", stamp_ns, velocity, covariance)

    def add_landmarks(
        self, stamp_ns: int, ids: Sequence[int] | np.ndarray, points: Sequence[Values] | np.ndarray
    ) -> None:
        """Add observed landmarks: for each of ``ids``, one of ``points`` in the sensor (m).

        Raises `InekfError` if `landmarks.topic` is not set, or for a wrong type or shape.
        """
        self._aid("landmarks", stamp_ns, ids, points)

    def add_camera_info(
        self,
        K: Values,
        D: Values = (),
        model: str = "plumb_bob",
        R: Values | None = None,
        P: Values | None = None,
        right: bool = False,
    ) -> None:
        """Set the camera's intrinsics, from the fields of `sensor_msgs/CameraInfo`.

        ``K`` is the 3×3 camera matrix (pixels), and ``D`` the coefficients of the distortion
        ``model``. Only a stereo pair needs the rectification ``R``, the projection ``P``, and a
        second call with ``right``.

        Raises `InekfError` if `camera.features_topic` is not set, or the calibration is unusable.
        """
        self._aiding_with("camera", "add_camera_info").set_camera_info(right, K, D, model, R, P)

    def add_features(
        self, stamp_ns: int, ids: Sequence[int] | np.ndarray, pixels: Sequence[Values] | np.ndarray
    ) -> None:
        """Add the feature tracks of one image: for each of ``ids``, one row of ``pixels``.

        A row is u and v in the raw image, and for stereo then those in the right image or NaN.

        Raises `InekfError` if `camera.features_topic` is not set, or for a wrong type or shape.
        """
        self._aid("camera", stamp_ns, ids, pixels)

    def landmarks(self) -> dict[int, np.ndarray]:
        """The positions (m) of the landmarks that no known map holds, by id.

        They are in the map if there is one, and else in odom.
        """
        return self._aiding.landmarks() if self._aiding else {}

    def reset(
        self,
        position: Values | None = None,
        quat_xyzw: Values | None = None,
        keep_calibration: bool = False,
    ) -> None:
        """Forget the state, and start a new odom from the next samples, whatever their stamps.

        The first estimate has the base at ``position`` (m), with the heading of ``quat_xyzw``. By
        default it is above odom's origin and heads along x. Gravity determines the tilt.

        ``keep_calibration`` keeps the IMU's biases and the legs' online calibration, and estimates
        resume with the next joints and IMU sample. The tilt then starts from ``quat_xyzw``, or else
        from the last estimate, so give it if the robot was turned over. Before the first estimate
        there is nothing to keep. Aiding sensors always start anew, and so does the map.

        Raises `InekfError`, and changes nothing, unless ``position`` is three finite numbers and
        ``quat_xyzw`` is a unit quaternion.
        """
        self._flush()
        options = Reset(self._memory, position, quat_xyzw, keep_calibration)
        self._pack_reset(self._buffer, self._offset, RESET, 0)
        self._next_row()
        self._flush()
        options.apply()

    def belief(self) -> Belief | None:
        """The filter's own state and covariance, with the planted feet. None before an estimate.

        It is as new as the joints and contacts are, which may be behind the last estimate.
        """
        if self._memory.segment.phase != PUBLISHING:
            return None
        blocks = [int(foot.point_block) for foot in self._memory.legs.feet]
        return belief(self._memory.state, dict(zip(blocks, self._feet, strict=True)))

    @property
    def findings(self) -> list[Finding]:
        """What has been wrong with the robot's data so far, each kind once. It only grows."""
        return self._health.findings()

    def _review(self, stamp_ns: int) -> None:
        self._reviewed = stamp_ns >> REVIEW_BITS
        self._health.review()

    def _aid(self, name: str, stamp_ns: int, *values: Any) -> None:
        call = "add_features" if name == "camera" else f"add_{name}"
        aiding = self._aiding_with(name, call)
        try:
            stamp_ns = operator.index(stamp_ns)
        except TypeError:
            raise InekfError(f"{call} needs a stamp in integer nanoseconds.") from None
        if self._offset:
            self._flush()
        aiding.add(name, stamp_ns + int(self._memory.sync.clock.offset_ns), values)

    def _aiding_with(self, name: str, call: str) -> "Aiding":
        if self._aiding is None or name not in self._aiding.names:
            key = "features_topic" if name == "camera" else "topic"
            raise InekfError(f"{call} is off. Set {name}.{key} in the config, to any name.")
        return self._aiding

    def _joint_values(self, values: Values, names: int, pick: Picker | None) -> Any:
        """Velocities or efforts in the order of the legs' joints, or NaN if they are absent."""
        if len(values) != names:
            return self._absent
        listed: Any = values.tolist() if type(values) is np.ndarray else values
        return pick(listed) if pick else listed

    def _write_imu(self, stamp_ns: int, gyroscope: Values, accelerometer: Values) -> None:
        omega = gyroscope.tolist() if type(gyroscope) is np.ndarray else gyroscope
        force = accelerometer.tolist() if type(accelerometer) is np.ndarray else accelerometer
        try:
            x, y, z = omega
            self._pack_imu(self._buffer, self._offset, IMU, stamp_ns, x, y, z, *force)
        except (struct.error, ValueError):
            raise _bad_arguments("add_imu") from None

    def _next_row(self) -> None:
        self._offset += self._stride
        if self._offset == self._end:
            self._flush()

    def _flush(self) -> None:
        self._process(self._offset // self._stride)
        self._offset = 0


def _copy(values: Any) -> Any:
    """None counts as empty."""
    return values.copy() if type(values) is np.ndarray else () if values is None else tuple(values)


def _bad_arguments(call: str) -> InekfError:
    return InekfError(
        f"{call} needs a stamp in integer nanoseconds and plain numbers, three to a vector."
    )
