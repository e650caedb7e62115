"""The process noise of a planted foot's point (eq. 8).

No foot is rejected outright. One that moves gets as much noise as its motion calls for, so it still
corrects the filter a little, and a filter with a wrong velocity always recovers.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, components, diagonal, dot, get, norm, put, vec
from inekf_ros.legs import levels
from inekf_ros.legs.feet import BodyMotion, Foot, FootParameters, Legs, LegStatistics

_SPIN_SMOOTHING = 0.03  # s
_LOAD_SMOOTHING = 0.02  # s
# A foot's speed is smoothed for as long as the encoders' noise needs, within these bounds.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.008, 0.04  # s
_LEAST_KINEMATIC_NOISE = 1e-5  # m
_KINEMATIC_NOISE_RATE = 5.0  # 1/s, at which its logarithm may change

# Creep: what any planted foot does.
_USUAL_HEIGHT = 0.3  # m; the slip density is for legs this tall, and taller ones bend more
_AT_REST = 0.05  # of that density
_SCRUB = 0.3  # m s^1.5: a robot that stamps also scrubs its feet round in a turn
_VIBRATION_CREEP = 0.16  # √s

# Slip: speed beyond what the encoders, vibration or the filter's own error explain. Motion below
# that is mostly elastic and comes back, so weighting by it would bias the estimate.
_ENCODER_SPEED = 0.04  # m/s
_SIGMAS = 4.0
_VIBRATION_SIDEWAYS, _VIBRATION_UPWARD = 25.0, 10.0
_SLIDE_TIME, _LIFT_TIME = 0.25, 0.2  # s
_FASTEST_SLIDE, _SLIDE_AVERAGING = 0.5, 5.0  # m/s, s

# Sinking: ground and foot give under load, and go on settling after the impact.
_GIVE = 0.0007  # m √s for a change of one usual load
_SETTLING, _SETTLING_TIME = 0.45, 0.03  # √s, s

# A velocity residual that even the slowest foot shows all the time is the filter's own error.
_RESIDUAL_RATE, _RESIDUAL_GROWTH = 0.04, 6.0  # m/s², 1/s
_RESIDUAL_DECAY = 10.0  # times as fast as it grows
_TOLERATED_RESIDUAL, _VIBRATION_RESIDUAL = 0.02, 4.0  # m/s, and more where the body vibrates


@kernel
def track_motion(legs: Legs, foot: Foot, moved: Vec, turned: Vec) -> None:
    """Follow a foot's motion in the world since its last reading, be it up or down."""
    statistics, period = legs.statistics, legs.body.period
    dt = max(foot.dt, period)  # the stamps of a burst are closer than its readings
    if foot.planted:
        _measure_kinematic_noise(statistics, moved - get(foot.moved), dt, period)
    put(foot.moved, moved)
    put(foot.slip, (get(foot.slip) * statistics.smoothing + moved) / (statistics.smoothing + dt))
    put(foot.spin, (get(foot.spin) * _SPIN_SMOOTHING + turned) / (_SPIN_SMOOTHING + dt))
    if legs.model.uses_load:
        foot.load_rate = (levels.load(foot) - foot.load) / (_LOAD_SMOOTHING + foot.dt)
        foot.load += foot.load_rate * foot.dt
        foot.settling *= _SETTLING_TIME / (_SETTLING_TIME + foot.dt)


@kernel
def _measure_kinematic_noise(
    statistics: LegStatistics, second_difference: Vec, dt: float, period: float
) -> None:
    """The median of second differences, which neither an impact nor a slip moves."""
    statistics.readings += 1
    factor = 1.0 + min(max(_KINEMATIC_NOISE_RATE * dt, 3.0 / statistics.readings), 1.0)
    larger = (
        dot(second_difference, second_difference) > 14.0 * statistics.kinematic_noise**2
    )  # 6 times the median of χ² in three axes
    kinematic_noise = max(
        statistics.kinematic_noise * factor if larger else statistics.kinematic_noise / factor,
        _LEAST_KINEMATIC_NOISE,
    )
    statistics.kinematic_noise = kinematic_noise
    statistics.smoothing = min(
        max(kinematic_noise / _ENCODER_SPEED, _LEAST_SMOOTHING), _MOST_SMOOTHING
    )
    statistics.speed_noise = 3.0 * kinematic_noise / (statistics.smoothing + period)


@kernel
def land(foot: Foot, model: FootParameters) -> None:
    x, y, z = components(get(foot.slip))
    # A foot rebounds as it unloads. Only with a force to show that too may its sinking be left out.
    foot.settling = abs(z) if model.uses_load and levels.known(foot) else 0.0
    if foot.sensed:
        x = y = 0.0  # the swing's speed says nothing about the stance
    put(foot.slip, vec(x, y, z))


@kernel
def creep(model: FootParameters, body: BodyMotion, reach: Vec) -> float:
    """In m²/s. At rest it is so small that the feet hold the heading, which shows the bias."""
    if not model.detects_slip:
        return model.slip_noise * max(body.activity, _AT_REST**2)
    relative_height = max(abs(components(reach)[2]) / _USUAL_HEIGHT, 1.0)
    bending = model.slip_noise * relative_height**4
    vibrating = _VIBRATION_CREEP**2 * body.vibration * dot(reach, reach)
    return bending * _AT_REST**2 + (bending + vibrating) * body.activity


@kernel
def excess_speed(
    legs: Legs, foot: Foot, reach: Vec, velocity_variance: float
) -> tuple[float, float]:
    """Squared, sideways and upward. ``velocity_variance`` is the trace of the filter's."""
    x, y, z = components(get(foot.slip))
    vibration = legs.body.vibration * dot(reach, reach)
    encoders = max(_ENCODER_SPEED, legs.statistics.speed_noise) ** 2
    sideways = encoders + _SIGMAS**2 * velocity_variance + _VIBRATION_SIDEWAYS**2 * vibration
    upward = encoders + 0.5 * _SIGMAS**2 * velocity_variance + _VIBRATION_UPWARD**2 * vibration
    return max(x * x + y * y - sideways, 0.0), max(z * z - upward, 0.0)


@kernel
def count_slip(foot: Foot) -> None:
    x, y, _ = components(get(foot.slip))
    foot.slipped += norm(vec(x, y, 0.0)) * foot.dt
    foot.rejections += not foot.slipping
    foot.slipping = True


@kernel
def noise(foot: Foot, body: BodyMotion, creep: float, sideways: float, upward: float) -> Mat:
    sinking = (_GIVE * foot.load_rate) ** 2 + (_SETTLING * foot.settling) ** 2
    level = creep + _SLIDE_TIME * sideways + _SCRUB**2 * body.vibration * body.turn_rate**2
    return diagonal(level, level, creep + _LIFT_TIME * upward + sinking)


@kernel
def average_slowest_speed(statistics: LegStatistics, slowest: Foot) -> None:
    """The evidence for the finding that the legs disagree with the IMU."""
    speed = min(norm(get(slowest.slip)), _FASTEST_SLIDE)
    statistics.slowest_speed += (speed - statistics.slowest_speed) * slowest.dt / _SLIDE_AVERAGING


@kernel
def persistent_residual(
    statistics: LegStatistics, body: BodyMotion, slowest: Foot, velocity_variance: float
) -> float:
    """Squared. It grows slowly and shrinks fast, so a slip that ends in each step never counts."""
    residual = get(statistics.persistent_residual)
    difference = get(slowest.slip) - residual
    step = (_RESIDUAL_RATE + _RESIDUAL_GROWTH * norm(residual)) * slowest.dt
    if dot(difference, residual) < 0.0:
        step *= _RESIDUAL_DECAY
    residual = residual + difference * min(step / (norm(difference) + 1e-12), 1.0)
    put(statistics.persistent_residual, residual)
    flex = body.vibration * (_VIBRATION_RESIDUAL * slowest.height) ** 2
    return max(dot(residual, residual) - _TOLERATED_RESIDUAL**2 - flex - velocity_variance, 0.0)
