"""How far a planted foot is believed to stay put, as the process noise of its point (eq. 8).

No foot is ever thrown out. One that moves is given as much noise as its motion calls for, so it
keeps a small pull, and the filter can always find its way back.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, components, diagonal, dot, get, norm, put, vec
from inekf_ros.legs import levels
from inekf_ros.legs.feet import Body, Foot, Footing, FootModel, Legs

_SPIN_SMOOTHING, _LOAD_SMOOTHING = 0.03, 0.02  # s
# A foot's speed is smoothed as long as the encoders' noise needs, within these bounds.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 0.008, 0.04  # s
_LEAST_WOBBLE, _WOBBLE_PACE = 1e-5, 5.0  # m; e-folds a second

# Creep: what any planted foot does.
_USUAL_HEIGHT = 0.3  # m; the slip density is for legs this tall, and taller ones bend more
_AT_REST = 0.05  # of that density
_SCRUB = 0.3  # m s^1.5: a robot that stamps also scrubs its feet round in a turn
_SHAKE_CREEP = 0.16  # √s

# Slip: speed beyond what encoders, a shaking body or the filter's own error explain. Motion below
# that is mostly elastic and comes back, so weighing by it would bias the estimate.
_ENCODER_SPEED = 0.04  # m/s
_SIGMAS = 4.0
_SHAKE_SIDEWAYS, _SHAKE_UPWARD = 25.0, 10.0
_SLIDE_TIME, _LIFT_TIME = 0.25, 0.2  # s
_FASTEST_SLIDE, _SLIDING_MEMORY = 0.5, 5.0  # m/s, s

# Sinking: ground and foot give under load, and go on settling after the impact.
_GIVE = 0.0007  # m √s for a change of one usual load
_SETTLING, _SETTLING_TIME = 0.45, 0.03  # √s, s

# Discord: a speed that even the calmest foot shows nearly all the time is the filter's own error.
_DISCORD_PACE, _DISCORD_GROWTH = 0.04, 6.0  # m/s², 1/s
_RECONCILING = 10.0  # times as fast
_TOLERATED_DISCORD, _SHAKE_DISCORD = 0.02, 4.0  # m/s, and more where the body shakes


@kernel
def watch(legs: Legs, foot: Foot, moved: Vec, turned: Vec) -> None:
    """Follow a foot's motion in the world since its last reading, be it up or down."""
    footing, period = legs.footing, legs.body.period
    dt = max(foot.dt, period)  # the stamps of a burst are closer than its readings
    if foot.planted:
        _gauge_wobble(footing, moved - get(foot.moved), dt, period)
    put(foot.moved, moved)
    put(foot.slip, (get(foot.slip) * footing.smoothing + moved) / (footing.smoothing + dt))
    put(foot.spin, (get(foot.spin) * _SPIN_SMOOTHING + turned) / (_SPIN_SMOOTHING + dt))
    if legs.model.weighs_load:
        foot.load_rate = (levels.load(foot) - foot.load) / (_LOAD_SMOOTHING + foot.dt)
        foot.load += foot.load_rate * foot.dt
        foot.settling *= _SETTLING_TIME / (_SETTLING_TIME + foot.dt)


@kernel
def _gauge_wobble(footing: Footing, bend: Vec, dt: float, period: float) -> None:
    """The median of second differences, which neither an impact nor a slip moves."""
    footing.readings += 1
    pace = 1.0 + min(max(_WOBBLE_PACE * dt, 3.0 / footing.readings), 1.0)
    larger = dot(bend, bend) > 14.0 * footing.wobble**2  # 6 times the median of χ² in three axes
    wobble = max(footing.wobble * pace if larger else footing.wobble / pace, _LEAST_WOBBLE)
    footing.wobble = wobble
    footing.smoothing = min(max(wobble / _ENCODER_SPEED, _LEAST_SMOOTHING), _MOST_SMOOTHING)
    footing.speed_noise = 3.0 * wobble / (footing.smoothing + period)


@kernel
def land(foot: Foot, model: FootModel) -> None:
    x, y, z = components(get(foot.slip))
    # A foot rebounds as it unloads. Only with a force to show that too may its sinking be left out.
    foot.settling = abs(z) if model.weighs_load and levels.known(foot) else 0.0
    if foot.sensed:
        x = y = 0.0  # the swing's speed says nothing about the stance
    put(foot.slip, vec(x, y, z))


@kernel
def creep(model: FootModel, body: Body, reach: Vec) -> float:
    """In m²/s. At rest it is so small that the feet hold the heading, which shows the bias."""
    if not model.judges_slip:
        return model.slip_noise * max(body.activity, _AT_REST**2)
    tallness = max(abs(components(reach)[2]) / _USUAL_HEIGHT, 1.0)
    bending = model.slip_noise * tallness**4
    shaking = _SHAKE_CREEP**2 * body.shake * dot(reach, reach)
    return bending * _AT_REST**2 + (bending + shaking) * body.activity


@kernel
def excess_speed(legs: Legs, foot: Foot, reach: Vec, doubt: float) -> tuple[float, float]:
    """Squared, sideways and upward. ``doubt`` is the total variance of the filter's velocity."""
    x, y, z = components(get(foot.slip))
    shake = legs.body.shake * dot(reach, reach)
    encoders = max(_ENCODER_SPEED, legs.footing.speed_noise) ** 2
    sideways = encoders + _SIGMAS**2 * doubt + _SHAKE_SIDEWAYS**2 * shake
    upward = encoders + 0.5 * _SIGMAS**2 * doubt + _SHAKE_UPWARD**2 * shake
    return max(x * x + y * y - sideways, 0.0), max(z * z - upward, 0.0)


@kernel
def count_slip(foot: Foot) -> None:
    x, y, _ = components(get(foot.slip))
    foot.slipped += norm(vec(x, y, 0.0)) * foot.dt
    foot.rejections += not foot.slipping
    foot.slipping = True


@kernel
def noise(foot: Foot, body: Body, creep: float, sideways: float, upward: float) -> Mat:
    sinking = (_GIVE * foot.load_rate) ** 2 + (_SETTLING * foot.settling) ** 2
    level = creep + _SLIDE_TIME * sideways + _SCRUB**2 * body.shake * body.turn_rate**2
    return diagonal(level, level, creep + _LIFT_TIME * upward + sinking)


@kernel
def gauge_sliding(footing: Footing, calmest: Foot) -> None:
    """The evidence for the finding that the legs disagree with the IMU."""
    speed = min(norm(get(calmest.slip)), _FASTEST_SLIDE)
    footing.sliding += (speed - footing.sliding) * calmest.dt / _SLIDING_MEMORY


@kernel
def discord(footing: Footing, body: Body, calmest: Foot, doubt: float) -> float:
    """Squared. It grows slowly and shrinks fast, so a slip that ends in each step never counts."""
    lasting = get(footing.discord)
    pull = get(calmest.slip) - lasting
    stride = (_DISCORD_PACE + _DISCORD_GROWTH * norm(lasting)) * calmest.dt
    if dot(pull, lasting) < 0.0:
        stride *= _RECONCILING
    lasting = lasting + pull * min(stride / (norm(pull) + 1e-12), 1.0)
    put(footing.discord, lasting)
    flex = body.shake * (_SHAKE_DISCORD * calmest.height) ** 2
    return max(dot(lasting, lasting) - _TOLERATED_DISCORD**2 - flex - doubt, 0.0)
