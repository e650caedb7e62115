"""A camera's mounting is never quite as the config says, nor is its clock the IMU's.

One degree would bend the path by as much, against the legs. So both errors are in the state.
"""

import numpy as np

from inekf_ros.aiding.sensor import View
from inekf_ros.core.observation import define, error
from inekf_ros.core.state import ATTITUDE, FREE, PARAMETER, State
from inekf_ros.lie import so3

_TURN_SIGMA, _DELAY_SIGMA = 0.015, 0.01  # rad and s


class Alignment:
    """One slot holds the turn, in the camera's axes, and the next the delay as its first number."""

    LABELS = "camera_mounting", "camera_delay"

    def __init__(self, first_slot: int) -> None:
        self._turn, self._delay = first_slot, first_slot + 1

    def pose(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The camera's attitude and place when it took the frame, then their errors' Jacobians."""
        state = view.state
        if state.kinds[self._turn] == FREE:
            self._define(state, self._turn, np.full(3, _TURN_SIGMA))
            self._define(state, self._delay, np.array([_DELAY_SIGMA, 0.0, 0.0]))
        turn, delay = self.estimate(state)
        by_delay = error(state, self._delay)[0]
        R = so3.exp(view.omega * delay) @ view.R @ so3.exp(turn)
        J_R = error(state, ATTITUDE) + R @ error(state, self._turn) + np.outer(view.omega, by_delay)
        later = view._replace(dt=view.dt + delay, position=view.position + view.velocity * delay)
        p, J_p = later.point(np.zeros(3))
        return R, p, J_R, J_p + np.outer(view.velocity, by_delay)

    def estimate(self, state: State) -> tuple[np.ndarray, float]:
        """The turn, and what is to be added to the stamps."""
        return state.vectors[self._turn], float(state.vectors[self._delay, 0])

    def _define(self, state: State, slot: int, sigmas: np.ndarray) -> None:
        state.kinds[slot], state.vectors[slot] = PARAMETER, 0.0
        define(state, slot, np.zeros((3, len(state.P))), np.diag(sigmas**2))
