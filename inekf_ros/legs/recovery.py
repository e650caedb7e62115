"""Recovers a filter that is sure of a wrong velocity, and so takes every foot to be slipping.

A slip ends within each step. A velocity that even the slowest foot shows without a break, in one
direction, is the filter's own error, so the variance of the velocity is inflated by it.
"""

from inekf_ros.core.covariance import inflate, marginal
from inekf_ros.core.layout import ACCELEROMETER_BIAS, VELOCITY
from inekf_ros.core.state import State, attitude
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, dot, eye, get, norm, outer, put, trace, vec
from inekf_ros.legs import motion
from inekf_ros.legs.feet import Foot, Legs

# The persistent residual grows slowly and shrinks fast, so a slip in each step never counts.
# Its growth is in m/s², plus a multiple of itself in 1/s. It shrinks so many times as fast.
_PERSISTENT = 0.04, 6.0, 10.0  # 1 m/s is reached in about a second
_RECENT = 0.8, 25.0, 1.0  # a running median, which reaches 1 m/s in 0.15 s
_TOLERATED = 0.02  # m/s; a soft floor gives this much
_RECOVERY_TIME = 0.5  # s in which the filter is to correct its error
_FLEXING = 0.022  # m/s of a foot in stance, as on a real quadruped

_LONGEST_INTERVAL = 0.025  # s for which one reading counts, even after a gap
_FASTEST_SLIDE = 0.5  # m/s; caps the share of one event in `slowest_speed`
_SLIDE_AVERAGING = 5.0  # s; many steps, since that mean is the evidence for a finding


@kernel
def follow(legs: Legs, state: State, slowest: Foot) -> None:
    s, velocity, dt = legs.statistics, get(slowest.velocity), min(slowest.dt, _LONGEST_INTERVAL)
    s.slowest_speed += (
        (min(norm(velocity), _FASTEST_SLIDE) - s.slowest_speed) * dt / _SLIDE_AVERAGING
    )
    put(s.recent_residual, _toward(get(s.recent_residual), velocity, _RECENT, dt))
    residual = _toward(get(s.persistent_residual), velocity, _PERSISTENT, dt)
    put(s.persistent_residual, residual)

    excess = dot(residual, residual) - _TOLERATED**2 - 3.0 * s.velocity_variance
    if excess > 0.0:
        variance = excess * dt / _RECOVERY_TIME
        inflate(state, VELOCITY, eye(variance))
        # The likely cause. But a horizontal bias would hide a tilt, which is the likelier cause
        # during a fault, and on legs that do not flex.
        if trace(marginal(state, ACCELEROMETER_BIAS)) > 0.0:
            up = attitude(state).T @ vec(0.0, 0.0, 1.0)
            share = min(motion.flex_variances(legs)[0] / _FLEXING**2, 1.0) ** 2
            share *= not s.is_degraded
            axes = outer(up, up) * (1.0 - share) + eye(share)
            inflate(state, ACCELEROMETER_BIAS, axes * (variance / _RECOVERY_TIME**2))


@kernel
def _toward(residual: Vec, velocity: Vec, rates: tuple[float, float, float], dt: float) -> Vec:
    difference, step = velocity - residual, (rates[0] + rates[1] * norm(residual)) * dt
    if dot(difference, residual) < 0.0:
        step *= rates[2]
    return residual + difference * min(step / (norm(difference) + 1e-12), 1.0)
