"""Applies one aiding measurement to the filter as it stands, and adds the map to its rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import surprise
from inekf_ros.aiding.odom import Drift
from inekf_ros.aiding.sensor import ANY_SPEED, ANY_TILT, Sensor, View, loosen
from inekf_ros.aiding.suite import Suite
from inekf_ros.core import dense
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import DenseMeasurement, covariance, error, span
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import vector
from inekf_ros.estimator import startup
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.estimator.memory import Memory
from inekf_ros.kernels.small import cross
from inekf_ros.lie import so3
from inekf_ros.monitor import modes
from inekf_ros.monitor.modes import CONTACT_TIMEOUT_NS, LONGEST_FLIGHT_NS, UNSUPPORTED
from inekf_ros.sync import queue

_LONGEST_COAST_NS = 60_000_000_000  # a tunnel
_LONGEST_START_NS = 4_500_000_000
_STIRRING = 1e-3  # activity
_PARKED = 0.1  # m/s
_AVERAGED = 0.3  # s of readings in `Sensor.average`
_NO_MAP = np.full(7, np.nan)


class Measurement(NamedTuple):
    stamp_ns: int
    sensor: Sensor
    reading: Any


class Aided:
    def __init__(self, memory: Memory, suite: Suite) -> None:
        self._m, self._suite, self._drift = memory, suite, Drift()
        self._has_feet = len(memory.legs.feet) > 0
        self._sensors = [*suite.sensors.values(), *filter(None, [suite.rolling, suite.stereo])]
        is_alone = not self._has_feet and not suite.frames
        self.has_only_camera = is_alone and list(suite.sensors) == ["camera"]
        self.restart()

    def parts(self) -> list[object]:
        """The objects that change as measurements are applied."""
        sensors = [part for sensor in self._sensors for part in sensor.parts()]
        return [self, self._drift, *self._suite.frames, *sensors]

    def restart(self) -> None:
        parts: list[Any] = [self._drift, *self._suite.frames, *self._sensors]
        for part in parts:
            part.restart()
        self.odom_in_map = _NO_MAP
        self._is_tracking = False  # as the last sensor said
        self._watched_ns: int | None = None

    def apply(self, measurement: Measurement) -> None:
        stamp_ns, sensor, reading = measurement
        m, camera, stereo = self._m, self._suite.camera, self._suite.stereo
        dt = (stamp_ns - int(m.segment.filter_ns)) * 1e-9
        if -dt > max(
            sensor.oldest, 1.5 * m.sync.clock.period
        ):  # from before the start, or in a gap
            return
        watches, is_tracking = sensor.sees_motion and not self._has_feet, False
        if watches:
            self._release()
        if stereo and camera and sensor is camera:
            with self._correcting(stereo):
                view = self._view(stereo, stamp_ns, dt)
                reading, is_tracking = stereo.take(view, reading, camera)
        with self._correcting(sensor):
            sensor.apply(self._view(sensor, stamp_ns, dt), reading)
            self._is_tracking = is_tracking or sensor.is_tracking
            if watches:
                self._watch(stamp_ns, sensor.resting_speed)
            elif self._is_tracking or sensor.is_searching:  # so it needs no holding in place
                timeout_ns = LONGEST_FLIGHT_NS - CONTACT_TIMEOUT_NS
                newest_ns = max(stamp_ns, m.motion.aided_ns)
                modes.note_aiding(m.motion, newest_ns, timeout_ns, m.segment.filter_ns)
        if placed := self._suite.map_in_odom(m.state):
            R, origin = placed
            self.odom_in_map = np.array([*(-origin @ R), *so3.quat_xyzw(R.T)])

    def pass_time(self, from_ns: int, to_ns: int) -> None:
        rolling = self._suite.rolling
        if rolling and self._watched_ns and not rolling.is_refuted:
            interval_ns = round(rolling.interval * 1e9)
            if to_ns // interval_ns > from_ns // interval_ns:
                self.apply(Measurement(to_ns, rolling, None))

    def await_camera(self) -> bool:
        """Whether to wait on. Until it has found the motion, an estimate would be a guess."""
        m = self._m
        if self._is_tracking:
            startup.define_odom(m, m.state)
            return False
        return m.segment.filter_ns - m.segment.began_ns < _LONGEST_START_NS

    def finish_rows(self, rows: np.ndarray, odom_in_map: np.ndarray) -> None:
        odom_in_map[:] = self.odom_in_map
        if self._drift.yaw and len(rows):
            estimates = Estimates(rows)
            estimates.pose_covariance[:] += self._drift.second_moments(estimates.position)

    @contextmanager
    def _correcting(self, sensor: Sensor) -> Iterator[None]:
        """What an absolute sensor corrects meanwhile moves the map, and not the robot in odom."""
        state = self._m.state
        R_before, before = state.rotations[ATTITUDE].copy(), state.origin + vector(state, POSITION)
        yield
        if sensor.is_absolute:
            headings = [frame.heading_slot for frame in self._suite.frames]
            self._drift.put_back(state, R_before, before, headings)
        else:  # or the feet would seem to have slipped by as much
            moved = state.origin + vector(state, POSITION) - before
            for foot in self._m.legs.feet:
                foot.point_odom += moved

    def _view(self, sensor: Sensor, stamp_ns: int, dt: float) -> View:
        m, state = self._m, self._m.state
        on_imu, T = self._suite.mounts[sensor.name]
        R_mount, lever = T[:3, :3], T[:3, 3]
        if not on_imu:
            base = m.legs.tree.frames[m.legs.model.base_frame]
            R_mount, lever = base.R_imu @ R_mount, base.R_imu @ lever + base.t_imu
        imu = (
            queue.sample(m.sync.imu_queue, 0)[1] if queue.size(m.sync.imu_queue) else m.sync.imu.row
        )
        R, v = state.rotations[ATTITUDE], vector(state, VELOCITY)
        omega = R @ (imu[:3] - vector(state, GYROSCOPE_BIAS))
        acceleration = R @ (imu[3:6] - vector(state, ACCELEROMETER_BIAS))
        acceleration[2] -= m.settings.gravity
        R = so3.exp(omega * dt) @ R if dt else R
        position = vector(state, POSITION) + v * dt + R @ lever
        velocity = v + acceleration * dt + cross(omega, R @ lever)
        has_footing = any(foot.planted for foot in m.legs.feet)
        is_adrift = not has_footing and (
            not self._has_feet or modes.mode_at(m.motion, stamp_ns) == UNSUPPORTED
        )
        motion = R @ R_mount, position, velocity, omega
        return View(state, stamp_ns, dt, *motion, has_footing, is_adrift)

    def _release(self) -> None:
        """With no feet, the filter has taken the body to go nowhere. That may have been wrong."""
        m, state = self._m, self._m.state
        share = 1.0 if m.legs.body.activity > _STIRRING else 0.1
        if m.motion.mode == UNSUPPORTED:
            loosen(state, share)
            for bias, imu in zip((GYROSCOPE_BIAS, ACCELEROMETER_BIAS), m.sync.imu[:2], strict=True):
                dense.inflate(state, error(state, bias), np.eye(3) * (share * imu.bias_sigma) ** 2)
        elif self._watched_ns is None:  # just started, sure of little speed and of no tilt
            J = error(state, ATTITUDE)[:2]
            dense.update(state, DenseMeasurement(np.zeros(2), J, np.eye(2) * ANY_TILT**2))
            dense.inflate(state, error(state, VELOCITY)[:2], np.eye(2) * (share * ANY_SPEED) ** 2)

    def _watch(self, stamp_ns: int, resting_speed: float) -> None:
        """Put off holding it in place: briefly if it was last seen at rest, else for long."""
        m, since_ns = self._m, stamp_ns - (self._watched_ns or stamp_ns)
        doubt = covariance(m.state)[span(m.state, VELOCITY), span(m.state, VELOCITY)].trace()
        at_rest = math.hypot(*vector(m.state, VELOCITY), math.sqrt(abs(doubt))) < resting_speed
        coast_ns = LONGEST_FLIGHT_NS + 3 * since_ns if at_rest else _LONGEST_COAST_NS
        timeout_ns = min(coast_ns, _LONGEST_COAST_NS) + LONGEST_FLIGHT_NS
        modes.note_aiding(m.motion, stamp_ns, timeout_ns, m.segment.filter_ns)
        self._watched_ns = stamp_ns
        if at_rest and since_ns > 0:
            self._learn_bias(min(since_ns * 1e-9, _AVERAGED))

    def _learn_bias(self, dt: float) -> None:
        """A parked vehicle shows its gyroscope's bias, as one that is held in place does."""
        m, state, gyroscope = self._m, self._m.state, self._m.sync.imu.gyroscope
        if math.hypot(*vector(state, VELOCITY)) < _PARKED and m.legs.body.activity < _STIRRING:
            N = np.eye(3) * (gyroscope.white_noise + gyroscope.variance * m.sync.clock.period) / dt
            turn = gyroscope.average - vector(state, GYROSCOPE_BIAS)
            seen = DenseMeasurement(turn, error(state, GYROSCOPE_BIAS), N)
            if surprise(state, seen) < 3.0:
                dense.update(state, seen)
                apply_correction(state)
