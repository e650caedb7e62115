"""Fit the alignment: a search for the initial values, then robust Gauss-Newton with priors."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.offline.alignment.model import PRIOR_SIGMA, AlignmentParameters, RelativeMotions
from inekf_ros.offline.trajectory import Trajectory

MIN_INTERVALS = 20  # about a second of motion; fewer do not show the noise level
MAX_CLOCK_OFFSET = 2.0  # s, either way

_SEARCH_STEP = 0.02  # s; a small part of the quickest gait's period
_OFFSET_PENALTY = 0.1  # log mismatch per second; of equally good offsets, the smallest is taken

_MAX_ITERATIONS = 20
_DIFFERENCE_STEP = 1e-3  # prior sigmas, for the numerical Jacobian
_CAUCHY_WIDTH = 2.4  # sigmas; 95% efficient on Gaussian noise
_MIN_NOISE = 1e-4  # m or rad; no motion-capture system is better
_CLUSTERS = 10  # parts of the run whose errors are taken as independent

Residuals = Callable[[AlignmentParameters], np.ndarray]


def search_clock_offset(estimate: Trajectory, truth: Trajectory) -> float:
    """The offset at which the motions match best, by measures that need no frames aligned."""

    def cost(offset: float) -> float:
        motions = RelativeMotions(estimate, truth, offset)
        if len(motions) < MIN_INTERVALS:
            return np.inf
        estimated, true = motions.in_body_frames(offset)
        lengths = np.linalg.norm([estimated[1], true[1]], axis=2)
        errors = [lengths[0] - lengths[1]]
        if motions.has_attitude:
            rotation = best_rotation(estimated[:1], true[:1])
            errors.append(np.linalg.norm(estimated[0] - rotation.apply(true[0]), axis=1))
        mismatch = sum(np.log(np.abs(error) + _MIN_NOISE).mean() for error in errors)
        return mismatch + _OFFSET_PENALTY * abs(offset)

    offsets = np.arange(-MAX_CLOCK_OFFSET, MAX_CLOCK_OFFSET + _SEARCH_STEP / 2, _SEARCH_STEP)
    return float(min(sorted(offsets.round(6), key=abs), key=cost))


def best_rotation(targets: np.ndarray, sources: np.ndarray) -> Rotation:
    """Turns the ``sources`` onto the ``targets`` (Kabsch). Both are (kinds, vectors, 3).

    Each kind of vector counts equally. What the vectors leave open stays at the identity.
    """
    correlation = 1e-3 * np.eye(3)
    for target, source in zip(targets, sources, strict=True):
        directions = source / (np.linalg.norm(source, axis=1, keepdims=True) + _MIN_NOISE)
        correlation += target.T @ directions / (np.linalg.norm(target, axis=1).sum() + _MIN_NOISE)
    U, _, V_t = np.linalg.svd(correlation)
    return Rotation.from_matrix(U * [1, 1, np.linalg.det(U @ V_t)] @ V_t)


def solve(
    residuals: Residuals,
    start: AlignmentParameters,
    independent_share: np.ndarray,
    free: np.ndarray,
) -> tuple[AlignmentParameters, AlignmentParameters]:
    """The maximum a posteriori parameters and their sigmas. Those not ``free`` stay at zero.

    The noise of each column of the residuals is estimated from its median.
    """
    prior = PRIOR_SIGMA.vector()

    def evaluate(whitened: np.ndarray) -> np.ndarray:
        return residuals(start.with_vector(whitened * prior))

    x, steps = free * start.vector() / prior, _DIFFERENCE_STEP * np.eye(len(prior))
    for _ in range(_MAX_ITERATIONS):
        r = evaluate(x)
        J = np.zeros((*r.shape, len(x)))
        for i in np.flatnonzero(free):
            J[..., i] = (evaluate(x + steps[i]) - r) / _DIFFERENCE_STEP
        variance = (1.4826 * np.median(np.abs(r), axis=0)) ** 2 + _MIN_NOISE**2
        weights = independent_share / (variance + (r / _CAUCHY_WIDTH) ** 2)
        gradients = np.einsum("nc,nci->ni", weights * r, J)
        covariance = np.linalg.inv(np.einsum("nc,nci,ncj->ij", weights, J, J) + np.eye(len(x)))
        step = -covariance @ (gradients.sum(axis=0) + x)
        x += step
        if (np.abs(step) < 0.1 * np.sqrt(covariance.diagonal())).all():
            break
    # Errors that last longer than assumed show as disagreement between the parts of the run.
    influence = np.array([part.sum(axis=0) for part in np.array_split(gradients, _CLUSTERS)])
    variances = covariance.diagonal() + ((influence @ covariance) ** 2).sum(axis=0)
    return start.with_vector(x * prior), start.with_vector(np.sqrt(variances.clip(max=1)) * prior)
