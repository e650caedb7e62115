"""What one message of tracked features becomes: rays, which no longer depend on the lens."""

from typing import NamedTuple

import numpy as np

from inekf_ros.perception.lens import Rig

FEWEST = 5  # features from which anything is concluded about a whole frame
_FURTHEST = 5.0  # focal lengths from the centre, beyond which no image reaches


class Frame(NamedTuple):
    """A row for each feature, by rising id; then one for each lens of the rig."""

    rig: Rig
    ids: np.ndarray
    rays: np.ndarray  # unit vectors in that lens's frame; zero where it has no match
    W: np.ndarray  # ∂pixel/∂ray, likewise. A point x is seen W x / |x| pixels from the feature

    @property
    def is_stereo(self) -> bool:
        return bool(self.rays[:, 1:].any())

    def rows(self, kept: np.ndarray) -> "Frame":
        return Frame(self.rig, self.ids[kept], self.rays[kept], self.W[kept])

    def shared(self, other: "Frame") -> tuple[np.ndarray, np.ndarray]:
        """The rows, here and there, of the ids that both have."""
        return np.intersect1d(self.ids, other.ids, assume_unique=True, return_indices=True)[1:]


def new_frame(rig: Rig, ids: np.ndarray, pixels: np.ndarray) -> Frame:
    """``pixels`` has the columns u, v, and for stereo the right image's. Ids are distinct.

    Features that the left lens has no ray for are left out.
    """
    rays = np.full((len(ids), len(rig.lenses), 3), np.nan)
    W = np.zeros((*rays.shape[:2], 2, 3))
    for k, lens in enumerate(rig.lenses[: pixels.shape[1] // 2]):
        own = pixels[:, 2 * k : 2 * k + 2]
        is_near = np.abs(own - lens.centre) < _FURTHEST * lens.focal
        rays[:, k] = lens.unproject(np.where(is_near, own, np.nan))
        seen = np.isfinite(rays[:, k, 0])
        W[seen, k] = lens.jacobian(rays[seen, k])
    order = np.argsort(ids)
    return Frame(rig, ids, np.nan_to_num(rays), W).rows(order[np.isfinite(rays[order, 0, 0])])
