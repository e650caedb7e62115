"""Whether a foot is down."""

from inekf_ros.kernels.jit import kernel
from inekf_ros.legs.feet import Foot, FootModel


@kernel
def sense(foot: Foot, model: FootModel, signal: float, stamp_ns: int) -> None:
    foot.signal_ns = stamp_ns
    if signal > model.make:
        foot.down = True
    elif signal < model.break_:
        foot.down = False
        foot.lifted = True
