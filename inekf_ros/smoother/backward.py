"""The backward pass of the modified Bryson-Frazier smoother, which inverts no matrix.

With the sums of core/adjoint.py over the interval from keyframe k - 1 to k:

    λ[k-1] = λ_sum + Ψᵀ λ[k]        Λ[k-1] = Λ_sum + Ψᵀ Λ[k] Ψ
    ξ[k] = P λ[k]                   its covariance is P - P Λ[k] P

It runs in two stages. While the filter runs, `condense` reduces each batch of keyframes to a
function of the λ and Λ at its end. That keeps only the wanted rows of ξ, so it is far smaller than
Ψ, Λ and P of each keyframe. At the end, `solve` goes back through the batches.
"""

from typing import NamedTuple

import numpy as np


class AdjointVariables(NamedTuple):
    """What the later measurements say of the error at a keyframe. Both are zero at the end."""

    vector: np.ndarray  # λ
    matrix: np.ndarray  # Λ


class CondensedBatch(NamedTuple):
    # For each keyframe, the wanted rows of ξ, given the measurements up to the batch's end.
    mean: np.ndarray
    covariance: np.ndarray
    cross_covariance: np.ndarray  # with the whole error at that end
    # From the last keyframe before the batch to its end.
    sums: AdjointVariables
    transition: np.ndarray


def condense(P: np.ndarray, values: np.ndarray, selection: np.ndarray) -> CondensedBatch:
    """``P`` and ``values`` have the adjoint's rows. ``selection`` times ξ gives the wanted rows."""
    count, size = len(P), selection.shape[1]
    transitions, negated_matrices = P[:, :size, size:], P[:, size:, size:]
    is_finite = np.isfinite(P.sum(axis=(1, 2)) + values.sum(axis=1))  # unless the filter diverged
    rows = selection @ P[:, :size, :size]
    vectors, matrices, products = np.empty((count, size)), *np.empty((2, count, size, size))
    vector, matrix, product = np.zeros(size), np.zeros((size, size)), np.eye(size)
    for k in range(count - 1, -1, -1):
        vectors[k], matrices[k], products[k] = vector, matrix, product
        if is_finite[k]:
            Psi = transitions[k]
            vector = values[k, size:] + vector @ Psi
            matrix, product = Psi.T @ matrix @ Psi - negated_matrices[k], product @ Psi
        else:
            vector, matrix, product = np.zeros(size), *np.zeros((2, size, size))
    return CondensedBatch(
        mean=np.einsum("kij,kj->ki", rows, vectors),
        covariance=rows @ selection.T - rows @ matrices @ rows.swapaxes(1, 2),
        cross_covariance=rows @ products.swapaxes(1, 2),
        sums=AdjointVariables(vector, matrix),
        transition=product,
    )


def solve(
    batch: CondensedBatch, at_end: AdjointVariables
) -> tuple[np.ndarray, np.ndarray, AdjointVariables]:
    """The smoothed ξ and its covariance at each keyframe, and the adjoint before the batch."""
    cross, Psi, (vector, matrix) = batch.cross_covariance, batch.transition, batch.sums
    mean = batch.mean + cross @ at_end.vector
    covariance = batch.covariance - cross @ at_end.matrix @ cross.swapaxes(1, 2)
    before = AdjointVariables(vector + at_end.vector @ Psi, matrix + Psi.T @ at_end.matrix @ Psi)
    return mean, covariance, before
