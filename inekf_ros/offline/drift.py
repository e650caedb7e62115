"""The drift of a run without ground truth, from what the user declares of it."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.estimator.estimate import Estimates
from inekf_ros.lie.quaternions import roll_pitch_yaw
from inekf_ros.offline.trajectory import Trajectory

_PATH_STEP_NS = 500_000_000  # about a stride, so that the body's sway does not count as path
_SHORTEST_PATH = 1.0  # m; a percentage of less says nothing


class Declared(NamedTuple):
    loop: bool = False  # the run ends where it began
    level: bool = False  # the floor is level


NOTHING_DECLARED = Declared()


class FloorLevel:
    """Follows z in odom of the planted soles, which a change of posture does not move."""

    def __init__(self) -> None:
        self._first: float | None = None
        self.rise: float | None = None  # m from the first contact to the last

    def add(self, estimates: Estimates) -> None:
        levels = (estimates.position[:, 2] - estimates.height)[estimates.contacts.any(axis=1)]
        if len(levels):
            self._first = float(levels[0]) if self._first is None else self._first
            self.rise = float(levels[-1]) - self._first


def drift(
    declared: Declared, poses: Trajectory, floor: FloorLevel, is_whole_run: bool
) -> dict[str, Any]:
    """The figures of one segment. A loop has them only if that segment is the whole run."""
    steps = np.unique((poses.stamp_ns - poses.stamp_ns[0]) // _PATH_STEP_NS, return_index=True)[1]
    path = float(np.linalg.norm(np.diff(poses.position[[*steps, -1]], axis=0), axis=1).sum())
    x, y, z = (poses.position[-1] - poses.position[0]).tolist()
    rise = z if floor.rise is None else floor.rise
    per_metre = 100 / path if path >= _SHORTEST_PATH else math.nan
    figures: dict[str, Any] = {"path_m": path}
    if declared.loop:
        first, last = roll_pitch_yaw(poses.quat_xyzw[[0, -1]])[:, 2]
        gap, yaw = math.hypot(x, y, rise), math.degrees(math.remainder(last - first, math.tau))
        loop = {"loop_m": gap, "loop_percent": gap * per_metre, "loop_yaw_deg": yaw}
        figures |= loop if is_whole_run else dict.fromkeys(loop, math.nan)
    if declared.level:
        figures |= {"level_m": rise, "level_percent": rise * per_metre}
    return {key: value if math.isfinite(value) else None for key, value in figures.items()}


def drift_rows(figures: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a value for each figure, for the terminal and the report."""
    for name, label, sign in (("loop", "Gap in the loop", ""), ("level", "Height drift", "+")):
        metres, percent = figures.get(f"{name}_m"), figures.get(f"{name}_percent")
        if metres is not None:
            share = "" if percent is None else f" ({percent:{sign}.2f}%)"
            yield label, f"{metres:{sign}.4f} m{share}"
        elif f"{name}_m" in figures:
            yield label, "unknown, because odom restarted"
    if (yaw := figures.get("loop_yaw_deg")) is not None:
        yield "Last heading minus the first", f"{yaw:+.2f} deg"
