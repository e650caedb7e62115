"""Between rare fixes, a body with no feet is taken to roll along its base's x, as a car does.

That holds until it is seen to move sideways or upward, or until the fixes keep contradicting it.
"""

import numpy as np

from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.core import dense
from inekf_ros.core.dense import DenseMeasurement, error
from inekf_ros.core.layout import VELOCITY

_COASTING_NS = 1_500_000_000
_SKID, _SKID_TIME = 0.5, 1.0  # m/s, lasting so many seconds
_SEEN_SKID = 0.15  # m/s: while fixes come, the test is stricter
_MOST_CONTRADICTIONS = 3


class Rolling(Sensor):
    name = "rolling"
    sees_motion = False
    interval = 0.2

    def __init__(self, gps: Gps) -> None:
        super().__init__(patience=1.0)
        self._gps, self.is_refuted = gps, False

    def apply(self, view: View, reading: None) -> None:
        state, across = view.state, view.R.T[1:]
        coasts = view.stamp_ns - self._gps.last_ns > _COASTING_NS
        N = np.eye(2) * (_SKID if coasts else _SEEN_SKID) ** 2
        seen = DenseMeasurement(-across @ view.velocity, across @ error(state, VELOCITY), N)
        if not is_plausible(surprise(state, seen), seen):
            self.is_refuted = self.gate.miss(view.stamp_ns)
        elif coasts:
            dense.update(state, seen._replace(N=seen.N * _SKID_TIME / self.interval))
            self.correct(state)
        else:
            self.gate.hit()
        self.is_refuted |= self._gps.surprises >= _MOST_CONTRADICTIONS

    def restart(self) -> None:
        super().restart()
        self.is_refuted = False
