"""Compares the gyroscope's turn about the vertical with the turn that the planted feet show.

Feet scrub, so a small difference is normal. A two-sided CUSUM test (Page, 1954) sums what exceeds
that, and so finds a short large error as well as a long small one.
"""

import math

from inekf_ros.core.layout import GYROSCOPE_BIAS
from inekf_ros.core.state import State, attitude, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Vec, components, cross, dot, get, norm, put, vec
from inekf_ros.legs import shapes
from inekf_ros.legs.feet import WHEEL, Legs
from inekf_ros.monitor import residuals
from inekf_ros.monitor.residuals import Residual, toward

_SLIDING = 0.25  # m/s beyond what all feet show; a faster foot says nothing of the turn
_SHIFTING = 0.04  # m/s, likewise for their mean, which a turn does not move and a slip does
_AVERAGING = 0.5  # s, applied twice; feet twist in each step
_LEAST_COVERAGE = 0.25  # of the time in which the feet show the turn; less is mostly noise

# The scrub that is allowed (rad/s), and the sum beyond it that is a fault (rad). Each grows by a
# multiple of the residual's scatter.
_POINT_LIMITS = 0.005, 0.03
_SOLE_LIMITS = 0.025, 0.08  # a single sole twists more than a pair of feet
_SCATTER_GAINS = 0.8, 5.0
_NOISE_GAIN = 1.5  # s: times the scatter, the sum that noise alone gives
_LARGE = 0.15  # rad; no slip turns the feet this far
_NOISE_RISE = 2.0  # s

# The regression of the residual on the rate of turn.
_TURN_SMOOTHING = 0.5  # s
_REGRESSION_AVERAGING = 10.0  # s: a turn and the walk before it
_LEAST_TURNING = 0.002  # (rad/s)²: a variance of the rate of turn that shows a scale error
_SCALE_ERROR = 0.05  # a gyroscope's own is smaller
_FALSE_TURN = 0.85  # of the turn; if the feet show hardly any of it, the cause is a bias
_EXPLAINED = 0.95  # of the residual's variance; feet that twist in turns explain less


class HeadingTest(Record):
    # Since the last check, while the feet showed the turn.
    turn: float  # rad, by the gyroscope
    time: float  # s
    coverage: float  # the mean share of that time

    excess: float  # rad: the CUSUM, with the residual's sign
    difference: float  # rad: the whole residual since the CUSUM left zero
    peak: float  # rad: the most by which it has exceeded its own noise; the heading may keep that
    noise: float  # rad/s: the scatter before the latest event
    has_failed: bool

    # Of the rate and the residual, both without the estimated bias.
    smoothed: Vec
    average: Vec
    moments: Vec  # the rate's variance, the residual's, and their covariance
    is_scaled: bool


@kernel
def add_feet(test: HeadingTest, yaw: Residual, legs: Legs) -> None:
    """How far the planted feet seem to have turned about the vertical, by least squares."""
    if legs.model.foot_shape == WHEEL:  # they skid in a turn, by an unknown amount
        return
    count, dt, spin, moment, spread = 0, 0.0, 0.0, 0.0, 0.0
    reaches = moves = velocities = vec(0.0, 0.0, 0.0)
    s = legs.statistics
    usual = s.horizontal_speed + norm(get(s.persistent_residual))
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.planted and foot.fresh and norm(get(foot.velocity)) < _SLIDING + usual:
            (x, y, _), moved = components(get(foot.reach)), get(foot.moved)
            count, dt, spin = count + 1, foot.dt, spin + components(get(foot.spin))[2]
            reaches, moves = reaches + vec(x, y, 0.0), moves + moved
            velocities = velocities + get(foot.velocity)
            moment += components(cross(vec(x, y, 0.0), moved))[2]
            spread += x * x + y * y
    if count and shapes.holds_attitude(legs.model):
        angle = spin * dt / count
    elif count > 1 and norm(velocities) / count < _SHIFTING + 2.0 * usual:
        moment -= components(cross(reaches, moves))[2] / count
        angle = moment / (spread - dot(reaches, reaches) / count + 1e-4)
    else:
        return
    yaw.total[2] += angle / max(test.coverage, _LEAST_COVERAGE)
    test.turn += components(get(legs.body.omega))[2] * dt / max(test.coverage, _LEAST_COVERAGE)
    test.time += dt


@kernel
def follow(test: HeadingTest, yaw: Residual, state: State, age: float, dt: float) -> None:
    bias = components(attitude(state) @ vector(state, GYROSCOPE_BIAS))[2] * test.time
    bias /= max(test.coverage, _LEAST_COVERAGE)
    sample = vec(test.turn + bias, yaw.total[2] + bias, 0.0) / dt
    test.coverage += (test.time - test.coverage * dt) / (min(age, _AVERAGING) + dt)
    test.turn = test.time = 0.0
    smoothed = toward(get(test.smoothed), sample, _TURN_SMOOTHING, dt)
    average = toward(get(test.average), smoothed, min(age, _REGRESSION_AVERAGING), dt)
    x, y, _ = components(smoothed - average)
    moments = toward(get(test.moments), vec(x * x, y * y, x * y), _REGRESSION_AVERAGING, dt)
    put(test.smoothed, smoothed)
    put(test.average, average)
    put(test.moments, moments)
    residuals.follow(yaw, _AVERAGING, age, dt)
    if age < _NOISE_RISE:
        test.noise = math.sqrt(yaw.variance)


@kernel
def fails(test: HeadingTest, yaw: Residual, legs: Legs, dt: float) -> bool:
    """From when the CUSUM passes its threshold until the residual's mean is allowed again."""
    allowed, threshold = _SOLE_LIMITS if shapes.holds_attitude(legs.model) else _POINT_LIMITS
    scatter, angle = math.sqrt(yaw.variance), yaw.smoothed[2] * dt
    allowed += _SCATTER_GAINS[0] * scatter
    size = abs(test.excess + angle) - allowed * dt
    test.excess = math.copysign(max(size, 0.0), test.excess + angle)
    test.difference = test.difference + angle if size > 0.0 else 0.0
    test.noise = min(test.noise + (scatter - test.noise) * dt / _NOISE_RISE, scatter)
    test.peak = max(test.peak, size - _NOISE_GAIN * test.noise)
    # A large event widens its own scatter, so it is held against the scatter before it.
    limit = min(_SCATTER_GAINS[1] * scatter, _LARGE + _SCATTER_GAINS[1] * test.noise)
    if size > threshold + limit:
        test.has_failed = True
    elif abs(yaw.average[2]) < allowed:
        test.has_failed = False
    return test.has_failed


@kernel
def unexplained(test: HeadingTest) -> float:
    """The difference of the headings that neither scrub nor noise accounts for (rad)."""
    return max(abs(test.difference) - 2.0 * _NOISE_GAIN * test.noise, test.peak)


@kernel
def is_scaled(test: HeadingTest, yaw: Residual) -> bool:
    """Whether the gyroscope turns by a steady factor more or less than the feet do."""
    rate, residual, both = components(get(test.moments))
    if rate > _LEAST_TURNING:
        is_sure = test.is_scaled or both * both > rate * max(_EXPLAINED * residual, yaw.variance)
        test.is_scaled = is_sure and _SCALE_ERROR * rate < abs(both) and both < _FALSE_TURN * rate
    return test.is_scaled
