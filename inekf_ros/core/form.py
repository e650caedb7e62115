"""The form of the filter: its definition of the error, and whether it is world- or robot-centric.

Linearised about the same estimate, every error gives the same linear system in other coordinates.
So all forms store the state and P in right-invariant coordinates. They differ only in how a
correction is applied (correction.py), in Li's Jacobian (imitation.py), and in the coordinates that
they report (belief.py).
"""

import numpy as np

from inekf_ros.config.schema import FilterConfig
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat

# The definitions of the error, in terms of the world-centric state X.
RIGHT = 0  # the truth is exp(ξ) X
LEFT = 1  # the truth is X exp(ξ)
QUATERNION = 2  # the truth is R exp(δθ), and each vector plus its own error (eq. 21)
ROBOT_QUATERNION = 3  # the same for the parts of X⁻¹

_ERRORS = {
    "world": {"right": RIGHT, "left": LEFT, "quaternion": QUATERNION},
    "robot": {"right": LEFT, "left": RIGHT, "quaternion": ROBOT_QUATERNION},  # eq. 42
}


class Form(Record):
    error: int
    robot_centric: bool
    # The error in which a right-invariant observation is applied, and a left-invariant one.
    error_for_right: int
    error_for_left: int

    # The IJ-IEKF (imitation.py).
    imitation_range: float  # rad; zero for the plain filter
    seed: int
    J_inverse: Mat  # the inverse Jacobian of the latest draw


def new_form(config: FilterConfig) -> Form:
    error = _ERRORS[config.centric][config.error]
    switches = config.switch_errors and error in (RIGHT, LEFT)  # section 10.1
    return Form.new(
        error=error,
        robot_centric=config.centric == "robot",
        error_for_right=RIGHT if switches else error,
        error_for_left=LEFT if switches else error,
        imitation_range=config.imitation_range,
        seed=config.seed,
        J_inverse=np.eye(3),
    )
