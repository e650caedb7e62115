"""A frame with z up whose place and heading are estimated: the Earth's, or that of a known map.

The heading is held as u = (cos, sin). Every measurement is linear in u, so there is no guess to
linearise about, and the first motion aligns the frame from any heading. After each update,
the filter is told that |u| = 1.
"""

import math

import numpy as np

from inekf_ros.aiding.gate import is_plausible
from inekf_ros.core import dense
from inekf_ros.core.correction import apply_left_correction
from inekf_ros.core.dense import (
    GATE_INFLATION,
    DenseMeasurement,
    covariance,
    error,
    innovation,
    ordinary_error,
)
from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import PARAMETER, State, set_vector, vector
from inekf_ros.kernels.small import skew

_UNKNOWN = 100.0  # variance of u: on the circle, next to flat
_FURTHEST_FROM_ANCHOR = 5.0  # m


class LevelFrame:
    """One slot holds u. The other holds where in the world the frame's point ``anchor`` is."""

    def __init__(self, point_block: int, heading_block: int) -> None:
        self._point, self.heading_slot = point_block, heading_block
        self._u = slice(heading_block, heading_block + 2)
        self._anchor = np.zeros(3)
        self.restart()

    def restart(self) -> None:
        self.has_heading = self.is_pinned = False
        self.compass_barred_until_ns = -math.inf

    def forget_heading(self, state: State) -> None:
        if not self.has_heading:
            set_vector(state, self.heading_slot, np.array([1.0, 0.0, 0.0]))
        self.has_heading = True
        unknown = np.diag([_UNKNOWN, _UNKNOWN, 0.0])
        dense.augment(state, self.heading_slot, PARAMETER, 0.0 * error(state, ATTITUDE), unknown)

    def pin(
        self, state: State, in_frame: np.ndarray, point: np.ndarray, J: np.ndarray, N: np.ndarray
    ) -> None:
        """Place the frame by one point. The noise N of that match is in the world's axes."""
        if not self.has_heading:
            self.forget_heading(state)
        self._anchor, self.is_pinned = in_frame, True
        dense.augment_point(state, self._point, point, J, N)

    def wander(self, state: State, variances: np.ndarray) -> None:
        dense.inflate(state, error(state, self._point), np.diag(variances))

    def rotation(self, state: State) -> np.ndarray:
        """R_world_frame."""
        cos, sin, _ = vector(state, self.heading_slot).tolist()
        return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])

    def in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Its rotation and origin. With a heading alone, the origin is odom's."""
        R = self.rotation(state)
        if not self.is_pinned:
            return R, np.zeros(3)
        return R, state.origin + vector(state, self._point) - R @ self._anchor

    def locate(self, state: State, in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where a point of the frame is in the world, and the Jacobian of its ordinary error."""
        offset, J = self._turn(state, in_frame - self._anchor)
        return vector(state, self._point) + offset, ordinary_error(state, self._point) + J

    def match_point(
        self, state: State, in_frame: np.ndarray, point: np.ndarray, J: np.ndarray, N: np.ndarray
    ) -> DenseMeasurement:
        """That ``point`` of the world, with the Jacobian J, lies at ``in_frame``."""
        expected, J_expected = self.locate(state, in_frame)
        return DenseMeasurement(expected - point, J - J_expected, N)

    def match_direction(
        self, state: State, in_frame: np.ndarray, direction: np.ndarray, variance: float
    ) -> DenseMeasurement:
        """The same for a level unit vector that turns with the body. It says nothing of tilt."""
        expected, J_expected = self._turn(state, in_frame)
        J = -skew(direction)[:, 2:] @ error(state, ATTITUDE)[2:]
        return DenseMeasurement(expected - direction, J - J_expected, variance * np.eye(3)).rows(
            slice(2)
        )

    def admits(self, state: State, seen: DenseMeasurement) -> bool:
        return is_plausible(self.surprise(state, seen), seen)

    def surprise(self, state: State, seen: DenseMeasurement) -> float:
        """As `gate.surprise`, at the likeliest heading."""
        P, z = GATE_INFLATION * covariance(state), innovation(state, seen)
        HP = seen.H @ P
        S_inverse, shared = np.linalg.inv(HP @ seen.H.T + seen.N), HP[:, self._u].T
        u = self._heading(state) + shared @ S_inverse @ z
        information = _information(P[self._u, self._u] - shared @ S_inverse @ shared.T)
        step = _likeliest_on_circle(u, information)[0] - u
        return z @ S_inverse @ z + step @ information @ step

    def gather(self, state: State, seen: DenseMeasurement) -> None:
        dense.update(state, seen)
        self._onto_circle(state)

    def apply_fix(self, state: State) -> None:
        """Apply what was gathered from a position in this frame, which is left-invariant.

        The exponential bends a long correction, so the anchor is then set where the fix asks.
        """
        J = ordinary_error(state, self._point) - ordinary_error(state, POSITION)
        apart = vector(state, self._point) - vector(state, POSITION)
        apart += J @ state.correction[: len(state.P)]
        apply_left_correction(state)
        set_vector(state, self._point, vector(state, POSITION) + apart)

    def follow(self, state: State, in_frame: np.ndarray) -> None:
        """Keep the anchor near the robot, so that no heading acts through a long lever."""
        if math.dist(in_frame, self._anchor) > _FURTHEST_FROM_ANCHOR:
            self.pin(state, in_frame, *self.locate(state, in_frame), np.zeros((3, 3)))

    def _onto_circle(self, state: State) -> None:
        """Of the Gaussians that are the same on the circle, take the one whose mean is on it."""
        P, u = covariance(state), self._heading(state)
        information = _information(P[self._u, self._u])
        on_circle, new_covariance = _likeliest_on_circle(u, information)
        dense.replace_marginal(state, self._u, information, on_circle - u, new_covariance)

    def _heading(self, state: State) -> np.ndarray:
        return state.values[self._u] + state.correction[self._u]

    def _turn(self, state: State, in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, _ = in_frame.tolist()
        by_u = np.array([[x, -y, 0.0], [y, x, 0.0], [0.0, 0.0, 0.0]])
        return self.rotation(state) @ in_frame, by_u @ error(state, self.heading_slot)


def _information(P: np.ndarray) -> np.ndarray:
    (a, b), (_, d) = P.tolist()
    a, d = abs(a) + 1e-14, abs(d) + 1e-14
    return np.array([[d, -b], [-b, a]]) / max(a * d - b * b, 1e-12 * a * d)


def _likeliest_on_circle(
    mean: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit u with (Λ + λ I) u = Λ mean and Λ + λ I positive, and the inverse of that matrix.

    λ multiplies the density by a function of |u| alone. Newton's method on 1/|u| finds it from
    below, as for a trust region.
    """
    (weak, strong), axes = np.linalg.eigh(information)
    a, b = (axes.T @ information @ mean).tolist()
    a, gap = math.copysign(max(abs(a), 1e-9), a), float(strong - weak)
    least = max(abs(a), abs(b) - gap)  # the smaller eigenvalue of Λ + λ I
    for _ in range(50):
        x, y = a / least, b / (least + gap)
        size = math.hypot(x, y)
        if size < 1.0 + 1e-13:
            break
        least += (size - 1.0) * size**2 / (x * x / least + y * y / (least + gap))
    variances = np.minimum([1.0 / least, 1.0 / (least + gap)], _UNKNOWN)
    return axes @ [x / size, y / size], axes * variances @ axes.T
