"""A voxel-grid point map of bounded size."""

import numpy as np

_BITS = 21  # for each axis, so that three fit in an int64 key


class VoxelMap:
    """Keeps the mean of the points in each voxel. When it is full, the voxels double in size."""

    def __init__(self, voxel_size: float, max_points: int) -> None:
        self.voxel_size, self._max_points = voxel_size, max_points
        self._clear()

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, points: np.ndarray, intensities: np.ndarray) -> None:
        self._merge(np.column_stack([points, intensities]), np.ones(len(points)))
        while len(self) > self._max_points:
            means, counts = self._means, self._counts
            self.voxel_size *= 2
            self._clear()
            self._merge(means, counts)

    def cloud(self) -> dict[str, np.ndarray]:
        return dict(zip(("x", "y", "z", "intensity"), self._means.T, strict=True))

    def _clear(self) -> None:
        self._keys = np.zeros(0, np.int64)  # sorted
        self._means, self._counts = np.zeros((0, 4), np.float32), np.zeros(0, np.float32)

    def _merge(self, rows: np.ndarray, weights: np.ndarray) -> None:
        i, j, k = np.floor(rows[:, :3].T / self.voxel_size).astype(np.int64) & (2**_BITS - 1)
        keys, voxel_of_row = np.unique(i << 2 * _BITS | j << _BITS | k, return_inverse=True)
        counts = np.bincount(voxel_of_row, weights)[:, None]
        sums = np.column_stack([np.bincount(voxel_of_row, weights * column) for column in rows.T])
        at = self._insert_keys(keys)
        self._counts[at] += counts[:, 0]
        self._means[at] += (sums - counts * self._means[at]) / self._counts[at, None]

    def _insert_keys(self, keys: np.ndarray) -> np.ndarray:
        """Add an empty voxel for each of these sorted keys that is new. Returns their indices."""
        at = np.searchsorted(self._keys, keys)
        is_new = at == len(self)
        is_new[~is_new] = self._keys[at[~is_new]] != keys[~is_new]
        self._keys = np.insert(self._keys, at[is_new], keys[is_new])
        self._counts = np.insert(self._counts, at[is_new], 0)
        whole_rows = self._means.view("V16").ravel()  # ten times as fast to move as four numbers
        self._means = np.insert(whole_rows, at[is_new], bytes(16)).view(np.float32).reshape(-1, 4)
        return at + np.cumsum(is_new) - is_new
