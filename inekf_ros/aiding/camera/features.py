"""The tracked features of one image or stereo pair, as bearing vectors free of lens distortion."""

from typing import NamedTuple

import numpy as np

from inekf_ros.perception.lens import Rig

MIN_FEATURES = 5  # for any conclusion about a whole frame; their median survives two outliers
_MAX_OFF_CENTRE = 5.0  # focal lengths from the principal point; no image extends further


class FeatureFrame(NamedTuple):
    """The arrays are indexed by feature, in ascending order of id, and then by camera."""

    rig: Rig
    ids: np.ndarray
    rays: np.ndarray  # unit vectors in that camera's frame; zero where it has no match
    W: np.ndarray  # ∂pixel/∂ray. The reprojection error of a point x is W x / |x| pixels

    @property
    def is_stereo(self) -> bool:
        return bool(self.rays[:, 1:].any())

    def rows(self, kept: np.ndarray) -> "FeatureFrame":
        return FeatureFrame(self.rig, self.ids[kept], self.rays[kept], self.W[kept])

    def common_rows(self, other: "FeatureFrame") -> tuple[np.ndarray, np.ndarray]:
        """The rows of the features that both frames have: in this frame, and in the other."""
        return np.intersect1d(self.ids, other.ids, assume_unique=True, return_indices=True)[1:]


def unproject(rig: Rig, ids: np.ndarray, pixels: np.ndarray) -> FeatureFrame:
    """``pixels`` has the columns u, v, and for stereo those of the right image. Ids are unique.

    A feature whose left pixel cannot be unprojected is dropped.
    """
    rays = np.full((len(ids), len(rig.lenses), 3), np.nan)
    W = np.zeros((*rays.shape[:2], 2, 3))
    for k, lens in enumerate(rig.lenses[: pixels.shape[1] // 2]):
        uv = pixels[:, 2 * k : 2 * k + 2]
        is_in_image = np.abs(uv - lens.centre) < _MAX_OFF_CENTRE * lens.focal
        rays[:, k] = lens.unproject(np.where(is_in_image, uv, np.nan))
        is_valid = np.isfinite(rays[:, k, 0])
        W[is_valid, k] = lens.jacobian(rays[is_valid, k])
    order = np.argsort(ids)
    kept = order[np.isfinite(rays[order, 0, 0])]
    return FeatureFrame(rig, ids, np.nan_to_num(rays), W).rows(kept)
