"""The unknowns' values and standard deviations, and which of them to change."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from inekf_ros.offline.calibrate.geometry import apply
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.stance import StanceNoise

_CLUSTER = 50  # steps, so 1 s, beyond which residuals are correlated only by the gait's repetition
_PHASE_STEPS = 6
_PHASES = 8  # steps after touchdown that are told apart
# Leg lengths per second by which a planted foot deforms in the same way in each step. The part of
# this that looks like an error of the robot leaves no residual, so it cannot be measured.
_REPEATED_CREEP = 0.003
_DELAY_MODEL_ERROR = 0.0009  # s; an IMU's low-pass filter delays each frequency differently
_FLAT_PRIOR = 1e4  # times the prior's variance; it only makes the information invertible
OBSERVED = 0.95  # of the prior's standard deviation, below which the walk shows an unknown
_EVIDENCE = 2.0  # log odds that it takes to change anything


class NormalEquations(NamedTuple):
    """Of the unknowns, without their prior: information @ x = pull."""

    information: np.ndarray
    pull: np.ndarray
    gradients: np.ndarray  # [cluster, unknown], of the cost

    @classmethod
    def of(cls, rows: np.ndarray, x: np.ndarray) -> "NormalEquations":
        """From `Reduced.rows` at ``x``."""
        J, r = rows[..., :-1], rows[..., -1]
        gradients = np.add.reduceat(np.einsum("krp,kr->kp", J, r), np.arange(0, len(r), _CLUSTER))
        flat = J.reshape(-1, len(x))
        information = flat.T @ flat
        return cls(information, information @ x - gradients.sum(axis=0), gradients)

    @classmethod
    def total(cls, parts: Sequence["NormalEquations"]) -> "NormalEquations":
        information, pull, gradients = zip(*parts, strict=True)
        return cls(np.sum(information, axis=0), np.sum(pull, axis=0), np.vstack(gradients))


class Posterior:
    """A Gaussian, in which the residuals count for less than if they were independent."""

    def __init__(
        self, parts: Sequence[SegmentFit], equations: NormalEquations, noise: StanceNoise
    ) -> None:
        self._unknowns = unknowns = parts[0].unknowns
        information, pull, gradients = equations
        centred = gradients - gradients.mean(axis=0)
        scatter, repetition = centred.T @ centred, _design_effect(parts, noise)
        rough = _posterior(unknowns.covariance, information / repetition)
        correlation = np.trace(rough @ scatter) / (np.trace(rough @ information) + 1e-30)
        self.inflation = max(correlation, 1.0) + repetition
        information, pull = information / self.inflation, pull / self.inflation
        self._excess = scatter / self.inflation**2 - information

        # The normalising gradient g is exact only for noise of the encoders. An unknown multiple
        # of it is marginalised out of the equations, by the Sherman-Morrison formula.
        g = sum(part.normalising_gradient for part in parts) / self.inflation
        shift = _posterior(_FLAT_PRIOR * unknowns.covariance, information) @ g
        discount = np.eye(unknowns.size) - np.outer(information @ shift, shift) / (1 + g @ shift)
        self._information = discount @ information
        self._pull = discount @ (pull - information @ unknowns.mean)

    def mean(self, free: np.ndarray) -> np.ndarray:
        """With the unknowns that are not ``free`` held at their prior's mean."""
        return self._unknowns.mean + _posterior(self._prior(free), self._information) @ self._pull

    def sigma(self) -> np.ndarray:
        """With all free. Where the sandwich estimator gives more, that counts."""
        prior = self._unknowns.covariance
        covariance = _posterior(prior, self._information)
        excess = (covariance @ self._excess @ covariance).diagonal().clip(0)
        excess[self._unknowns["time_offset"]] += _DELAY_MODEL_ERROR**2
        return np.sqrt((covariance.diagonal() + excess).clip(0, prior.diagonal()))

    def observed(self) -> np.ndarray:
        return self.sigma() < OBSERVED * self._unknowns.sigma

    def worth_changing(self) -> np.ndarray:
        """The observed unknowns of those kinds that together have the highest marginal likelihood.

        A kind that agrees with the config is left alone, since a fit would only add noise to it.
        """
        kinds: Any = np.zeros((len(self._unknowns.kinds), self._unknowns.size), bool)
        for members, name in zip(kinds, self._unknowns.kinds, strict=True):
            members[self._unknowns[name]] = True
        kinds &= self.observed()
        kinds = kinds[kinds.any(axis=1)]

        def log_odds(chosen: tuple[bool, ...]) -> float:
            prior = self._prior(kinds[list(chosen)].any(axis=0))
            gain = self._pull @ _posterior(prior, self._information) @ self._pull
            complexity = np.linalg.slogdet(np.eye(len(prior)) + prior @ self._information)[1]
            return (gain - complexity) / 2 - _EVIDENCE * any(chosen)

        best = max(product((False, True), repeat=len(kinds)), key=log_odds)
        return kinds[list(best)].any(axis=0)

    def _prior(self, free: np.ndarray) -> np.ndarray:
        return self._unknowns.covariance * np.outer(free, free)


def _posterior(prior: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The covariance, in a form that allows a singular prior."""
    return np.linalg.solve(np.eye(len(prior)) + prior @ information, prior)


def _design_effect(fits: Sequence[SegmentFit], noise: StanceNoise) -> float:
    """The factor by which errors that repeat in each step inflate the variance: a design effect.

    They do not average out, so it grows with the number of steps. It is measured as the mean
    residual of each foot at each time after touchdown.
    """
    feet = fits[0].weights.planted.shape[1]
    sums, counts = np.zeros((_PHASES, feet, 3)), np.zeros((_PHASES, feet))
    for fit in fits:
        steps = np.arange(fit.segment.steps)[:, None]
        phase = steps - np.maximum.accumulate(np.where(fit.weights.planted < 0.5, steps, 0))
        bins = phase // _PHASE_STEPS % _PHASES, np.arange(feet)
        weight = fit.weights.velocity * fit.counted[:, None]
        np.add.at(sums, bins, weight[..., None] * apply(fit.feet.whitener, fit.feet.velocity))
        np.add.at(counts, bins, weight)
    unseen = (_REPEATED_CREEP * fits[0].leg_length / noise.speed) ** 2
    return float(((sums**2).sum() / 3 + unseen * (counts**2).sum() + 1e-9) / (counts.sum() + 1e-9))
