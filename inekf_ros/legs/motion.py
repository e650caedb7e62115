"""How each foot moves in the world according to the IMU, and how much it does so in stance.

A foot in stance seems to move for two reasons. White noise comes from the encoders. Flex is the
rest: links, gears, foot and ground give under load. Both are measured, so no robot needs tuning.
"""

import math

from inekf_ros.core.layout import POSITION, VELOCITY
from inekf_ros.core.state import State, attitude, set_vector, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, components, dot, get, norm, put, skew, vec
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import LONGEST_GAP, Foot, Legs

_LONGEST_SMOOTHING = 0.04  # s, a third of a short stance
_ANISOTROPY = 2.25  # a leg passes on this much more variance across it than on the average axis
_SPIN_SMOOTHING = 0.03  # s; a sole turns more slowly than it slips
_SWING_SPEED = 0.5  # m/s, from which a foot surely steps or rolls
_STEPPING_TIME = 0.2  # s, which carries `stepping` over a phase with all feet down
_LEAST_NOISE = 1e-5  # m, m/s or rad/s; keeps exact simulated data from giving zero
# The lower quartiles of χ², by degrees of freedom.
_QUARTILE_1, _QUARTILE_2, _QUARTILE_3 = 0.1015, 0.5754, 1.2125


@kernel
def imu_pose(legs: Legs, state: State) -> tuple[Mat, Vec]:
    """In the filter's world, at the time when the joints were really read."""
    ahead = legs.errors.lead + state.values[legs.errors.time_offset_block]
    R = attitude(state)
    R = R + skew(get(legs.body.omega) * ahead) @ R
    return R, vector(state, POSITION) + vector(state, VELOCITY) * ahead


@kernel
def track(legs: Legs, foot: Foot, state: State, R: Mat, p: Vec) -> None:
    """Measure the foot's motion since its last reading, and roll a planted point along."""
    frame, smoothing = legs.tree.frames[foot.frame], smoothing_time(legs)
    reach = R @ get(frame.t_imu)
    put(foot.reach, reach)
    foot.height = dot(reach, get(legs.ground_normal))
    if foot.dt > LONGEST_GAP:
        put(foot.velocity, vec(0.0, 0.0, 0.0))
        put(foot.spin, vec(0.0, 0.0, 0.0))
        return
    turned, rolled = shapes.rolling(legs, foot, R @ get(frame.R_imu), vector(state, VELOCITY))
    if foot.planted:
        set_vector(state, foot.point_block, vector(state, foot.point_block) + rolled)
    moved, dt = get(state.origin) + p + reach - get(foot.point_odom) - rolled, interval(legs, foot)
    change = moved - get(foot.moved)
    foot.second_difference = dot(change, change)
    put(foot.moved, moved)
    put(foot.velocity, (get(foot.velocity) * smoothing + moved) / (smoothing + dt))
    put(foot.spin, (get(foot.spin) * _SPIN_SMOOTHING + turned) / (_SPIN_SMOOTHING + dt))
    steps = min(norm(get(foot.velocity) + rolled / dt) / _SWING_SPEED, 1.0) ** 4
    decayed = legs.statistics.stepping * (1.0 - dt / (len(legs.feet) * (_STEPPING_TIME + dt)))
    legs.statistics.stepping = max(steps, decayed, legs.body.least_activity)


@kernel
def record_pose(legs: Legs, foot: Foot, state: State) -> None:
    (R, p), frame = imu_pose(legs, state), legs.tree.frames[foot.frame]
    put(foot.point_odom, get(state.origin) + p + R @ get(frame.t_imu))
    put(foot.R_world, R @ get(frame.R_imu))


@kernel
def interval(legs: Legs, foot: Foot) -> float:
    """Between its last two readings. Those of a burst are further apart than their stamps."""
    return max(foot.dt, legs.body.period, 1e-4)


@kernel
def measure_noise(legs: Legs, foot: Foot) -> None:
    """From a foot in stance, by running lower quartiles, which impacts and slips hardly move."""
    s = legs.statistics
    s.readings += 1
    step = min(max(legs.constants.adaptation * interval(legs, foot), 3.0 / s.readings), 1.0)
    (x, y, z), spin = components(get(foot.velocity)), get(foot.spin)
    white = foot.second_difference / 6.0  # which has six times the variance of the noise
    s.kinematic_noise = _toward_quartile(s.kinematic_noise, white / _QUARTILE_3, step)
    s.horizontal_speed = _toward_quartile(s.horizontal_speed, (x * x + y * y) / _QUARTILE_2, step)
    s.vertical_speed = _toward_quartile(s.vertical_speed, z * z / _QUARTILE_1, step)
    s.spin = _toward_quartile(s.spin, dot(spin, spin) / _QUARTILE_3, step)


@kernel
def smoothing_time(legs: Legs) -> float:
    """Of a foot's `velocity`. Coarse encoders need a longer one."""
    needed = min(legs.statistics.kinematic_noise / legs.constants.noise_speed, _LONGEST_SMOOTHING)
    return max(legs.constants.smoothing, needed)


@kernel
def white_variance(legs: Legs) -> float:
    """What white noise gives a foot's `velocity`, on its noisiest axis."""
    dt = max(legs.body.period, legs.constants.least_interval)
    return _ANISOTROPY * (legs.statistics.kinematic_noise / (smoothing_time(legs) + dt)) ** 2


@kernel
def speed_noise(legs: Legs) -> float:
    """The speed that white noise alone seldom exceeds."""
    return 2.0 * math.sqrt(white_variance(legs))


@kernel
def flex_variances(legs: Legs) -> tuple[float, float]:
    """Of the velocity in stance, horizontal and vertical, less what white noise explains."""
    s, white = legs.statistics, white_variance(legs)
    if not legs.model.adapts_noise:
        return 0.0, 0.0
    return max(s.horizontal_speed**2 - white, 0.0), max(s.vertical_speed**2 - white, 0.0)


@kernel
def _toward_quartile(sigma: float, variance: float, step: float) -> float:
    factor = 1.0 + step / 3.0 if variance > sigma * sigma else 1.0 / (1.0 + step)
    return max(sigma * factor, _LEAST_NOISE)
