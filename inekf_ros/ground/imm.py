"""An interacting multiple model (IMM) filter with scalar measurements and heavy-tailed noise.

It keeps one Kalman filter for each mode of a Markov chain, and the probability of each mode.
"""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel

_LEAST_PROBABILITY = 1e-30  # keeps the mean of an impossible mode defined
_LEAST_LIKELIHOOD = 1e-30  # keeps the probabilities defined where no mode explains a measurement


class FilterBank(NamedTuple):
    probabilities: np.ndarray  # [mode]
    means: np.ndarray  # [mode, state]
    covariances: np.ndarray  # [mode, state, state]
    transitions: np.ndarray  # [from, to], the probabilities for the next `mix`
    H: np.ndarray  # the Jacobian for the next `update`
    # Scratch space.
    old_probabilities: np.ndarray
    old_means: np.ndarray
    old_covariances: np.ndarray
    vectors: np.ndarray


class NoiseMixture(NamedTuple):
    """A measurement is an inlier, an outlier, or an inlier after a jump of the first state."""

    variance: float
    outlier_probability: float
    outlier_variance: float
    jump_probability: float
    jump_variance: float


def new_bank(modes: int, states: int) -> FilterBank:
    shapes = (modes,), (modes, states), (modes, states, states)
    arrays = (*shapes, (modes, modes), (states,), *shapes, (2, states))
    return FilterBank(*map(np.zeros, arrays))


@kernel
def mix(bank: FilterBank) -> None:
    """Make the transitions: each mode takes the mean and covariance of all that leads to it."""
    modes, difference = len(bank.probabilities), bank.vectors[0]
    for m in range(modes):
        bank.old_probabilities[m] = max(bank.probabilities[m], _LEAST_PROBABILITY)
        blocks.copy(bank.old_means[m], bank.means[m])
        blocks.copy_corner(bank.old_covariances[m], bank.covariances[m])
    for to in range(modes):
        x, P, total = bank.means[to], bank.covariances[to], 0.0
        for m in range(modes):
            total += bank.old_probabilities[m] * bank.transitions[m, to]
        bank.probabilities[to] = total
        blocks.fill(x, 0.0)
        blocks.fill(P, 0.0)
        for m in range(modes):
            blocks.add_scaled(x, share(bank, m, to), bank.old_means[m])
        for m in range(modes):
            weight = share(bank, m, to)
            blocks.copy(difference, x)
            blocks.add_scaled(difference, -1.0, bank.old_means[m])
            _add_outer(P, weight, difference)
            for i in range(len(x)):
                blocks.add_scaled(P[i], weight, bank.old_covariances[m, i])


@kernel
def share(bank: FilterBank, source: int, to: int) -> float:
    """The part of mode ``to`` that came from mode ``source`` in the last `mix`."""
    return bank.old_probabilities[source] * bank.transitions[source, to] / bank.probabilities[to]


@kernel
def integrate(bank: FilterBank, target: int, factor: float, source: int) -> None:
    """x[target] += factor x[source], in every mode."""
    for m in range(len(bank.probabilities)):
        x, P = bank.means[m], bank.covariances[m]
        x[target] += factor * x[source]
        blocks.add_scaled(P[target], factor, P[source])
        for i in range(len(x)):
            P[i, target] += factor * P[i, source]


@kernel
def add(bank: FilterBank, state: int, value: float) -> None:
    """Add a known value to one state in every mode."""
    for m in range(len(bank.probabilities)):
        bank.means[m, state] += value


@kernel
def inflate(bank: FilterBank, state: int, variance: float) -> None:
    """Add process noise to one state in every mode."""
    for m in range(len(bank.probabilities)):
        bank.covariances[m, state, state] += variance


@kernel
def set_to_zero(bank: FilterBank, mode: int, state: int) -> None:
    """In this mode, the state is zero without error."""
    bank.means[mode, state] = 0.0
    for i in range(len(bank.H)):
        bank.covariances[mode, state, i] = bank.covariances[mode, i, state] = 0.0


@kernel
def update(bank: FilterBank, measured: float, noise: NoiseMixture) -> None:
    """Update every mode, and its probability, with measured = H x + noise."""
    total = 0.0
    for m in range(len(bank.probabilities)):
        likelihood = _update_mode(bank, bank.means[m], bank.covariances[m], measured, noise)
        bank.probabilities[m] *= likelihood
        total += bank.probabilities[m]
    for m in range(len(bank.probabilities)):
        bank.probabilities[m] /= total


@kernel
def mean(bank: FilterBank, state: int) -> float:
    total = 0.0
    for m in range(len(bank.probabilities)):
        total += bank.probabilities[m] * bank.means[m, state]
    return total


@kernel
def covariance(bank: FilterBank, i: int, j: int) -> float:
    """Of two states, with the spread between the modes."""
    mean_i, mean_j, total = mean(bank, i), mean(bank, j), 0.0
    for m in range(len(bank.probabilities)):
        spread = (bank.means[m, i] - mean_i) * (bank.means[m, j] - mean_j)
        total += bank.probabilities[m] * (bank.covariances[m, i, j] + spread)
    return total


@kernel
def _update_mode(
    bank: FilterBank, x: np.ndarray, P: np.ndarray, measured: float, noise: NoiseMixture
) -> float:
    """Merge the Kalman updates of the three cases by their moments. Returns the likelihood."""
    PH, correction = bank.vectors[0], bank.vectors[1]
    innovation, S = measured, noise.variance
    blocks.fill(PH, 0.0)
    for i in range(len(x)):
        blocks.add_scaled(PH, bank.H[i], P[i])
    for i in range(len(x)):
        innovation -= bank.H[i] * x[i]
        S += bank.H[i] * PH[i]

    variances = S, S + noise.outlier_variance, S + noise.jump_variance
    inlier_probability = 1.0 - noise.outlier_probability - noise.jump_probability
    weights = (
        inlier_probability * _density(innovation, variances[0]),
        noise.outlier_probability * _density(innovation, variances[1]) + _LEAST_LIKELIHOOD,
        noise.jump_probability * _density(innovation, variances[2]),
    )
    likelihood = weights[0] + weights[1] + weights[2]
    blocks.fill(correction, 0.0)
    for case in range(3):
        weight, S = weights[case] / likelihood, variances[case]
        if case == 2:
            PH[0] += noise.jump_variance * bank.H[0]
            P[0, 0] += noise.jump_variance * weight
        blocks.add_scaled(correction, weight * innovation / S, PH)
        _add_outer(P, weight * (innovation**2 / S - 1.0) / S, PH)
    _add_outer(P, -1.0, correction)
    blocks.add_scaled(x, 1.0, correction)
    return likelihood


@kernel
def _density(innovation: float, variance: float) -> float:
    return math.exp(-0.5 * innovation**2 / variance) / math.sqrt(math.tau * variance)


@kernel
def _add_outer(P: np.ndarray, scale: float, a: np.ndarray) -> None:
    for i in range(len(a)):
        blocks.add_scaled(P[i], scale * a[i], a)
