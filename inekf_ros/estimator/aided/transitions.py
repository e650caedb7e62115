"""How aiding measurements change the motion mode (monitor/modes.py).

They lead to AIDED, which keeps the filter out of UNSUPPORTED and so holds off the zero-velocity
update. How long AIDED lasts without another measurement depends on the robot:

    with feet     as long as a jump, and only for a sensor that is tracking or initialising
    without feet  a few measurement periods if the body was at rest, and otherwise a minute
"""

import math

import numpy as np

from inekf_ros.aiding.gate import nis
from inekf_ros.aiding.sensor import (
    UNKNOWN_SPEED_SIGMA,
    UNKNOWN_TILT_SIGMA,
    AidingSensor,
    inflate_velocity_and_tilt,
)
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.core import dense
from inekf_ros.core.covariance import marginal
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.state import vector
from inekf_ros.estimator.memory import Memory
from inekf_ros.kernels.small import dot, norm, trace
from inekf_ros.monitor import modes
from inekf_ros.monitor.modes import CONTACT_TIMEOUT_NS, LONGEST_FLIGHT_NS, UNSUPPORTED
from inekf_ros.sync.imu_sensor import AVERAGING_TIME

# The timeout of AIDED, without feet.
_MAX_OUTAGE_NS = 60_000_000_000  # of a moving body's sensor; about the drive through a tunnel
_MISSED_MEASUREMENTS = 3  # at rest; a sensor that misses more has stopped

# A vehicle at rest.
_PARKED_ACTIVITY = 1e-3  # `BodyMotion.activity`; a vehicle that drives vibrates more
_PARKED_SPEED = 0.1  # m/s; about the noise of the estimated speed
_PARKED_ERROR_SCALE = 0.1  # of the unknown speed and tilt, since a quiet IMU is probably at rest
_ZERO_RATE_MAX_NIS = 3.0  # strict, so that a slow turn is not mistaken for a bias


class ModeTransitions:
    """Call `before_update` and `after_update` around each aiding measurement."""

    not_rewound = ("_m",)  # the timeline saves it

    def __init__(self, memory: Memory) -> None:
        self._m, self._has_feet = memory, len(memory.legs.feet) > 0
        self.restart()

    def restart(self) -> None:
        self._since_motion_observed = Stopwatch()

    def before_update(self, sensor: AidingSensor) -> None:
        """Without feet, the filter has assumed rest until now, which may have been wrong."""
        if self._replaces_feet(sensor):
            if self._m.motion.mode == UNSUPPORTED:
                self._leave_unsupported()
            elif not self._since_motion_observed.is_started:
                self._replace_initial_priors()

    def after_update(self, sensor: AidingSensor, stamp_ns: int, is_tracking: bool) -> None:
        """Enter or prolong AIDED, if this measurement has observed the motion."""
        m = self._m
        if sensor.observes_motion and sensor.name != "camera":  # which may see nothing
            m.motion.measured_ns = stamp_ns
        if self._replaces_feet(sensor):
            self._enter_aided_without_feet(sensor, stamp_ns)
        elif is_tracking or sensor.is_initialising:
            timeout_ns = LONGEST_FLIGHT_NS - CONTACT_TIMEOUT_NS
            newest_ns = max(stamp_ns, m.motion.aided_ns)
            modes.note_aiding(m.motion, newest_ns, timeout_ns, m.segment.filter_ns)

    def _replaces_feet(self, sensor: AidingSensor) -> bool:
        return sensor.observes_motion and not self._has_feet

    def _leave_unsupported(self) -> None:
        """Zero-velocity updates have made the velocity, the tilt and the biases overconfident."""
        state, imu, scale = self._m.state, self._m.sync.imu, self._error_scale()
        inflate_velocity_and_tilt(state, scale)
        for bias, sensor in (
            (GYROSCOPE_BIAS, imu.gyroscope),
            (ACCELEROMETER_BIAS, imu.accelerometer),
        ):
            dense.inflate(state, error(state, bias), np.eye(3) * (scale * sensor.bias_sigma) ** 2)

    def _replace_initial_priors(self) -> None:
        """Those are a legged robot's. A vehicle starts more level, and may be far faster."""
        state = self._m.state
        N, Q = np.eye(2) * UNKNOWN_TILT_SIGMA**2, (self._error_scale() * UNKNOWN_SPEED_SIGMA) ** 2
        dense.update(state, DenseMeasurement(np.zeros(2), error(state, ATTITUDE)[:2], N))
        dense.inflate(state, error(state, VELOCITY)[:2], np.eye(2) * Q)

    def _error_scale(self) -> float:
        return 1.0 if self._m.legs.body.activity > _PARKED_ACTIVITY else _PARKED_ERROR_SCALE

    def _enter_aided_without_feet(self, sensor: AidingSensor, stamp_ns: int) -> None:
        m, stopwatch = self._m, self._since_motion_observed
        period_ns = int(stopwatch.elapsed_ns(stamp_ns)) if stopwatch.is_started else 0
        stopwatch.start(stamp_ns)
        v, variance = vector(m.state, VELOCITY), abs(trace(marginal(m.state, VELOCITY)))
        is_at_rest = math.sqrt(dot(v, v) + variance) < sensor.resting_speed
        outage_ns = _MAX_OUTAGE_NS
        if is_at_rest:
            outage_ns = min(LONGEST_FLIGHT_NS + _MISSED_MEASUREMENTS * period_ns, outage_ns)
        modes.note_aiding(m.motion, stamp_ns, outage_ns + LONGEST_FLIGHT_NS, m.segment.filter_ns)
        is_parked = norm(v) < _PARKED_SPEED and m.legs.body.activity < _PARKED_ACTIVITY
        if is_at_rest and is_parked and period_ns > 0:
            self._zero_rate_update(min(period_ns * 1e-9, AVERAGING_TIME))

    def _zero_rate_update(self, duration: float) -> None:
        """As in UNSUPPORTED, the mean reading of a gyroscope at rest measures its bias."""
        state, gyroscope, period = (
            self._m.state,
            self._m.sync.imu.gyroscope,
            self._m.sync.clock.period,
        )
        N = np.eye(3) * (gyroscope.white_noise + gyroscope.variance * period) / duration
        residual = gyroscope.average - vector(state, GYROSCOPE_BIAS)
        measurement = DenseMeasurement(residual, error(state, GYROSCOPE_BIAS), N)
        if nis(state, measurement) < _ZERO_RATE_MAX_NIS:
            dense.update(state, measurement)
            dense.apply_correction(state)
