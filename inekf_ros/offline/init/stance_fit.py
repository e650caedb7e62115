"""Measure how well the legs agree with the IMU, under one hypothesis about the robot.

Within a window, the integrated IMU and a leg's kinematics give that foot's velocity in the world,
up to a polynomial that absorbs the initial velocity, gravity and the biases. Under the right
hypothesis, stance feet have zero velocity. The robust cost saturates for a swinging foot, so no
contact sensor is needed.
"""

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from inekf_ros.kinematics.poses import Poses, chain_poses
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.lie.arrays import exp, rotate, unrotate
from inekf_ros.offline.init.urdf_legs import LegModel, joints_between
from inekf_ros.offline.init.windows import MAX_OFFSET, STEP, Windows

# The robust cost of a foot's speed is logarithmic between these two, and flat outside them.
STANCE_SPEED = 0.01  # m/s; the noise of a stance foot
SWING_SPEED = 0.3  # m/s; a faster foot is in swing
_SOLE_LEVER_ARM = 0.2  # m; converts a sole's angular velocity to a speed of equal cost
_UNEVENNESS = 0.01  # m by which the wheels' centres may be off one plane
_TREND_DEGREE = 2  # of the polynomial: initial velocity, gravity error and gyroscope bias

# The posture penalty is 1 for each radian beyond these.
_LIMIT_MARGIN = 0.1  # rad beyond a joint's limits, which URDFs give only roughly
_MAX_BASE_TILT = 0.6  # rad

# One fit beats another if it lowers the mean cost, and does so consistently.
_MIN_GAIN = 0.012  # in mean cost
_MIN_CONSISTENCY = 0.7  # mean gain over mean absolute gain, across the windows

# Damped Gauss-Newton.
_MAX_ITERATIONS = 12
_COLUMNS = {"R": [0, 1, 2], "xyz": [3, 4, 5], "offset": [6]}  # of each unknown in a step
_SCALES = np.array([0.5, 0.5, 0.5, 0.1, 0.1, 0.1, 0.03])  # rad, m and s; a typical first step
_CONVERGED_STEP = 0.004  # in units of `_SCALES`
_DAMPING = 30.0  # keeps an unobservable unknown where it is


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One hypothesis about the joints' order and signs, the IMU's extrinsics and the timing."""

    names: tuple[str, ...]  # of the joints, in the order of the message's values
    flipped: frozenset[str]
    frame: str  # the link that carries the IMU
    R: np.ndarray  # the IMU's orientation in that link
    xyz: np.ndarray  # m, its position in that link
    offset: float  # s, to add to the joints' stamps
    radius: float  # m, of the feet

    def stepped(self, step: np.ndarray) -> "Hypothesis":
        offset = float(np.clip(self.offset + step[6], -MAX_OFFSET, MAX_OFFSET))
        return replace(self, R=exp(step[:3]) @ self.R, xyz=self.xyz + step[3:6], offset=offset)


class FootSamples(NamedTuple):
    """The feet's kinematics in the IMU's link, indexed by window, time and foot."""

    p: np.ndarray
    omega: np.ndarray  # rad/s, the angular velocity
    ankle_axis: np.ndarray  # the axis of the ankle's last joint, or a wheel's axle


@dataclass(frozen=True, eq=False)
class StanceFit:
    hypothesis: Hypothesis
    costs: np.ndarray  # by window
    speeds: np.ndarray  # m/s, by window, time and foot
    angular_speeds: np.ndarray  # rad/s, about the axes that the ground constrains

    @cached_property
    def cost(self) -> float:
        return float(self.costs.mean())

    @cached_property
    def in_stance(self) -> np.ndarray:
        """Whether each foot is in stance, by window, time and foot."""
        return self.speeds <= self._stance_speed_limit

    @cached_property
    def in_swing(self) -> np.ndarray:
        return self.speeds > 2.5 * self._stance_speed_limit

    @property
    def _stance_speed_limit(self) -> np.ndarray:
        slowest = self.speeds.min(axis=2, keepdims=True)
        return np.maximum(2 * np.median(slowest, axis=1, keepdims=True), 4 * STANCE_SPEED)

    def beats(self, other: "StanceFit", margin: float = _MIN_GAIN) -> bool:
        """Whether the mean cost is lower by ``margin``, and consistently so across windows."""
        gains = other.costs - self.costs
        return bool(gains.mean() > max(margin, _MIN_CONSISTENCY * np.abs(gains).mean()))


@dataclass(eq=False)
class StanceProblem:
    windows: Windows
    positions: np.ndarray  # by window, time and the message's values
    model: Model
    base: str
    legs: Sequence[LegModel]
    foot_offset: tuple[float, ...]

    def __post_init__(self) -> None:
        self._foot_cache: dict[tuple, FootSamples] = {}
        self.upright, self.rigid_body = cache(self._upright), cache(self._rigid_body)
        self._excess = cache(self._beyond_limits)
        self._joints_between = cache(partial(joints_between, self.model))
        self._powers = np.vander(np.linspace(-1, 1, self.positions.shape[1]), _TREND_DEGREE + 1)
        self._ankles = np.array([len(leg.ankle) for leg in self.legs])[:, None]

    def with_windows(self, windows: Windows) -> "StanceProblem":
        """A copy with other IMU readings, which shares the legs' kinematics."""
        other = copy(self)
        other.windows = windows
        return other

    def fit(self, hypothesis: Hypothesis, free: Collection[str] = ()) -> StanceFit:
        """Evaluate a hypothesis. Gauss-Newton first refines the unknowns named in ``free``.

        Those can be ``R``, ``xyz`` and ``offset``.
        """
        columns = [column for name in free for column in _COLUMNS[name]]
        feet = self._feet(hypothesis)
        errors, heights = self._errors(hypothesis, feet)
        weights = np.exp((heights.min(axis=2, keepdims=True) - heights) / 0.02)[None]
        # Start with the lowest feet as stance feet, and anneal towards the slowest ones.
        for stance_speed in STANCE_SPEED * np.array([8, 4, 2, 1]):
            weights = _weights(self._squares(errors, weights), stance_speed)
        for _ in range(_MAX_ITERATIONS if columns else 0):
            step = self._step(hypothesis, feet, columns, errors, weights)
            # Reweighted least squares takes short steps, so double the step while the cost falls.
            start, cost = hypothesis, np.inf
            for length in (1, 2, 4, 8):
                candidate = start.stepped(length * step)
                candidate_errors = self._errors(candidate, feet)[0]
                if (
                    candidate_cost := _costs(self._squares(candidate_errors, weights)).mean()
                ) >= cost:
                    break
                hypothesis, errors, cost = candidate, candidate_errors, candidate_cost
            weights = _weights(self._squares(errors, weights), STANCE_SPEED)
            if np.abs(step / _SCALES).max() < _CONVERGED_STEP / length:
                break
        squares = self._squares(errors, weights)
        costs = _costs(squares)
        costs = (costs[0] + costs[1] * (self._ankles.T > 0)).mean(axis=(1, 2))
        speeds, angular_speeds = np.sqrt(squares)
        return StanceFit(
            hypothesis,
            costs + self._posture_penalty(hypothesis),
            speeds,
            angular_speeds / _SOLE_LEVER_ARM,
        )

    def with_fitted_radius(self, fit: StanceFit) -> StanceFit:
        """The fit with the foot radius estimated from how the stance feet roll.

        Noise in the feet's angular velocity would bias a plain regression towards zero. The noise
        of the neighbouring time step is independent, so that step serves as an instrumental
        variable.
        """
        hypothesis, feet = fit.hypothesis, self._feet(fit.hypothesis)
        errors = self._errors(hypothesis, feet)[0]
        slopes = self._errors(replace(hypothesis, radius=hypothesis.radius + 1), feet)[0] - errors
        for _ in range(3):
            weights = _weights(fit.speeds**2, 2 * STANCE_SPEED)
            error, slope = (self._detrended(x, weights)[0] for x in (errors, slopes))
            lagged = np.minimum(weights[:, 1:], weights[:, :-1])[..., None] * slope[:, :-1]
            change = -np.sum(lagged * error[:, 1:]) / (np.sum(lagged * slope[:, 1:]) + _DAMPING)
            fit = self.fit(replace(hypothesis, radius=hypothesis.radius + float(change)))
        return fit

    def foot_velocities(self, hypothesis: Hypothesis) -> np.ndarray:
        """Of the contact points, by window, time and foot, with the integrated IMU's drift."""
        return self._errors(hypothesis, self._feet(hypothesis))[0][0]

    def joints(self, hypothesis: Hypothesis) -> list[str]:
        """The joints between the IMU and the feet."""
        paths = (self._joints_between(hypothesis.frame, leg.foot) for leg in self.legs)
        return list(dict.fromkeys(name for path in paths for name in path))

    def pose(self, hypothesis: Hypothesis, start: str, end: str) -> Poses:
        """The pose in ``start`` of the foot point in the link ``end``, by window and time."""
        names = self._joints_between(start, end)
        model, T_link_foot = self.model.flipped(hypothesis.flipped), transform(self.foot_offset)
        q = self.positions[..., [hypothesis.names.index(name) for name in names]]
        poses = chain_poses(model, start, end, T_link_foot, names, np.concatenate(q))
        return Poses(*(x.reshape(*q.shape[:2], *x.shape[1:]) for x in poses))

    def up(self, hypothesis: Hypothesis, link: str) -> np.ndarray:
        """The upward direction in ``link``, by window and time."""
        up = rotate(
            hypothesis.R, unrotate(self.windows.motion(hypothesis.offset).R, self.windows.up)
        )
        return unrotate(self.pose(hypothesis, hypothesis.frame, link).R, up)

    def _upright(self, link: str) -> np.ndarray:
        """The base's z axis in ``link``, with all joints at zero."""
        return self.model.rest_pose(link, self.base)[:3, 2]

    def _rigid_body(self, link: str) -> tuple[list[str], np.ndarray]:
        """The links that are rigidly attached to ``link``, and their poses in it."""
        links = self.model.rigid_body(link)
        return links, np.array([self.model.rest_pose(link, other) for other in links])

    def _feet(self, hypothesis: Hypothesis) -> FootSamples:
        each = [self._foot(hypothesis, leg) for leg in self.legs]
        return FootSamples(*(np.stack(part, axis=2) for part in zip(*each, strict=True)))

    def _foot(self, hypothesis: Hypothesis, leg: LegModel) -> FootSamples:
        names = self._joints_between(hypothesis.frame, leg.foot)
        key = (
            hypothesis.frame,
            leg.foot,
            *map(hypothesis.names.index, names),
            hypothesis.flipped & {*names},
        )
        if key not in self._foot_cache:
            R, p, _, J_angular, _ = self.pose(hypothesis, hypothesis.frame, leg.foot)
            # From the joints' rates, because a wheel turns too far in a step to difference R.
            q = self.positions[..., [*map(hypothesis.names.index, names)]]
            omega = rotate(J_angular, np.gradient(q, STEP, axis=1))
            axis = J_angular[..., -1] if leg.wheel else R @ leg.ankle[-1:].sum(axis=0)
            self._foot_cache[key] = FootSamples(p, omega, axis)
        return self._foot_cache[key]

    def _errors(self, hypothesis: Hypothesis, feet: FootSamples) -> tuple[np.ndarray, np.ndarray]:
        """The feet's linear velocities stacked on their angular ones, and the feet's heights."""
        imu, up = self.windows.motion(hypothesis.offset), self.windows.up[:, None]
        R_link_world = hypothesis.R @ imu.R.swapaxes(-1, -2)
        lever_arm = (feet.p - hypothesis.xyz) @ R_link_world
        turning = imu.omega[:, :, None]
        omega = feet.omega @ R_link_world + turning
        velocity = np.gradient(lever_arm + imu.p[:, :, None], STEP, axis=1)
        if self.legs[0].wheel:
            axles = feet.ankle_axis @ R_link_world
            velocity -= hypothesis.radius * np.cross(omega, _toward_centres(lever_arm, axles, up))
            velocity -= _skid(velocity, axles, np.cross(turning, lever_arm))
        elif hypothesis.radius:
            velocity -= hypothesis.radius * np.cross(omega, up)
        if (self._ankles == 1).any():  # a line foot is free to roll about its length
            line = np.cross(feet.ankle_axis @ R_link_world, up) * (self._ankles == 1)
            omega -= line * np.sum(line * omega, axis=-1, keepdims=True)
        return np.stack([velocity, _SOLE_LEVER_ARM * omega * (self._ankles > 0)]), np.sum(
            lever_arm * up, -1
        )

    def _squares(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        left = self._detrended(errors, weights[0])
        return np.einsum("...i,...i->...", left, left)

    def _detrended(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The errors minus the polynomial trend that best fits the weighted velocities."""
        powers = self._powers
        normal = (powers.T * weights.sum(axis=2)[:, None]) @ powers + 1e-9 * np.eye(
            _TREND_DEGREE + 1
        )
        right_side = powers.T @ (weights[:, :, None] @ errors[0])[:, :, 0]
        trend = powers @ np.linalg.solve(normal, right_side)
        return np.stack([errors[0] - trend[:, :, None], errors[1]])

    def _step(
        self,
        hypothesis: Hypothesis,
        feet: FootSamples,
        columns: list[int],
        errors: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        perturbations = np.diag(1e-3 * _SCALES)[columns]
        slopes = [
            1e3 * (self._errors(hypothesis.stepped(perturbation), feet)[0] - errors)
            for perturbation in perturbations
        ]
        table = np.stack([self._detrended(x, weights[0]) for x in (*slopes, errors)])
        table = (table * np.sqrt(weights)[..., None]).reshape(len(table), -1)
        J, residuals, step = table[:-1], table[-1], np.zeros(len(_SCALES))
        step[columns] = -np.linalg.solve(J @ J.T + _DAMPING * np.eye(len(J)), J @ residuals)
        return step * _SCALES

    def _posture_penalty(self, hypothesis: Hypothesis) -> np.ndarray:
        """A penalty per window for joints beyond their limits, and for a strongly tilted base.

        It decides between hypotheses when the robot moves too little.
        """
        cosines = self.windows.up_in_imu @ hypothesis.R.T @ self.upright(hypothesis.frame)
        tilts = np.arccos(np.clip(cosines, -1, 1))
        excess = sum(
            self._excess(name, hypothesis.names.index(name), name in hypothesis.flipped)
            for name in self.joints(hypothesis)
        )
        return excess / len(self.legs) + np.maximum(tilts - _MAX_BASE_TILT, 0)

    def _beyond_limits(self, name: str, column: int, is_flipped: bool) -> np.ndarray:
        joint, q = self.model.joints[name], self.positions[..., column] * (-1 if is_flipped else 1)
        if joint.type == "continuous" or not joint.lower < joint.upper:
            return np.zeros(len(q))
        beyond = np.abs(q - np.clip(q, joint.lower, joint.upper))
        return np.clip(beyond - _LIMIT_MARGIN, 0, 0.3).mean(axis=1)


def _costs(squares: np.ndarray) -> np.ndarray:
    return np.log((squares + STANCE_SPEED**2) / (squares + SWING_SPEED**2))


def _weights(squares: np.ndarray, stance_speed: float) -> np.ndarray:
    """The derivative of the cost, which is the weight in reweighted least squares."""
    return 1 / (squares + stance_speed**2) - 1 / (squares + SWING_SPEED**2)


def _toward_centres(centres: np.ndarray, axles: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The direction from each wheel's contact point to its centre.

    Slopes and accelerations tilt ``up`` against the ground's normal, so the normal is that of the
    plane through the centres. ``up`` decides only what two wheels leave open.
    """
    spread = centres - centres.mean(axis=2, keepdims=True)
    scatter = spread.swapaxes(-1, -2) @ spread + _UNEVENNESS**2 * np.eye(3)
    normal = np.median(up @ np.linalg.inv(scatter[:, ::5]), axis=1, keepdims=True)
    part = normal - axles * np.sum(normal * axles, axis=-1, keepdims=True)
    return part / (np.linalg.norm(part, axis=-1, keepdims=True) + 1e-12)


def _skid(velocity: np.ndarray, axles: np.ndarray, by_turning: np.ndarray) -> np.ndarray:
    """How wheels slide apart along their axles, as far as the body's turning explains it."""
    apart, most = (
        np.sum((v - v.mean(axis=2, keepdims=True)) * axles, axis=-1, keepdims=True)
        for v in (velocity, by_turning)
    )
    return axles * np.clip(apart, np.minimum(most, 0), np.maximum(most, 0))
