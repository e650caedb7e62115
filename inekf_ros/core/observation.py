"""The dense update, in plain NumPy, for sensors that are slow beside the IMU.

A Jacobian is a matrix over all of ξ, built from `error` as its equation is written. As with
`observe`, `gather` each observation of one instant, then apply the correction.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from inekf_ros.core.state import ATTITUDE, COLUMN, State
from inekf_ros.kernels.small import skew

DISTRUST = 4.0  # a real filter's error may have this many times the variance that it claims
IMPLAUSIBLE = 0.0, 15.1, 18.4, 21.1, 23.5, 25.7, 27.9  # χ² that 1 in 10⁴ exceeds, by rows


class Observation(NamedTuple):
    """residual = H ξ + noise of covariance N."""

    residual: np.ndarray
    H: np.ndarray
    N: np.ndarray

    def rows(self, kept: np.ndarray | slice) -> "Observation":
        return Observation(self.residual[kept], self.H[kept], self.N[kept][:, kept])

    def turned(self, R: np.ndarray) -> "Observation":
        return Observation(R @ self.residual, R @ self.H, R @ self.N @ R.T)


def covariance(state: State) -> np.ndarray:
    """A view of P without its padding."""
    return state.P[:, : len(state.P)]


def span(index: int) -> slice:
    return slice(3 * index, 3 * index + 3)


def error(state: State, index: int) -> np.ndarray:
    """The Jacobian of ξ[index] itself."""
    return _identity(len(state.P))[span(index)]


def ordinary_error(state: State, index: int) -> np.ndarray:
    """The Jacobian of a column's truth less its estimate (eq. 33)."""
    return error(state, index) - skew(state.vectors[index]) @ error(state, ATTITUDE)


def innovation(state: State, seen: Observation) -> np.ndarray:
    return seen.residual - seen.H @ state.correction[: len(state.P)]


def gather(state: State, seen: Observation) -> None:
    """In Joseph's form, since a first measurement may shrink a variance by many orders."""
    P, H = covariance(state), seen.H
    HP = H @ P
    K = np.linalg.solve(HP @ H.T + seen.N, HP).T
    state.correction[: len(P)] += K @ innovation(state, seen)
    reduced = P - K @ HP
    reduced += (K @ seen.N - reduced @ H.T) @ K.T
    P[:] = 0.5 * (reduced + reduced.T)


def define(state: State, slot: int, J: np.ndarray, N: np.ndarray) -> None:
    """ξ[slot] ← J ξ + noise of covariance N (eq. 32). J may take from the slot itself."""
    P = covariance(state)
    shared = J @ P
    own = shared @ J.T + N
    P[span(slot)], P[:, span(slot)] = shared, shared.T
    P[span(slot), span(slot)] = 0.5 * (own + own.T)


def define_point(state: State, slot: int, point: np.ndarray, J: np.ndarray, N: np.ndarray) -> None:
    """Put a point in a slot, given the Jacobian of its ordinary error."""
    state.kinds[slot], state.vectors[slot] = COLUMN, point
    define(state, slot, J + skew(point) @ error(state, ATTITUDE), N)


def widen(state: State, J: np.ndarray, N: np.ndarray) -> None:
    """ξ += Jᵀ noise of covariance N."""
    covariance(state)[:] += J.T @ N @ J


@cache
def _identity(size: int) -> np.ndarray:
    identity = np.eye(size)
    identity.flags.writeable = False
    return identity
