"""Eliminates a segment's states from its least-squares problem, by a banded Cholesky factor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded

from inekf_ros.offline.calibrate.geometry import transposed
from inekf_ros.offline.calibrate.residuals import END, START, STATE_SIZE, UNKNOWNS, Linearized


class Reduced(NamedTuple):
    """The problem in the unknowns alone, with the states at their best for each value of them.

    The last axis holds the derivative by each unknown, and then the value.
    """

    rows: np.ndarray  # [step, row, ·]
    state_change: np.ndarray  # [instant, state, ·]

    def predicted(self, residual: Linearized) -> np.ndarray:
        """The value of any residual once the states have changed, with the unknowns held."""
        change = self.state_change[..., -1]
        change = np.hstack([change[:-1], change[1:]])
        by_states = residual.jacobian[..., : END.stop]
        return residual.value + np.einsum("k...j,kj->k...", by_states, change)


def eliminate_states(whitened: Sequence[Linearized]) -> Reduced:
    steps, width = len(whitened[0].value), END.stop

    def stacked(parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([p.reshape(steps, -1, p.shape[-1]) for p in parts], axis=1)

    A = stacked([part.jacobian[..., :width] for part in whitened])
    B = stacked([np.concatenate([J[..., UNKNOWNS], r[..., None]], -1) for r, J in whitened])
    normal, pull = transposed(A) @ A, transposed(A) @ B
    band = np.zeros((width, (steps + 1) * STATE_SIZE))
    for j in range(width):
        band[: width - j, j::STATE_SIZE][:, :steps] += normal[:, j:, j].T
    right = np.zeros((steps + 1, STATE_SIZE, B.shape[-1]))
    right[:-1] -= pull[:, START]
    right[1:] -= pull[:, END]
    change = solveh_banded(band, right.reshape(band.shape[1], -1), lower=True, check_finite=False)
    change = change.reshape(right.shape)
    return Reduced(B + A @ np.concatenate([change[:-1], change[1:]], axis=1), change)
