"""When each foot bears weight, going by how it moves, and how well a signal matches that."""

from dataclasses import dataclass

import numpy as np

from inekf_ros.offline.init.agreement import Agreement, Fit

_LEAST_SAMPLES = 8  # of each foot's stance and swing
_LEAN = 0.005  # m


@dataclass(frozen=True)
class Loads:
    """When each foot must bear more and less weight, by window, time and foot."""

    more: np.ndarray
    less: np.ndarray
    are_steps: bool

    @property
    def are_known(self) -> bool:
        return np.sum([self.more, self.less], axis=(1, 2)).min() >= _LEAST_SAMPLES

    def matches(self, values: np.ndarray) -> np.ndarray:
        """By entry and foot, from -1 to 1: how much more often it is higher under more weight."""
        table = np.zeros((values.shape[2],) * 2)
        for entry, leg in np.ndindex(table.shape) if self.are_known else ():
            more, less = (values[..., entry][when[..., leg]] for when in (self.more, self.less))
            ranks = (np.searchsorted(np.sort(less), more, side) for side in ("left", "right"))
            table[entry, leg] = np.mean(sum(ranks)) / len(less) - 1
        return table

    def levels(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each foot's in swing, and in stance: where that can be had, while another swings."""
        weighty = self.more & self.less.any(axis=2, keepdims=True)
        weighty |= self.more & ~weighty.any(axis=(0, 1))
        swing, stance = (np.where(when, values, np.nan) for when in (self.less, weighty))
        return np.nanmedian(swing, axis=(0, 1)), np.nanmedian(stance, axis=(0, 1))


def loads_of(agreement: Agreement, fit: Fit) -> Loads:
    """By the steps. Without any, a foot bears more while the base leans towards it."""
    stepping = fit.swinging.any(axis=(1, 2), keepdims=True)
    if (steps := Loads(fit.planted & stepping, fit.swinging, True)).are_known:
        return steps
    up = agreement.up(fit.setup, agreement.base)
    feet = [agreement.pose(fit.setup, agreement.base, leg.foot).p for leg in agreement.legs]
    distances = np.stack([np.linalg.norm(np.cross(p, up), axis=-1) for p in feet], axis=2)
    distances -= distances.mean(axis=2, keepdims=True)
    distances -= np.median(distances, axis=(0, 1))
    return Loads(distances < -_LEAN, distances > _LEAN, False)
