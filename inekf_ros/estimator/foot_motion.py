"""The feet's positions and velocities at an estimate's instant, computed only when they are read.

The filter's own kinematics are as old as its slowest stream, so this starts from the joint messages
as they came. It is vectorised NumPy, which adds nothing to the step and nothing to compile.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.kinematics.forward import FIXED, ROOT, SLIDES, TURNS
from inekf_ros.legs.feet import LONGEST_GAP, Legs
from inekf_ros.sync.streams import SIMULTANEOUS_NS

JointMessage = tuple[int, tuple[str, ...], Any, Any, Any]  # the arguments of `add_joints`
KEPT_MESSAGES = 256  # at least; 0.1 s at 2 kHz, in case the IMU is the late stream

_SHORTEST_DIFFERENCE = 0.005  # s between the readings that give a derivative, against noise
_LONGEST_EXTRAPOLATION = 0.05  # s; a swinging leg's acceleration changes within a longer time
_LARGEST_RATE = 1e3  # rad/s; a larger value, or NaN, is no measurement
_LARGEST_EFFORT = 1e5  # N m or N; likewise
_DERIVATIVE_STEP = 1e-7  # s, for the derivative of the forward kinematics


class _Readings(NamedTuple):
    """By joint, with NaN where there is none."""

    age: np.ndarray  # s before the estimate
    position: np.ndarray
    rate: np.ndarray
    effort: np.ndarray


class FootKinematics:
    """The constant part of the legs' `Tree`, arranged to evaluate all frames of a depth at once."""

    def __init__(self, legs: Legs, joint_names: Sequence[str]) -> None:
        frames = legs.tree.frames

        def column(field: str) -> np.ndarray:
            return np.array([getattr(frame, field) for frame in frames])

        self._names, self._largest_q = tuple(joint_names), legs.largest_q
        self._zeros, self._compliance = legs.tree.zeros, legs.tree.compliance
        self._base, self._feet = int(legs.model.base_frame), [int(f.frame) for f in legs.feet]
        self._moving = np.flatnonzero(column("motion") != FIXED)
        self._joint, self._multiplier, self._offset, motion = (
            column(field)[self._moving] for field in ("joint", "multiplier", "offset", "motion")
        )
        self._turns, self._slides = motion == TURNS, motion == SLIDES
        self._T_parent = np.tile(np.eye(4), (len(frames), 1, 1))
        self._T_parent[ROOT + 1 :, :3, :3] = column("R_parent")[ROOT + 1 :]
        self._T_parent[ROOT + 1 :, :3, 3] = column("t_parent")[ROOT + 1 :]
        parents, depths = column("parent"), np.zeros(len(frames), int)
        for index in range(ROOT + 1, len(frames)):
            depths[index] = depths[parents[index]] + 1
        levels = (np.flatnonzero(depths == depth) for depth in range(2, depths.max() + 1))
        self._levels = [(level, parents[level]) for level in levels]

    def at(
        self, messages: Sequence[JointMessage], stamp_ns: int, compliance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and velocities in the base frame, at a stamp on the joints' own clock."""
        if not self._feet:
            return np.zeros((0, 3)), np.zeros((0, 3))
        newest = self._readings(messages, stamp_ns, -SIMULTANEOUS_NS * 1e-9)
        rate, acceleration = self._derivatives(messages, stamp_ns, newest)
        lead = np.minimum(newest.age, _LONGEST_EXTRAPOLATION)
        q = newest.position + (rate + 0.5 * acceleration * lead) * lead - self._zeros
        effort = np.where(abs(newest.effort) < _LARGEST_EFFORT, newest.effort, 0.0)
        q -= (self._compliance + compliance) * effort
        now, later = self._positions(
            np.array([q, q + (rate + acceleration * lead) * _DERIVATIVE_STEP])
        )
        return now, (later - now) / _DERIVATIVE_STEP

    def _derivatives(
        self, messages: Sequence[JointMessage], stamp_ns: int, newest: _Readings
    ) -> tuple[np.ndarray, np.ndarray]:
        """The joints' rates and accelerations at their newest readings.

        The differences span at least the time to extrapolate, which then does not amplify noise.
        """
        span = np.clip(newest.age, _SHORTEST_DIFFERENCE, _LONGEST_EXTRAPOLATION)
        older = self._readings(messages, stamp_ns, newest.age + span)
        rate, dt = newest.rate, older.age - newest.age
        acceleration = (rate - older.rate) / dt
        is_measured = (abs(rate) < _LARGEST_RATE) & ~(abs(older.rate) >= _LARGEST_RATE)
        if not is_measured.all():  # then fit a parabola through three positions
            oldest = self._readings(messages, stamp_ns, older.age + span)
            slope = (newest.position - older.position) / dt
            slope_before = (older.position - oldest.position) / (oldest.age - older.age)
            curvature = _or_zero(2.0 * (slope - slope_before) / (oldest.age - newest.age))
            rate = np.where(is_measured, rate, _or_zero(slope + 0.5 * curvature * dt))
            acceleration = np.where(is_measured, acceleration, curvature)
        return rate, _or_zero(acceleration)

    def _readings(
        self, messages: Sequence[JointMessage], stamp_ns: int, least_age: np.ndarray | float
    ) -> _Readings:
        """For each joint, its last valid reading that has at least this age."""
        found = np.full((4, len(self._names)), np.nan)
        missing = np.zeros(len(self._names)) + least_age >= -LONGEST_GAP  # False for NaN
        least = float(np.fmin.reduce(least_age, axis=None))
        for message in reversed(messages):
            age = (stamp_ns - message[0]) * 1e-9
            if least <= age <= LONGEST_GAP:
                table = self._table(message, age)
                usable = missing & (age >= least_age) & (abs(table[1]) < self._largest_q)
                np.copyto(found, table, where=usable)
                missing ^= usable
                if not missing.any():
                    break
        return _Readings(*found)

    def _table(self, message: JointMessage, age: float) -> np.ndarray:
        """The rows of `_Readings` from one message."""
        _, names, *columns = message
        table = np.full((4, len(names) + 1), np.nan)
        table[0] = age
        for row, values in zip(table[1:], columns, strict=True):
            if len(values) == len(names):
                row[:-1] = values
        if names == self._names:
            return table[:, :-1]
        index = {name: k for k, name in enumerate(names)}
        return table[:, [index.get(name, -1) for name in self._names]]

    def _positions(self, q: np.ndarray) -> np.ndarray:
        """As `forward.place`, for q[instant, joint]. Returns [instant, foot, 3] in the base."""
        position = self._multiplier * q[:, self._joint] + self._offset
        angle, motion = position * self._turns, np.zeros((*position.shape, 4, 4))
        motion[..., 0, 0] = motion[..., 1, 1] = np.cos(angle)
        motion[..., 1, 0] = np.sin(angle)
        motion[..., 0, 1] = -motion[..., 1, 0]
        motion[..., 2, 2] = motion[..., 3, 3] = 1.0
        motion[..., 2, 3] = position * self._slides
        T = np.array([self._T_parent] * len(q))
        T[:, self._moving] = self._T_parent[self._moving] @ motion
        for level, parents in self._levels:
            T[:, level] = T[:, parents] @ T[:, level]
        base, feet = T[:, self._base], T[:, self._feet]
        return (feet[..., :3, 3] - base[:, None, :3, 3]) @ base[:, :3, :3]


def _or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), 0.0, values)
