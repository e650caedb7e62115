"""Learns what a foot's sensor reads in swing and in stance, whatever its unit, sign or offset.

The kinematics are the teacher: a foot that moves fast is in the air.
"""

from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import get, norm
from inekf_ros.legs.feet import Foot

_SWINGING, _STANDING = 0.3, 0.15  # m/s
_SWING_MEMORY, _STANCE_MEMORY = 0.5, 1.0  # s; so the levels follow an offset that wanders
_LEAST_TIME = 0.05  # s
_LEAST_CONTRAST = 3.0  # between the levels, in mean deviations of the swing's


@kernel
def learn(foot: Foot, lowest: bool, dt: float) -> None:
    speed = norm(get(foot.slip))
    if speed > _SWINGING and not lowest:
        error = foot.signal - foot.swing_level
        weight = dt / (foot.swing_time + dt)
        foot.swing_level += weight * error
        foot.swing_scatter += weight * (abs(error) * (1.0 - weight) - foot.swing_scatter)
        foot.swing_time = min(foot.swing_time + dt, _SWING_MEMORY)
    elif speed < _STANDING and foot.down:
        foot.stance_level += (foot.signal - foot.stance_level) * dt / (foot.stance_time + dt)
        foot.stance_time = min(foot.stance_time + dt, _STANCE_MEMORY)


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
