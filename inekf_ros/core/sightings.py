"""Points with ids as a sensor sees them at one instant, and how they compare with the estimate."""

from typing import Any, NamedTuple

import numpy as np

from inekf_ros.core.dense import (
    CHI2_GATE,
    GATE_INFLATION,
    DenseMeasurement,
    covariance,
    error,
    innovation,
)
from inekf_ros.core.layout import ATTITUDE
from inekf_ros.core.state import State
from inekf_ros.kernels.small import skew

_GENERATORS = np.array([skew(axis).ravel() for axis in np.eye(3)])


class Eye(NamedTuple):
    """The sensor's pose in the filter's world, then the Jacobians of its ordinary errors."""

    state: State
    R: np.ndarray
    position: np.ndarray
    J_R: np.ndarray
    J_position: np.ndarray

    def ordinary_error(self, points: np.ndarray) -> np.ndarray:
        """A Jacobian for each point that is placed from here."""
        return self.J_position - _skews(points - self.position) @ self.J_R

    def error(self, points: np.ndarray) -> np.ndarray:
        """The same of the invariant error (eq. 32). With an exact mounting, all are one."""
        return self.ordinary_error(points) + _skews(points) @ error(self.state, ATTITUDE)


class Sightings:
    """Each point in the sensor's frame, with its covariance. The best measured come first."""

    def __init__(self, ids: list[int], points: np.ndarray, N: np.ndarray) -> None:
        order = np.argsort(np.einsum("nii->n", N), kind="stable").tolist()
        self.rows = {ids[row]: row for row in order}
        self._points, self._N = points, N

    def place(self, eye: Eye, ids: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The points in the world, and their noise there."""
        rows = [self.rows[name] for name in ids]
        return eye.position + self._points[rows] @ eye.R.T, eye.R @ self._N[rows] @ eye.R.T

    def ranges(self) -> dict[int, tuple[float, float]]:
        """By id, the distance from the sensor and its standard deviation."""
        distances = np.linalg.norm(self._points, axis=1)
        rays = self._points / distances[:, None].clip(1e-9)
        sigmas = np.sqrt(np.einsum("ni,nij,nj->n", rays, self._N, rays))
        pairs = [*zip(distances.tolist(), sigmas.tolist(), strict=True)]
        return {name: pairs[row] for name, row in self.rows.items()}

    def compare(
        self, eye: Eye, ids: list[int], expected: np.ndarray, H: np.ndarray, slack: Any = 0.0
    ) -> tuple[DenseMeasurement, list[bool]]:
        """What those say that agree with the estimate and with each other, and which they are.

        ``expected`` less the sighted points is H ξ, three rows for each, plus the sightings' noise
        and a variance of ``slack``.
        """
        state, each, blocks = eye.state, np.arange(len(ids)), (len(ids), 3, len(ids), 3)
        HPH, slack = H @ covariance(state) @ H.T, np.multiply.outer(slack, np.eye(3))
        gathered = (H @ state.correction[: len(state.P)]).reshape(-1, 3)
        doubt = HPH.reshape(blocks)[each, :, each] + slack
        points, N = self._place_near(eye, ids, expected - gathered, doubt)
        noise = np.zeros_like(HPH)
        noise.reshape(blocks)[each, :, each] = N + slack
        seen = DenseMeasurement((expected - points).ravel(), H, noise)
        agree = _agreeing(innovation(state, seen), GATE_INFLATION * HPH + noise)
        return seen.rows(agree.repeat(3)), agree.tolist()

    def _place_near(
        self, eye: Eye, ids: list[int], expected: np.ndarray, doubt: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `place`, for a sensor whose noise depends on where the points really are."""
        return self.place(eye, ids)


def named_once(ids: np.ndarray) -> np.ndarray:
    """Which ids name a point. One that comes twice names nothing."""
    _, group, counts = np.unique(ids, return_inverse=True, return_counts=True)
    return np.isfinite(ids) & (counts[group] == 1)


def _skews(vectors: np.ndarray) -> np.ndarray:
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def _agreeing(z: np.ndarray, S: np.ndarray) -> np.ndarray:
    """Leave out the worst point until each is near where all the others would have it.

    With Λ = S⁻¹ and w = Λ z, that distance is wᵢᵀ Λᵢᵢ⁻¹ wᵢ. The rest's Λ is a Schur complement.
    """
    count, information = len(z) // 3, np.linalg.inv(S)
    agree = np.ones(count, bool)
    while len(left := np.flatnonzero(agree)):
        own = information.reshape(count, 3, count, 3)[left, :, left]
        w = (information @ z).reshape(count, 3, 1)[left]
        surprises = (w * np.linalg.solve(own, w)).sum(axis=(1, 2))
        worst = np.abs(surprises).argmax()
        if 0.0 <= surprises[worst] < CHI2_GATE[3]:
            break
        shared = information.reshape(count, 3, -1)[left[worst]]
        information = information - shared.T @ np.linalg.solve(own[worst], shared)
        agree[left[worst]] = False
    return agree
