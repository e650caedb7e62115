"""The zero-velocity update (ZUPT), for a robot that hangs, lies or is carried.

A robot with feet follows its IMU, and gets the update only if it is quiet and its velocity passes a
χ² gate. Rest is assumed against the gate only where the IMU alone would drift without bound, which
is always the case without feet. The update's noise grows with the body's activity. A body at rest
also gets a zero-rate update, which measures the gyroscope's bias.
"""

from inekf_ros.core.correction import apply_correction
from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, VELOCITY
from inekf_ros.core.propagation import ImuSample
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.core.update import Measurement, update
from inekf_ros.estimator.memory import Memory
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import diagonal, dot, eye, get, norm, trace, vec
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import status
from inekf_ros.sync.imu_sensor import ImuSensor

_RESTING_SPEED = 0.005  # m/s of a body at rest, correlated over about a second
_CARRIED_SPEED = 0.7  # m/s of one that a person carries, likewise
_TILT_PER_SPEED = 0.1  # rad by which gravity gives a velocity error of 1 m/s in a second
_AT_REST = 0.02  # activity, below which the gyroscope reads its bias
_LYING = 0.1  # s of a quiet IMU, after which a robot that has fallen has come to rest
_SLOWEST_TURN = 0.002  # rad/s; a rate this far beyond the bias's uncertainty is a real turn
_UNAVERAGED = 0.1  # of the gyroscope's variance, that remains in its mean
_GATE = 3.0**2  # three standard deviations
_SLOW = 0.1  # m/s; a larger standard deviation does not widen the gate, or a steady ride would pass

# When rest is assumed against the gate.
_PATIENCE = 15.0  # s for which a quiet IMU may show a steady velocity
_STEADY_ACCELERATION = 0.2  # m/s²; one that lasts is an error of tilt, and shortens that time
_FASTEST_CARRIED = 2.5  # m/s, with three standard deviations: faster than a person walks

_AIDING_TIMEOUT_NS = 5_000_000_000  # a sensor that measures the motion this often knows better


@kernel
def apply(m: Memory, imu: ImuSample, now_ns: int, dt: float) -> None:
    state, activity = m.state, m.legs.body.activity
    v, variance = vector(state, VELOCITY), trace(marginal(state, VELOCITY))
    if len(m.legs.feet) and now_ns - m.motion.measured_ns < _AIDING_TIMEOUT_NS:
        return
    if lies_still(m.legs):
        activity = 0.0  # it is still high from the impact
    is_inlier = dot(v, v) < _GATE * (min(variance, _SLOW**2) + 3.0 * _RESTING_SPEED**2)
    if len(m.legs.feet) and not (is_inlier and activity < _AT_REST):
        if not _has_drifted(m, dot(v, v) + _GATE * variance, dt):
            return
        status.report(m.monitor.faults, status.ASSUMED_REST, now_ns, dt)
    else:
        m.motion.time_rejected = max(m.motion.time_rejected - _PATIENCE * dt, 0.0)
    _update(state, imu, m.sync.imu.gyroscope, activity, dt)


@kernel
def lies_still(legs: Legs) -> bool:
    return legs.statistics.has_fallen and legs.body.time_quiet > _LYING


@kernel
def _has_drifted(m: Memory, largest_speed_squared: float, dt: float) -> bool:
    """Whether the filter's velocity is more likely wrong than the assumption of rest."""
    motion, state = m.motion, m.state
    if m.legs.body.activity < _AT_REST:
        force = get(m.sync.imu.accelerometer.average) - vector(state, ACCELEROMETER_BIAS)
        acceleration = norm(attitude(state) @ force - vec(0.0, 0.0, m.settings.gravity))
        motion.time_rejected += dt * (1.0 + (acceleration / _STEADY_ACCELERATION) ** 2)
        motion.time_rejected = min(motion.time_rejected, 2.0 * _PATIENCE)
    return motion.time_rejected > _PATIENCE or largest_speed_squared > _FASTEST_CARRIED**2


@kernel
def _update(state: State, imu: ImuSample, gyroscope: ImuSensor, activity: float, dt: float) -> None:
    v = vector(state, VELOCITY)
    noise = _RESTING_SPEED**2 + _CARRIED_SPEED**2 * activity
    # Any more speed than that is an error of the filter's velocity or tilt, as after a fall.
    excess = max(dot(v, v) - _GATE * noise, 0.0) * dt
    inflate(state, VELOCITY, eye(excess))
    inflate(state, ATTITUDE, diagonal(excess, excess, 0.0) * _TILT_PER_SPEED**2)
    if activity < _AT_REST:
        bias, variance = vector(state, GYROSCOPE_BIAS), _UNAVERAGED * gyroscope.variance
        turn = get(gyroscope.average) - bias
        expected = trace(marginal(state, GYROSCOPE_BIAS)) + variance
        if dot(turn, turn) < _GATE * expected + _SLOWEST_TURN**2:
            N = eye((imu.gyroscope_noise + variance) / dt)
            update(state, Measurement(imu.gyroscope - bias, (GYROSCOPE_BIAS,), (eye(1.0),), N))
    update(state, Measurement(-v, (VELOCITY,), (eye(1.0),), eye(noise / dt)))
    apply_correction(state)
