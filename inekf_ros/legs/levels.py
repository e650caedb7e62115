"""Learns what a foot's sensor reads in swing and in stance, whatever its unit, sign or offset.

The teacher is how the feet move against each other, which holds even where the filter is wrong.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.legs.feet import Foot

_SWING_MEMORY, _STANCE_MEMORY = 0.5, 1.0  # s; so the levels follow an offset that wanders
_LEAST_TIME = 0.08  # s
_LEAST_CONTRAST = 3.0  # between the levels, in mean deviations of the swing's


@kernel
def learn_swing(foot: Foot) -> None:
    error = foot.signal - foot.swing_level
    weight = foot.dt / (foot.swing_time + foot.dt)
    foot.swing_level += weight * error
    foot.swing_scatter += weight * (abs(error) * (1.0 - weight) - foot.swing_scatter)
    foot.swing_time = min(foot.swing_time + foot.dt, _SWING_MEMORY)


@kernel
def learn_stance(foot: Foot) -> None:
    foot.stance_level += (foot.signal - foot.stance_level) * foot.dt / (foot.stance_time + foot.dt)
    foot.stance_time = min(foot.stance_time + foot.dt, _STANCE_MEMORY)


@kernel
def known(foot: Foot) -> bool:
    contrast = abs(foot.stance_level - foot.swing_level)
    seen = min(foot.swing_time, foot.stance_time) > _LEAST_TIME
    return seen and contrast > _LEAST_CONTRAST * foot.swing_scatter + 1e-9


@kernel
def load(foot: Foot) -> float:
    """0 in swing and 1 in a usual stance; 0 as well until the levels are known."""
    if not known(foot):
        return 0.0
    return (foot.signal - foot.swing_level) / (foot.stance_level - foot.swing_level)
