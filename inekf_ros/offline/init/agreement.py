"""How well the legs agree with the IMU, if the robot is put together in a certain way.

Together they give each foot's velocity in the world, but for a polynomial in each window that takes
up the start's velocity, gravity and the biases. Where all is right, planted feet stand still. The
cost is small for a still foot and levels off for a swinging one, so it needs no contact sensor.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.offline.init.anatomy import LegModel, joints_between, rest_pose
from inekf_ros.offline.init.windows import MOST_OFFSET, STEP, Windows, exp, hat
from inekf_ros.sim.chain import Chain, TipPose
from inekf_ros.sim.curves import rotate, unrotate

_STILL, _SWINGING = 0.01, 0.3  # m/s
_LEVER = 0.2  # m/s that count as much as 1 rad/s of a sole's turning
_DEGREE = 2
# So many rad beyond a joint's limits, and of the base's tilt, are free. Each further one costs 1.
_BEYOND_LIMITS, _TILT = 0.1, 0.6
_LEAST_GAIN, _UNANIMITY = 0.012, 0.7
_MOST_ITERATIONS, _SETTLED, _DAMPING = 12, 0.004, 30.0
# A fit's unknowns: their columns, and how far each may be expected to move in one iteration.
_COLUMNS = {"R": [0, 1, 2], "xyz": [3, 4, 5], "offset": [6]}
_SCALES = np.array([0.5, 0.5, 0.5, 0.1, 0.1, 0.1, 0.03])


@dataclass(frozen=True, eq=False)
class Setup:
    """One way in which the robot may be put together."""

    names: tuple[str, ...]  # of the joints, in the order of the message's values
    flipped: frozenset[str]
    frame: str  # the link that carries the IMU
    R: np.ndarray  # of the IMU in that link
    xyz: np.ndarray
    offset: float  # s, to add to the joints' stamps
    radius: float  # of the feet

    def moved(self, step: np.ndarray) -> "Setup":
        offset = float(np.clip(self.offset + step[6], -MOST_OFFSET, MOST_OFFSET))
        return replace(self, R=exp(step[:3]) @ self.R, xyz=self.xyz + step[3:6], offset=offset)


class Feet(NamedTuple):
    """By window, time and foot, in the IMU's link or in the world."""

    p: np.ndarray
    spin: np.ndarray  # rad/s
    axle: np.ndarray  # of the ankle's last joint


@dataclass(frozen=True, eq=False)
class Fit:
    setup: Setup
    costs: np.ndarray  # by window
    speeds: np.ndarray  # m/s, by window, time and foot
    spins: np.ndarray  # rad/s about the axes that a sole would hold

    @cached_property
    def cost(self) -> float:
        return float(self.costs.mean())

    @cached_property
    def planted(self) -> np.ndarray:
        """By window, time and foot."""
        return self.speeds <= self._usual_slip

    @cached_property
    def swinging(self) -> np.ndarray:
        return self.speeds > 2.5 * self._usual_slip

    @property
    def _usual_slip(self) -> np.ndarray:
        stillest = self.speeds.min(axis=2, keepdims=True)
        return np.maximum(2 * np.median(stillest, axis=1, keepdims=True), 4 * _STILL)

    def beats(self, other: "Fit", margin: float = _LEAST_GAIN) -> bool:
        """By that margin, and in nearly every window that tells them apart."""
        gains = other.costs - self.costs
        return bool(gains.mean() > max(margin, _UNANIMITY * np.abs(gains).mean()))


@dataclass(eq=False)
class Agreement:
    windows: Windows
    positions: np.ndarray  # by window, time and the message's values
    model: Model
    base: str
    legs: Sequence[LegModel]
    foot_offset: tuple[float, ...]

    def __post_init__(self) -> None:
        self._known: dict[tuple, Feet] = {}
        self.upright = cache(self._upright)
        self._powers = np.vander(np.linspace(-1, 1, self.positions.shape[1]), _DEGREE + 1)
        self._ankles = np.array([len(leg.ankle) for leg in self.legs])[:, None]

    def fit(self, setup: Setup, free: Collection[str] = ()) -> Fit:
        """Of ``R``, ``xyz`` and ``offset``, those that are ``free`` are found by Gauss-Newton."""
        columns = [column for name in free for column in _COLUMNS[name]]
        feet = self._feet(setup)
        errors, heights = self._errors(setup, feet)
        weights = np.exp((heights.min(axis=2, keepdims=True) - heights) / 0.02)[None]
        for still in _STILL * np.array([8, 4, 2, 1]):  # from the lowest feet to the stillest
            weights = _weights(self._squares(errors, weights), still)
        for _ in range(_MOST_ITERATIONS if columns else 0):
            step = self._step(setup, feet, columns, errors, weights)
            # Reweighting takes short steps, so go on for as long as the cost falls.
            start, cost = setup, np.inf
            for length in (1, 2, 4, 8):
                further = start.moved(length * step)
                its_errors = self._errors(further, feet)[0]
                if (its_cost := _costs(self._squares(its_errors, weights)).mean()) >= cost:
                    break
                setup, errors, cost = further, its_errors, its_cost
            weights = _weights(self._squares(errors, weights), _STILL)
            if np.abs(step / _SCALES).max() < _SETTLED / length:
                break
        squares = self._squares(errors, weights)
        costs = _costs(squares)
        costs = (costs[0] + costs[1] * (self._ankles.T > 0)).mean(axis=(1, 2))
        speeds, spins = np.sqrt(squares)
        return Fit(setup, costs + self._contortion(setup), speeds, spins / _LEVER)

    def rolled(self, fit: Fit) -> Fit:
        """With the radius that the planted feet's rolling shows.

        Noise in how they turn would shrink a plain fit. That of the next step is independent, so
        it serves as an instrument.
        """
        setup, feet = fit.setup, self._feet(fit.setup)
        errors = self._errors(setup, feet)[0]
        slopes = self._errors(replace(setup, radius=setup.radius + 1), feet)[0] - errors
        for _ in range(3):
            weights = _weights(fit.speeds**2, 2 * _STILL)
            error, slope = (self._unexplained(x, weights)[0] for x in (errors, slopes))
            lagged = np.minimum(weights[:, 1:], weights[:, :-1])[..., None] * slope[:, :-1]
            change = -np.sum(lagged * error[:, 1:]) / (np.sum(lagged * slope[:, 1:]) + _DAMPING)
            fit = self.fit(replace(setup, radius=setup.radius + float(change)))
        return fit

    def joints(self, setup: Setup) -> list[str]:
        """Those between the IMU and the feet."""
        paths = (joints_between(self.model, setup.frame, leg.foot) for leg in self.legs)
        return list(dict.fromkeys(name for path in paths for name in path))

    def pose(self, setup: Setup, start: str, end: str) -> TipPose:
        """Of the foot point of the link ``end``, by window and time."""
        names = joints_between(self.model, start, end)
        model, T_link_foot = self.model.flipped(setup.flipped), transform(self.foot_offset)
        q = self.positions[..., [setup.names.index(name) for name in names]]
        pose = Chain(model, start, end, T_link_foot, names).pose(np.concatenate(q))
        return TipPose(*(x.reshape(*q.shape[:2], *x.shape[1:]) for x in pose))

    def up(self, setup: Setup, link: str) -> np.ndarray:
        """In that link, by window and time."""
        up = rotate(setup.R, unrotate(self.windows.motion(setup.offset).R, self.windows.up))
        return unrotate(self.pose(setup, setup.frame, link).R, up)

    def _upright(self, link: str) -> np.ndarray:
        """The base's z in that link."""
        return rest_pose(self.model, link, self.base).R[0, :, 2]

    def _feet(self, setup: Setup) -> Feet:
        each = [self._foot(setup, leg) for leg in self.legs]
        return Feet(*(np.stack(part, axis=2) for part in zip(*each, strict=True)))

    def _foot(self, setup: Setup, leg: LegModel) -> Feet:
        names = joints_between(self.model, setup.frame, leg.foot)
        key = (setup.frame, leg.foot, *map(setup.names.index, names), setup.flipped & {*names})
        if key not in self._known:
            R, p, _, _ = self.pose(setup, setup.frame, leg.foot)
            self._known[key] = Feet(p, _spin(R), R @ leg.ankle[-1:].sum(axis=0))
        return self._known[key]

    def _errors(self, setup: Setup, feet: Feet) -> tuple[np.ndarray, np.ndarray]:
        """The feet's velocities, stacked on how the soles turn. Also their heights."""
        imu, up = self.windows.motion(setup.offset), self.windows.up[:, None]
        R_link_world = setup.R @ imu.R.swapaxes(-1, -2)
        reach = (feet.p - setup.xyz) @ R_link_world
        spin = feet.spin @ R_link_world + _spin(imu.R)[:, :, None]
        velocity = np.gradient(reach + imu.p[:, :, None], STEP, axis=1)
        velocity -= spin @ (setup.radius * hat(self.windows.up))
        if (self._ankles == 1).any():  # such a foot is free to roll about its length
            line = np.cross(feet.axle @ R_link_world, up) * (self._ankles == 1)
            spin -= line * np.sum(line * spin, axis=-1, keepdims=True)
        return np.stack([velocity, _LEVER * spin * (self._ankles > 0)]), np.sum(reach * up, -1)

    def _squares(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        left = self._unexplained(errors, weights[0])
        return np.einsum("...i,...i->...", left, left)

    def _unexplained(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Without the polynomial that best explains the weighted velocities."""
        powers = self._powers
        normal = (powers.T * weights.sum(axis=2)[:, None]) @ powers + 1e-9 * np.eye(_DEGREE + 1)
        pull = powers.T @ (weights[:, :, None] @ errors[0])[:, :, 0]
        trend = powers @ np.linalg.solve(normal, pull)
        return np.stack([errors[0] - trend[:, :, None], errors[1]])

    def _step(
        self, setup: Setup, feet: Feet, columns: list[int], errors: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        nudges = np.diag(1e-3 * _SCALES)[columns]
        slopes = [1e3 * (self._errors(setup.moved(nudge), feet)[0] - errors) for nudge in nudges]
        table = np.stack([self._unexplained(x, weights[0]) for x in (*slopes, errors)])
        table = (table * np.sqrt(weights)[..., None]).reshape(len(table), -1)
        J, residuals, step = table[:-1], table[-1], np.zeros(len(_SCALES))
        step[columns] = -np.linalg.solve(J @ J.T + _DAMPING * np.eye(len(J)), J @ residuals)
        return step * _SCALES

    def _contortion(self, setup: Setup) -> np.ndarray:
        """By window. It decides where too little moves."""
        cosines = self.windows.up_in_imu @ setup.R.T @ self.upright(setup.frame)
        tilts = np.arccos(np.clip(cosines, -1, 1))
        excess = np.zeros(len(self.positions))
        for name in self.joints(setup):
            joint, sign = self.model.joints[name], -1 if name in setup.flipped else 1
            if joint.type != "continuous" and joint.lower < joint.upper:
                q = sign * self.positions[..., setup.names.index(name)]
                beyond = np.abs(q - np.clip(q, joint.lower, joint.upper))
                excess += np.clip(beyond - _BEYOND_LIMITS, 0, 0.3).mean(axis=1)
        return excess / len(self.legs) + np.maximum(tilts - _TILT, 0)


def _costs(squares: np.ndarray) -> np.ndarray:
    return np.log((squares + _STILL**2) / (squares + _SWINGING**2))


def _weights(squares: np.ndarray, still: float) -> np.ndarray:
    """The cost's slope, which reweights a least-squares problem."""
    return 1 / (squares + still**2) - 1 / (squares + _SWINGING**2)


def _spin(R: np.ndarray) -> np.ndarray:
    """In the axes that ``R`` maps to, by window and time."""
    turning = np.gradient(R, STEP, axis=1) @ R.swapaxes(-1, -2)
    return (turning[..., [2, 0, 1], [1, 2, 0]] - turning[..., [1, 2, 0], [2, 0, 1]]) / 2
