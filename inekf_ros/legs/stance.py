"""One reading of the legs: planted feet correct the filter, and feet enter and leave it."""

from inekf_ros.core import slots
from inekf_ros.core.correction import apply_correction, observe
from inekf_ros.core.state import POSITION, State, attitude, vector
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import eye, get, put
from inekf_ros.legs import kinematics
from inekf_ros.legs.feet import Foot, Legs

_LONGEST_UNSEEN_NS = 300_000_000  # in a longer time, a foot could take a step unnoticed


@kernel
def observe_legs(legs: Legs, state: State, stamp_ns: int) -> None:
    kinematics.place(legs.tree, legs.q)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.planted and (foot.lifted or stamp_ns - foot.measured_ns > _LONGEST_UNSEEN_NS):
            lift(foot, state)
        if foot.planted and foot.fresh:
            _hold(legs, foot, state, (stamp_ns - foot.measured_ns) * 1e-9)
    apply_correction(state)
    for i in range(len(legs.feet)):
        foot = legs.feet[i]
        if foot.fresh:
            if foot.down and not foot.planted:
                _plant(legs, foot, state)
            foot.measured_ns = stamp_ns
            foot.lifted = False


@kernel
def lift(foot: Foot, state: State) -> None:
    foot.planted = False
    slots.remove(state, foot.slot)


@kernel
def _locate(legs: Legs, foot: Foot, state: State) -> None:
    R = attitude(state)
    linear, _ = kinematics.differentiate(legs.tree, foot.frame)
    put(foot.reach_world, R @ get(legs.tree.frames[foot.frame].t_imu))
    N = R @ blocks.sum_outer(linear, linear) @ R.T * legs.model.encoder_variance  # eq. 20
    put(foot.reach_noise, N)


@kernel
def _hold(legs: Legs, foot: Foot, state: State, dt: float) -> None:
    _locate(legs, foot, state)
    blocks.add_to_diagonal(state.P, foot.slot, eye(legs.model.slip_noise * dt))
    z = get(foot.reach_world) - (vector(state, foot.slot) - vector(state, POSITION))
    observe(state, foot.slot, POSITION, z, get(foot.reach_noise))


@kernel
def _plant(legs: Legs, foot: Foot, state: State) -> None:
    _locate(legs, foot, state)
    foot.planted = True
    point_world = vector(state, POSITION) + get(foot.reach_world)
    slots.add_point(state, foot.slot, point_world, get(foot.reach_noise))
