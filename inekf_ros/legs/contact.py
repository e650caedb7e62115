"""Whether a foot is down: by its sensor where there is one to go by, else by how it moves."""

import math

from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, components, eye, get, norm, trace, vec, whitener
from inekf_ros.kinematics import forward
from inekf_ros.legs import levels
from inekf_ros.legs.feet import EFFORT, FLAG, SPRING, Foot, FootParameters, Legs, LegStatistics

_MAKE, _BREAK = 0.3, 0.2  # of a usual stance's load, where the config has no thresholds
_SILENCE, _MISSED_SAMPLES = 0.1, 5.0  # s and periods, after which a sensor is not gone by
_STUCK = 2.0  # s of steps that a sensor may sleep through
_SLOW = 0.2  # m/s
_CLEARANCE = 0.01  # m
_DAMPING = 1e-3  # a straight leg says nothing of the force along it


@kernel
def sense(foot: Foot, model: FootParameters, signal: float, stamp_ns: int) -> None:
    """Take a reading of the sensor through the hysteresis."""
    dt = (stamp_ns - foot.signal_ns) * 1e-9
    if dt < 2.0:
        foot.signal_period += 0.1 * (dt - foot.signal_period)
    foot.signal, foot.signal_ns = signal, stamp_ns
    foot.lowest_signal = min(foot.lowest_signal, signal)
    foot.top_signal = max(foot.top_signal, signal)
    if model.thresholds_given:
        value, make, break_ = signal, model.make, model.break_
    elif levels.known(foot):
        value, make, break_ = levels.load(foot), _MAKE, _BREAK
    else:
        return
    if value < break_ if foot.pressed else value > make:
        foot.pressed, foot.stuck = not foot.pressed, 0.0
        foot.ever_pressed = True
        foot.lifted |= not foot.pressed


@kernel
def decide(legs: Legs, foot: Foot, R_world_imu: Mat, lowest: Foot, stamp_ns: int) -> None:
    model = legs.model
    if model.source == SPRING:
        sense(foot, model, abs(legs.joints.positions[foot.spring]), stamp_ns)
    elif model.source == EFFORT:
        force = _ground_force(legs, foot, R_world_imu)
        if math.isfinite(force):
            sense(foot, model, force, stamp_ns)
    is_alive = (stamp_ns - foot.signal_ns) * 1e-9 < max(
        _SILENCE, _MISSED_SAMPLES * foot.signal_period
    )
    dead = model.detects_slip and foot.stuck > _STUCK
    foot.sensed = is_alive and not dead and (model.thresholds_given or levels.known(foot))
    if foot.sensed:
        foot.down = foot.pressed
    else:
        # The lowest foot always counts, so that a filter with a wrong speed finds its way back.
        slow = norm(get(foot.slip)) < _SLOW + legs.statistics.speed_noise
        is_below = not legs.body.in_free_fall and foot.height < 0.0
        foot.down = is_below and (foot.height <= lowest.height or slow)
    if is_alive and foot.dt < _SILENCE and model.source != FLAG:
        _learn_levels(legs, foot, lowest)


@kernel
def _learn_levels(legs: Legs, foot: Foot, lowest: Foot) -> None:
    """While a foot swings past the lowest, that one and those that keep with it bear the weight."""
    if _swings(legs.statistics, foot, lowest):
        levels.learn_swing(foot)
    elif norm(get(foot.slip) - get(lowest.slip)) < 0.5 * _SLOW + legs.statistics.speed_noise:
        is_loaded = foot.pressed
        for i in range(len(legs.feet)):
            is_loaded = is_loaded or _swings(legs.statistics, legs.feet[i], lowest)
        if is_loaded:
            levels.learn_stance(foot)


@kernel
def _swings(statistics: LegStatistics, foot: Foot, lowest: Foot) -> bool:
    if foot.height <= lowest.height + _CLEARANCE:
        return False
    return norm(get(foot.slip) - get(lowest.slip)) > _SLOW + 1.5 * statistics.speed_noise


@kernel
def _ground_force(legs: Legs, foot: Foot, R_world_imu: Mat) -> float:
    """The upward part of the f that best explains τ = -Jᵀ f, over the leg's own joints."""
    linear, _ = forward.differentiate(legs.tree, foot.frame)
    J_tau = vec(0.0, 0.0, 0.0)
    for j in range(len(legs.joints.positions)):
        if legs.in_waist[j]:
            blocks.fill(linear[j], 0.0)
        elif norm(get(linear[j])) > 0.0:
            J_tau = J_tau + get(linear[j]) * legs.joints.efforts[j]
    J_J = blocks.sum_outer(linear, linear)
    L_inverse = whitener(J_J + eye(_DAMPING * trace(J_J)))
    return -components(R_world_imu @ (L_inverse.T @ (L_inverse @ J_tau)))[2]
