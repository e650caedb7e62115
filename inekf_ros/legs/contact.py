"""The probability that a foot is in contact, from its signal, its velocity and its height.

Each piece of evidence multiplies the odds of contact against swing by its likelihood ratio. In both
states a foot may be still or moving: in contact it may slip, and in swing it may hover.
"""

import math

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import components, get
from inekf_ros.legs import motion
from inekf_ros.legs.feet import EFFORT, Foot, Legs

_MAKE, _BREAK = 0.5, 0.2  # probabilities; the gap between them keeps a foothold through noise
_HOVER_PRIOR = (
    0.03  # the share of a swing in which a foot is still; it bounds what stillness proves
)

# The probability that a foot is about as low as the lowest. On stairs, one in contact is not.
_LOW_IN_CONTACT, _LOW_IN_SWING = 0.8, 0.2

# The probabilities that a signal misses a contact, and that it shows one in swing.
_SENSOR_ERRORS = 0.001, 0.05  # flags are often early or late; a force has a tail
_EFFORT_ERRORS = 0.03, 0.2  # a light stance and a fast swing take like torques


@kernel
def weigh_evidence(legs: Legs, foot: Foot, lowest: Foot) -> None:
    slip_prior, still = legs.constants.slip_prior, _still_to_moving(legs, foot)
    in_contact = (1.0 - slip_prior) * still + slip_prior
    in_swing = _HOVER_PRIOR * still + (1.0 - _HOVER_PRIOR)
    odds = in_contact / in_swing * _height_ratio(legs, foot, lowest) * _signal_ratio(legs, foot)
    foot.contact_probability = odds / (1.0 + odds)
    foot.slip_probability = slip_prior / in_contact


@kernel
def decide(legs: Legs) -> None:
    """A body that is not in free fall stands on some foot, unless all the signals deny it.

    Without signals the likeliest foot is then down, so a filter with a wrong velocity recovers.
    """
    all_in_swing, likeliest, may_stand = 1.0, 0.0, False
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.fresh or foot.planted:
            all_in_swing *= 1.0 - foot.contact_probability
            likeliest = max(likeliest, foot.contact_probability)
            may_stand |= foot.pressed or not foot.sensed
    stands = may_stand and not legs.body.in_free_fall and all_in_swing < 1.0
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if not foot.fresh:
            continue
        must_be_down = stands and not foot.sensed and foot.contact_probability == likeliest
        if foot.sensed and not legs.model.detects_slip:  # the paper's filter
            foot.contact_probability = 1.0 * foot.pressed
        elif stands:
            foot.contact_probability = min(foot.contact_probability / (1.0 - all_in_swing), 1.0)
        foot.down = must_be_down or foot.contact_probability > (_BREAK if foot.down else _MAKE)


@kernel
def still_variances(legs: Legs) -> tuple[float, float]:
    """Of the `velocity` of a foot that is still, on a horizontal axis and on the vertical."""
    c, s = legs.constants, legs.statistics
    least = c.least_speed**2 + c.filter_variance * s.velocity_variance
    least += c.white_share * motion.white_variance(legs)
    horizontal, vertical = motion.flex_variances(legs)
    return least + c.flex_share * horizontal, least + c.flex_share * vertical


@kernel
def _still_to_moving(legs: Legs, foot: Foot) -> float:
    """The likelihood ratio of its velocity: a narrow Gaussian against the peak of a wide one."""
    (horizontal, vertical), moving = still_variances(legs), legs.constants.moving_speed**2
    x, y, z = components(get(foot.velocity))
    nis = (x * x + y * y) / horizontal + z * z / vertical
    peaks = (1.0 + moving / horizontal) * math.sqrt(1.0 + moving / vertical)
    return peaks * math.exp(-0.5 * min(nis, 100.0))


@kernel
def _height_ratio(legs: Legs, foot: Foot, lowest: Foot) -> float:
    is_low = 1.0 / (1.0 + ((foot.height - lowest.height) / legs.constants.unevenness) ** 2)
    low, high = _LOW_IN_CONTACT / _LOW_IN_SWING, (1.0 - _LOW_IN_CONTACT) / (1.0 - _LOW_IN_SWING)
    return is_low * low + (1.0 - is_low) * high


@kernel
def _signal_ratio(legs: Legs, foot: Foot) -> float:
    if not foot.sensed:  # then no foot bears a body that falls, has fallen, or is below it
        falls = legs.body.in_free_fall or legs.statistics.has_fallen
        return 0.0 if falls or foot.height > 0.0 else legs.constants.unsensed_odds
    miss, false_alarm = _EFFORT_ERRORS if legs.model.source == EFFORT else _SENSOR_ERRORS
    return (1.0 - miss) / false_alarm if foot.pressed else miss / (1.0 - false_alarm)
