"""What all aiding sensors have in common."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.aiding.gate import Gate
from inekf_ros.core import dense
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import error, ordinary_error
from inekf_ros.core.layout import ATTITUDE, POSITION, VELOCITY
from inekf_ros.core.state import State, vector
from inekf_ros.kernels.small import skew

ANY_SPEED, ANY_TILT = 10.0, 0.1  # m/s, rad


class View(NamedTuple):
    """The sensor at the stamp of a measurement, as the filter has it."""

    state: State
    stamp_ns: int
    dt: float  # from the state's time to that stamp, so at most zero
    R: np.ndarray  # of the sensor in the world
    position: np.ndarray
    velocity: np.ndarray  # in the world
    omega: np.ndarray  # likewise
    has_footing: bool  # a foot is down
    is_adrift: bool  # none is, and for longer than a jump nothing has held the estimate

    def point(self, in_sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a point is in the world, and the Jacobian of that place's ordinary error."""
        state, point = self.state, self.position + self.R @ in_sensor
        lever = point - vector(state, POSITION) - self.dt * vector(state, VELOCITY)
        J = ordinary_error(state, POSITION) + self.dt * ordinary_error(state, VELOCITY)
        return point, J - skew(lever) @ error(state, ATTITUDE)

    def loosen(self) -> None:
        """Where only the IMU carried the estimate astray, its velocity and tilt are wrong too."""
        if self.is_adrift:
            loosen(self.state, 1.0)


def loosen(state: State, share: float) -> None:
    """Allow a ``share`` of the speed and the tilt that a vehicle may have unnoticed."""
    dense.inflate(
        state, error(state, VELOCITY), np.diag([1.0, 1.0, 0.01]) * (share * ANY_SPEED) ** 2
    )
    turning = error(state, ATTITUDE) - skew(vector(state, POSITION)) @ error(state, POSITION)
    dense.inflate(state, turning[:2], np.eye(2) * (share * ANY_TILT) ** 2)


class Sensor:
    """Its attributes are saved and restored with the filter, each by a shallow copy."""

    name: str  # of its config group
    read: Callable[..., Any]
    advice: str  # for when much of it is rejected
    topic_key = "topic"
    # Why most of its messages give no reading, unless its own `faults` say that.
    unusable: str | None = "gives no numbers, or marks them all as not measured"
    is_absolute = True  # its corrections move the map, and not the robot in odom
    sees_motion = True
    resting_speed = 0.5  # m/s, below which its silence means that the body stays at rest
    is_tracking = False  # it holds the estimate as a foot would
    is_searching = False  # it soon will, and must not be told meanwhile that the body goes nowhere
    interval = 0.02  # s; it is used at most once in each
    oldest = 0.15  # s by which the state may be carried back to a measurement

    def __init__(self, patience: float) -> None:
        self.gate = Gate(patience)

    def receive(self, stamp_ns: int, values: tuple[Any, ...]) -> Any:
        """The reading in the arguments of its `add_` call, or None. This is not rewound."""
        return self.read(*values)

    def wants(self, stamp_ns: int, reading: Any) -> bool:
        return True

    def apply(self, view: View, reading: Any) -> None:
        raise NotImplementedError

    def restart(self) -> None:
        """The state has started anew, with all its slots free."""
        self.gate.restart()

    def parts(self) -> list[object]:
        """The objects that change as measurements are applied."""
        return [self, self.gate]

    def figures(self) -> dict[str, float]:
        """Its own, beside the counts that all sensors have."""
        return {}

    def faults(self) -> Iterable[tuple[str, str]]:
        """Likewise: codes and messages."""
        return ()

    def correct(self, state: State) -> None:
        self.gate.hit()
        apply_correction(state)
