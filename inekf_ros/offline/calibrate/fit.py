"""Robust Gauss-Newton over the unknowns, and the check on the part that was held out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.offline.calibrate import stance
from inekf_ros.offline.calibrate.geometry import dot
from inekf_ros.offline.calibrate.posterior import NormalEquations, Posterior
from inekf_ros.offline.calibrate.segment import STEP
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.stance import StanceNoise, StanceWeights
from inekf_ros.offline.progress import progress

_WARM_UP = 2  # iterations that only find the planted feet
_NOISE_GAIN_AT = (1, 6)  # the iterations after which it is measured; it changes little
_CONVERGED = 0.05  # standard deviations of a step, and ...
_NOISE_CONVERGED = 0.02  # ... the noise's relative change
_FAR = 0.5  # prior standard deviations of a step, above which the fit is far from converged
_CHECK_ITERATIONS = 8

_FOLDS = 5  # the walk is cut into blocks, and one in this many is held out
_BLOCK = 0.8, 4.0  # s; a block is a tenth of the walk, within these limits
_SHORTEST_BLOCK = 10  # steps; a segment's end may cut one shorter, and that is not checked


class Fit:
    """The unknowns ``x``, the noise and the segments' states, as far as they have converged."""

    def __init__(self, parts: Sequence[SegmentFit], x: np.ndarray) -> None:
        self.parts, self.x = parts, x
        self.noise, self._inflation, self._iterations = StanceNoise(), 1.0, 0

    def converge(self, free: np.ndarray, iterations: int, label: str) -> Posterior:
        """Fit the unknowns that are ``free``, and show progress under ``label``."""
        for _ in _with_progress(label, iterations):
            x, noise = self.x, self.noise
            equations = self.reweigh()
            posterior = Posterior(self.parts, equations, self.noise)
            if self._iterations in _NOISE_GAIN_AT:
                for part in self.parts:
                    part.measure_noise_gain(x, self.noise)
            self._inflation = posterior.inflation
            self._iterations += 1
            if self._iterations > _WARM_UP:
                self.x = posterior.mean(free)
                if not np.isfinite(self.x).all():
                    raise np.linalg.LinAlgError("the unknowns are not finite")
                if (np.abs(self.x - x) > _FAR * self.parts[0].unknowns.sigma + 1e-12).any():
                    # Narrowing the noise now would keep only the few feet that already fit.
                    self.noise = StanceNoise(*np.maximum(noise, self.noise))
                is_still = (np.abs(self.x - x) <= _CONVERGED * posterior.sigma()).all()
                if is_still and abs(self.noise.speed / noise.speed - 1) < _NOISE_CONVERGED:
                    break
        return posterior

    def reweigh(self) -> NormalEquations:
        """Update the states, then the weights, then the noise."""
        equations, statistics = [], []
        for part in self.parts:
            rows = part.solve(self.x, self.noise, self._inflation)
            equations.append(NormalEquations.of(rows, self.x))
            part.weights = stance.stance_weights(part.feet, self.noise)
            statistics.append(
                stance.noise_statistics(part.feet, part.weights, self.noise, part.counted)
            )
        self.noise = stance.stance_noise(statistics)
        return NormalEquations.total(equations)


class HeldOutCheck(NamedTuple):
    """Each pair is before and after the calibration."""

    seconds: float
    residuals: tuple[float, float]  # m/s on each axis, with all other residuals weighted in
    speeds: tuple[np.ndarray, np.ndarray]  # m/s of each planted foot in each step

    @property
    def is_worse(self) -> bool:
        return not self.residuals[1] <= self.residuals[0]


def hold_out(parts: Sequence[SegmentFit]) -> None:
    """Take blocks of walking out of the fit, evenly spread."""
    walked = 0
    block = round(np.clip(walking_time(parts) / 10, *_BLOCK) / STEP)
    for part in parts:
        so_far = walked + np.cumsum(part.walking)
        part.used = so_far // block % _FOLDS != _FOLDS // 2
        walked = so_far[-1]


def walking_time(parts: Sequence[SegmentFit]) -> float:
    return STEP * sum(int(part.walking.sum()) for part in parts)


def check(parts: Sequence[SegmentFit], x: np.ndarray) -> HeldOutCheck:
    """Compare the config with ``x``, on the feet that both find planted, with equal weights."""
    blocks = [
        (part, first, end)
        for part in parts
        for first, end in np.flatnonzero(np.diff(np.r_[True, part.used, True])).reshape(-1, 2)
        if end - first >= _SHORTEST_BLOCK
    ]
    fits = [Fit([part.part(a, b) for part, a, b in blocks], at) for at in (0 * x, x)]
    for _ in _with_progress("checking on the held-out part", _CHECK_ITERATIONS):
        for fit in fits:
            fit.reweigh()
    for one, other in zip(fits[0].parts, fits[1].parts, strict=True):
        pairs = zip(one.weights, other.weights, strict=True)
        one.weights = other.weights = StanceWeights(*(np.sqrt(a * b) for a, b in pairs))
    noise = StanceNoise(*np.sqrt(np.multiply(fits[0].noise, fits[1].noise)))
    weight = sum(part.weights.velocity.sum() for part in fits[0].parts) + 1e-12

    def residual(fit: Fit) -> float:
        cost = sum((part.solve(fit.x, noise)[..., -1] ** 2).sum() for part in fit.parts)
        return float(noise.speed * np.sqrt(cost / weight / 3))

    def speeds(fit: Fit) -> np.ndarray:
        planted = [part.feet.velocity[part.weights.planted > 0.5] for part in fit.parts]
        return np.concatenate([np.sqrt(dot(velocity, velocity)) for velocity in planted])

    residuals = residual(fits[0]), residual(fits[1])
    return HeldOutCheck(walking_time(fits[0].parts), residuals, (speeds(fits[0]), speeds(fits[1])))


def _with_progress(label: str, iterations: int) -> Iterator[int]:
    with progress(label, iterations) as step:
        for iteration in range(iterations):
            yield iteration
            step()
