"""A camera's mounting is never quite as the config says, nor is its clock the IMU's.

One degree would bend the path by as much, against the legs. So both errors are in the state.
"""

import numpy as np

from inekf_ros.aiding.sensor import View
from inekf_ros.core.augmentation import augment_parameter
from inekf_ros.core.dense import error
from inekf_ros.core.layout import ATTITUDE, Layout
from inekf_ros.core.state import UNUSED, State, vector
from inekf_ros.lie import so3

_TURN_SIGMA, _DELAY_SIGMA = 0.015, 0.01  # rad and s


class Alignment:
    """The rotation error in the camera's axes, and the time offset."""

    def __init__(self, layout: Layout) -> None:
        self._turn, self._delay = layout.add("camera_mounting"), layout.add("camera_delay", 1)

    def pose(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The camera's attitude and place when it took the frame, then their errors' Jacobians."""
        state = view.state
        if state.kinds[self._turn] == UNUSED:
            augment_parameter(state, self._turn, 0.0, _TURN_SIGMA)
            augment_parameter(state, self._delay, 0.0, _DELAY_SIGMA)
        turn, delay = self.estimate(state)
        by_delay = error(state, self._delay)[0]
        R = so3.exp(view.omega * delay) @ view.R @ so3.exp(turn)
        J_R = error(state, ATTITUDE) + R @ error(state, self._turn) + np.outer(view.omega, by_delay)
        later = view._replace(dt=view.dt + delay, position=view.position + view.velocity * delay)
        p, J_p = later.point(np.zeros(3))
        return R, p, J_R, J_p + np.outer(view.velocity, by_delay)

    def estimate(self, state: State) -> tuple[np.ndarray, float]:
        """The turn, and what is to be added to the stamps."""
        return vector(state, self._turn), float(state.values[self._delay])
