"""Turns each foot's contact signal into a load, and into `pressed` or not.

Without thresholds in the config, a foot learns its signal's level in swing and in stance, so units,
signs and wandering offsets do not matter. It learns from how the feet move against each other,
which holds even where the filter is wrong. A force from efforts is a share of the robot's weight.
"""

import math

from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, dot, eye, get, norm, trace, vec, whitener
from inekf_ros.kinematics import forward
from inekf_ros.legs.feet import EFFORT, FLAG, FORCE, SPRING, Foot, Legs
from inekf_ros.legs.motion import speed_noise

_MAKE, _BREAK = 0.33, 0.22  # of a usual stance's load, where the config has no thresholds
_TIMEOUT = 0.1  # s after which a signal is stale ...
_MISSED_SAMPLES = 5.0  # ... or so many of its periods, if that is longer
_STUCK = 0.7  # s of swing without a change, after which a signal is ignored: several steps
_UNSHAKEN = 0.002  # activity; steps on the ground shake the body far more
_HANGING = 0.1  # s of swing that do not, after which the legs are taken to move in the air

_SWING_AVERAGING = 0.5  # s; the levels follow an offset that wanders
_STANCE_AVERAGING = 1.0  # s
_WEIGHT_AVERAGING = 2.0  # s: several strides
_LEAST_TIME = 0.08  # s of each state, before the levels are used: about one short step
_LEAST_CONTRAST = 3.0  # between the levels, in mean deviations of the swing's
_LOADED = 0.7  # of the level while standing; a lower signal is left out of that mean
_SWING_SPEED = 0.2  # m/s against the lowest foot, beyond the noise
_CLEARANCE = 0.01  # m above it
_DAMPING = 1e-3  # of the pseudo-inverse; a straight leg says nothing of the force along it


@kernel
def sense(legs: Legs, foot: Foot, signal: float, stamp_ns: int) -> None:
    """Take a reading of the signal through the hysteresis."""
    model, dt = legs.model, (stamp_ns - foot.signal_ns) * 1e-9
    if dt < 2.0:
        foot.signal_period += 0.1 * (dt - foot.signal_period)
    foot.signal, foot.signal_ns = signal, stamp_ns
    foot.lowest_signal = min(foot.lowest_signal, signal)
    foot.top_signal = max(foot.top_signal, signal)
    if model.thresholds_given:
        value, make, break_ = signal, model.make, model.break_
    elif has_levels(legs, foot):
        value, make, break_ = load(legs, foot), _MAKE, _BREAK
    else:
        return
    if value < break_ if foot.pressed else value > make:
        foot.pressed, foot.stuck = not foot.pressed, 0.0
        foot.ever_pressed = True
        foot.lifted |= not foot.pressed and model.source != EFFORT  # efforts dip in mid-stance


@kernel
def follow(legs: Legs, foot: Foot, lowest: Foot, R_world_imu: Mat, stamp_ns: int) -> None:
    """At a reading of the foot's joints: take a signal that comes from them, and learn levels."""
    model = legs.model
    if model.source == SPRING:
        sense(legs, foot, abs(legs.joints.positions[foot.spring]), stamp_ns)
    elif model.source == EFFORT:
        force = _ground_force(legs, foot, R_world_imu)
        if math.isfinite(force):
            sense(legs, foot, force, stamp_ns)
    has_signal = is_current(foot, stamp_ns)
    if has_signal and foot.dt < _TIMEOUT:
        swings, is_loaded = _swings(legs, foot, lowest), False
        for i in range(len(legs.feet)):
            is_loaded |= legs.feet[i].pressed
        is_idle = not is_loaded and legs.body.activity < _UNSHAKEN
        foot.idle_swing = foot.idle_swing + foot.dt * swings if is_idle else 0.0
        # Legs that move in the air, or in a fall, say nothing against a signal.
        still = (
            _SWING_SPEED + speed_noise(legs) + 3.0 * math.sqrt(legs.statistics.velocity_variance)
        )
        stands = lowest.height < 0.0 and not legs.statistics.has_fallen
        walks = stands and not is_idle and norm(get(lowest.velocity)) < still
        foot.stuck += foot.dt * (swings and walks)
        if model.source == EFFORT:
            _learn_weight(legs, foot.dt / len(legs.feet))
        elif model.source != FLAG:
            _learn_levels(legs, foot, lowest, swings)
            if model.source == FORCE and not (model.thresholds_given or has_levels(legs, foot)):
                _learn_from_standing(legs, foot)
    is_understood = model.thresholds_given or has_levels(legs, foot)
    hangs = foot.idle_swing > _HANGING  # so a signal that shows no load is right
    foot.sensed = has_signal and (hangs or (is_understood and not is_stuck(legs, foot)))


@kernel
def is_current(foot: Foot, now_ns: int) -> bool:
    return (now_ns - foot.signal_ns) * 1e-9 < max(_TIMEOUT, _MISSED_SAMPLES * foot.signal_period)


@kernel
def is_stuck(legs: Legs, foot: Foot) -> bool:
    return legs.model.detects_slip and foot.stuck > _STUCK


@kernel
def has_levels(legs: Legs, foot: Foot) -> bool:
    if legs.model.source == EFFORT:
        return abs(legs.statistics.weight) > 1e-9
    contrast = abs(foot.stance_level - foot.swing_level)
    has_both = min(foot.swing_time, foot.stance_time) > _LEAST_TIME
    return has_both and contrast > _LEAST_CONTRAST * foot.swing_scatter + 1e-9


@kernel
def load(legs: Legs, foot: Foot) -> float:
    """0 in swing and 1 in a usual stance; 0 as well until the levels are known."""
    if not has_levels(legs, foot):
        return 0.0
    if legs.model.source == EFFORT:  # in a usual gait, half of the feet bear the weight
        return foot.signal * max(0.5 * len(legs.feet), 1.0) / legs.statistics.weight
    return (foot.signal - foot.swing_level) / (foot.stance_level - foot.swing_level)


@kernel
def _learn_weight(legs: Legs, dt: float) -> None:
    """It is kept while no foot is pressed, so that a robot that hangs is not taken to stand."""
    statistics, total, is_loaded = legs.statistics, 0.0, False
    for i in range(len(legs.feet)):
        total += legs.feet[i].signal
        is_loaded |= legs.feet[i].pressed
    if is_loaded or statistics.weight_time < _WEIGHT_AVERAGING:
        statistics.weight += (total - statistics.weight) * dt / (statistics.weight_time + dt)
        statistics.weight_time = min(statistics.weight_time + dt, _WEIGHT_AVERAGING)


@kernel
def _learn_levels(legs: Legs, foot: Foot, lowest: Foot, swings: bool) -> None:
    """While a foot swings past the lowest, that one and those that keep with it bear the weight."""
    is_trusted = has_levels(legs, foot) and foot.stuck < _STUCK
    if is_trusted and swings == foot.pressed:  # it slips under load, or hangs still
        return
    if swings:
        error, weight = foot.signal - foot.swing_level, foot.dt / (foot.swing_time + foot.dt)
        foot.swing_level += weight * error
        foot.swing_scatter += weight * (abs(error) * (1.0 - weight) - foot.swing_scatter)
        foot.swing_time = min(foot.swing_time + foot.dt, _SWING_AVERAGING)
    elif _speed_against(foot, lowest) < 0.5 * _SWING_SPEED + speed_noise(legs):
        is_loaded = foot.pressed
        for i in range(len(legs.feet)):
            is_loaded = is_loaded or _swings(legs, legs.feet[i], lowest)
        if is_loaded:
            weight = foot.dt / (foot.stance_time + foot.dt)
            foot.stance_level += weight * (foot.signal - foot.stance_level)
            foot.stance_time = min(foot.stance_time + foot.dt, _STANCE_AVERAGING)


@kernel
def _learn_from_standing(legs: Legs, foot: Foot) -> None:
    """Before the first step: if all forces fall to near zero, the robot has left the ground."""
    if foot.signal > _LOADED * foot.standing_level or foot.standing_time < _LEAST_TIME:
        weight = foot.dt / (foot.standing_time + foot.dt)
        error = foot.signal - foot.standing_level
        foot.standing_level += weight * error
        foot.standing_scatter += weight * (abs(error) * (1.0 - weight) - foot.standing_scatter)
        foot.standing_time = min(foot.standing_time + foot.dt, _STANCE_AVERAGING)
    is_unloaded = True
    for i in range(len(legs.feet)):
        other = legs.feet[i]
        is_steady = other.standing_level > _LEAST_CONTRAST * other.standing_scatter
        is_known = is_steady and other.standing_time > _SWING_AVERAGING
        is_unloaded &= is_known and abs(other.signal) < _MAKE * other.standing_level
    for i in range(len(legs.feet) * is_unloaded):
        other = legs.feet[i]
        other.stance_level, other.swing_level = other.standing_level, 0.0
        other.swing_scatter, other.stance_time = 0.0, 2.0 * _LEAST_TIME
        other.swing_time = 2.0 * _LEAST_TIME


@kernel
def _swings(legs: Legs, foot: Foot, lowest: Foot) -> bool:
    if foot.height <= lowest.height + _CLEARANCE:
        return False
    return _speed_against(foot, lowest) > _SWING_SPEED + 1.5 * speed_noise(legs)


@kernel
def _speed_against(foot: Foot, other: Foot) -> float:
    return norm(get(foot.velocity) - get(other.velocity))


@kernel
def _ground_force(legs: Legs, foot: Foot, R_world_imu: Mat) -> float:
    """The normal part of the f that best explains τ = -Jᵀ f, over the leg's own joints."""
    linear, _ = forward.differentiate(legs.tree, foot.frame)
    J_tau = vec(0.0, 0.0, 0.0)
    for j in range(len(legs.q)):
        if legs.in_waist[j]:
            blocks.fill(linear[j], 0.0)
        elif dot(get(linear[j]), get(linear[j])) > 0.0:
            J_tau = J_tau + get(linear[j]) * legs.joints.efforts[j]
    J_J = blocks.sum_outer(linear, linear)
    L_inverse = whitener(J_J + eye(_DAMPING * trace(J_J)))
    return -dot(get(legs.ground_normal), R_world_imu @ (L_inverse.T @ (L_inverse @ J_tau)))
