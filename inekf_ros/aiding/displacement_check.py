"""Whether a position sensor that is being rejected at least moves as the odometry does.

After a loop closure, or a wrong heading, it does. A sensor that is frozen or erratic does not.
Only distances are compared, so the check holds whatever the rotation between the two frames.
"""

import math

import numpy as np

_NOISE_GATE = 2.5  # times the RMS error of a point; two points' distance is rarely off by more
_ODOMETRY_ERROR = 0.5  # of the distance travelled; generous, since the odometry may be at fault
_MIN_TRAVEL = 2.5  # times the noise gate; by 2, a frozen sensor has failed the check


class DisplacementCheck:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._first: tuple[np.ndarray, ...] | None = None
        self.has_passed = self.has_failed = False  # neither, until the robot has moved

    def add(
        self, in_frame: np.ndarray, in_odom: np.ndarray, robot_odom: np.ndarray, variance: float
    ) -> None:
        """One point in the sensor's reference frame and in odom, with its total variance (m²)."""
        points = in_frame, in_odom, robot_odom
        self._first = self._first or points
        measured, expected, travelled = map(math.dist, points, self._first)
        noise = _NOISE_GATE * math.sqrt(variance)
        if abs(measured - expected) > noise + _ODOMETRY_ERROR * travelled:
            self._first, self.has_passed, self.has_failed = points, False, True
        elif travelled > _MIN_TRAVEL * noise:
            self.has_passed, self.has_failed = True, False
