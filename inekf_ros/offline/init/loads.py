"""Infer from the motion when each foot carries load, and score contact signals against that."""

from dataclasses import dataclass

import numpy as np

from inekf_ros.offline.init.stance_fit import StanceFit, StanceProblem

_MIN_SAMPLES = 8  # of each foot's stance, and of its swing
_MIN_LEAN = 0.005  # m that the base must move towards a foot to count as loading it


@dataclass(frozen=True)
class Loads:
    """When each foot carries more load, and when less, by window, time and foot."""

    more: np.ndarray
    less: np.ndarray
    are_steps: bool

    @property
    def are_known(self) -> bool:
        return np.sum([self.more, self.less], axis=(1, 2)).min() >= _MIN_SAMPLES

    def matches(self, values: np.ndarray) -> np.ndarray:
        """A score from -1 to 1 for each entry and foot: the rank correlation with the load."""
        table = np.zeros((values.shape[2],) * 2)
        for entry, leg in np.ndindex(table.shape) if self.are_known else ():
            more, less = (values[..., entry][when[..., leg]] for when in (self.more, self.less))
            ranks = (np.searchsorted(np.sort(less), more, side) for side in ("left", "right"))
            table[entry, leg] = np.mean(sum(ranks)) / len(less) - 1
        return table

    def levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each foot's median value in swing, and in stance (while another foot swings, if any)."""
        fully_loaded = self.more & self.less.any(axis=2, keepdims=True)
        fully_loaded |= self.more & ~fully_loaded.any(axis=(0, 1))
        swing, stance = (np.where(when, values, np.nan) for when in (self.less, fully_loaded))
        return np.nanmedian(swing, axis=(0, 1)), np.nanmedian(stance, axis=(0, 1))


def loads_of(problem: StanceProblem, fit: StanceFit) -> Loads:
    """The loads from the steps. Without steps, a foot is loaded while the base leans towards it."""
    stepping = fit.in_swing.any(axis=(1, 2), keepdims=True)
    if (steps := Loads(fit.in_stance & stepping, fit.in_swing, True)).are_known:
        return steps
    up = problem.up(fit.hypothesis, problem.base)
    feet = [problem.pose(fit.hypothesis, problem.base, leg.foot).p for leg in problem.legs]
    distances = np.stack([np.linalg.norm(np.cross(p, up), axis=-1) for p in feet], axis=2)
    distances -= distances.mean(axis=2, keepdims=True)
    distances -= np.median(distances, axis=(0, 1))
    return Loads(distances < -_MIN_LEAN, distances > _MIN_LEAN, False)
