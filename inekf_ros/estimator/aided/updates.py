"""Updates the filter with one aiding measurement, and adds the map's pose to the estimates."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.odom_drift import OdomDrift
from inekf_ros.aiding.sensor import AidingSensor
from inekf_ros.aiding.sensor_set import SensorSet
from inekf_ros.core.layout import POSITION
from inekf_ros.core.state import attitude, vector
from inekf_ros.estimator.aided.sensor_motion import predict_motion
from inekf_ros.estimator.aided.transitions import ModeTransitions
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.estimator.memory import Memory
from inekf_ros.lie import so3
from inekf_ros.monitor import status

_MAX_AGE_IN_IMU_PERIODS = 1.5  # with a slow IMU, the state may be a period past any timestamp
_NO_MAP = (np.nan,) * 7


class AidingMeasurement(NamedTuple):
    stamp_ns: int
    sensor: AidingSensor
    reading: Any


class AidingUpdater:
    """It works on the filter as it stands. The timeline brings the filter to the right time."""

    not_rewound = ("_m",)  # the timeline saves it
    immutable = ("odom_in_map",)

    def __init__(self, memory: Memory, sensors: SensorSet) -> None:
        self._m, self.sensors = memory, sensors
        self._transitions, self.drift = ModeTransitions(memory), OdomDrift()
        has_feet_or_map = len(memory.legs.feet) or sensors.frames
        self.has_only_camera = list(sensors.by_name) == ["camera"] and not has_feet_or_map
        self.restart()

    def restart(self) -> None:
        self.sensors.restart()
        self._transitions.restart()
        self.drift.restart()
        self.odom_in_map: tuple[float, ...] = _NO_MAP  # position, and quaternion x, y, z, w
        self.camera_is_tracking = False

    def update(self, measurement: AidingMeasurement) -> None:
        stamp_ns, sensor, reading = measurement
        m, camera, stereo = self._m, self.sensors.camera, self.sensors.stereo
        dt = (stamp_ns - int(m.segment.filter_ns)) * 1e-9
        if -dt > sensor.max_age and -dt > _MAX_AGE_IN_IMU_PERIODS * m.sync.clock.period:
            return  # it is from before the start, or from a gap in the IMU's data
        extrinsics, has_landmarks = self.sensors.extrinsics[sensor.name], False
        self._transitions.before_update(sensor)
        if stereo and camera and sensor is camera:
            with self._keeping_odom_consistent(stereo):
                predicted = predict_motion(m, extrinsics, stamp_ns, dt)
                reading, has_landmarks = stereo.update_with_keyframe(predicted, reading, camera)
        with self._keeping_odom_consistent(sensor):
            self.sensors.update(sensor, predict_motion(m, extrinsics, stamp_ns, dt), reading)
            is_tracking = sensor.is_tracking or has_landmarks
            self._transitions.after_update(sensor, stamp_ns, is_tracking)
        self.report_status(sensor, stamp_ns)
        if sensor is camera:
            self.camera_is_tracking = is_tracking
        if map_in_odom := self.sensors.map_in_odom(m.state):
            R, origin = map_in_odom
            self.odom_in_map = (*(-origin @ R).tolist(), *so3.quat_xyzw(R.T))

    def report_status(self, sensor: AidingSensor | None, stamp_ns: int) -> None:
        if sensor and sensor.is_degraded:
            status.report_aiding(self._m.monitor.faults, stamp_ns, sensor.hidden_speed)

    def apply_constraint(self, from_ns: int, to_ns: int) -> None:
        """Apply the non-holonomic constraint, if one of its intervals has ended in this time."""
        constraint = self.sensors.constraint
        if constraint and constraint.is_active:
            interval_ns = round(constraint.interval * 1e9)
            if to_ns // interval_ns > from_ns // interval_ns:
                self.update(AidingMeasurement(to_ns, constraint, None))

    def complete_estimates(self, rows: np.ndarray, odom_in_map: np.ndarray) -> None:
        """Fill ``odom_in_map`` for these rows, and add odom's known drift to their covariance."""
        odom_in_map[:] = self.odom_in_map
        if self.drift.yaw:
            estimates = Estimates(rows)
            estimates.pose_covariance[:] += self.drift.second_moments(estimates.position)

    @contextmanager
    def _keeping_odom_consistent(self, sensor: AidingSensor) -> Iterator[None]:
        """An absolute sensor's correction moves the map. Another's moves the robot and its feet."""
        state = self._m.state
        R_before, position_before = attitude(state), state.origin + vector(state, POSITION)
        yield
        if sensor.is_absolute:
            heading_blocks = [frame.heading_block for frame in self.sensors.frames]
            self.drift.restore_pose(state, R_before, position_before, heading_blocks)
        elif len(self._m.legs.feet):  # or the correction would be detected as foot slip
            correction = state.origin + vector(state, POSITION) - position_before
            for foot in self._m.legs.feet:
                foot.point_odom += correction
