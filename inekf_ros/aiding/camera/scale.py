"""Whether one camera and an IMU have observed the scale, after a start in motion.

The scale is observable only while the acceleration changes, since a constant one looks like a bias.
Until then it rests on the initialiser's prior for the scene's depth. The filter's variance cannot
show that, because it shrinks from linearising about a noisy trajectory even at a steady speed.
"""

import math

import numpy as np

from inekf_ros.aiding.camera.window import SlidingWindow
from inekf_ros.core.state import State

_MIN_ACCELERATION_CHANGE = 0.15  # m/s²; several times the drift of a MEMS bias over a minute
_MAX_SCALE_SIGMA = 0.04  # relative; with more, the linearisation's error can exceed the variance
_SIGMA_INFLATION = 3.0  # of the scale's, to cover that error
_MAX_NOISE_GROWTH = 1.3  # since the initialisation; a solution in a local minimum fits ever worse
_MIN_CLONES = 4  # to fit a cubic


class ScaleCheck:
    """It begins with an initialisation, at which the estimated noise was ``pixel_noise``."""

    def __init__(self, pixel_noise: float) -> None:
        self.max_pixel_noise = _MAX_NOISE_GROWTH * pixel_noise
        self._acceleration = np.zeros(3)  # its change since then
        self._is_excited = False

    def relative_error(self, state: State, window: SlidingWindow, dt: float) -> float:
        """The standard deviation to add to the scale's, or zero once it has converged.

        Call it once for each keyframe, ``dt`` seconds after the previous one.
        """
        if not window.is_full or window.size < _MIN_CLONES:
            return 1.0
        self._acceleration = self._acceleration + _jerk(state, window) * dt
        self._is_excited |= math.hypot(*self._acceleration) > _MIN_ACCELERATION_CHANGE
        if not self._is_excited:
            return 1.0
        sigma = window.scale_sigma(state)
        return 0.0 if sigma < _MAX_SCALE_SIGMA else min(_SIGMA_INFLATION * sigma, 1.0)


def _jerk(state: State, window: SlidingWindow) -> np.ndarray:
    """From the clones, which share one estimate of tilt and bias, so corrections do not count."""
    t = np.array([clone.stamp_ns - window.clones[0].stamp_ns for clone in window.clones]) * 1e-9
    return 6.0 * np.polyfit(t, window.poses(state)[1], 3)[0]
