"""Corners followed from image to image, and from left to right, by pyramidal Lucas-Kanade."""

import numpy as np

from inekf_ros.perception.opencv import cv2

_TRACKS, _FEWEST_NEW = 150, 15
_CORNER = 5  # pixels across
_FAINT, _FAINTEST = 0.03, 0.001  # of the best corner's quality
_ABOVE_NOISE = 6e-5  # five times the quality that white noise of one grey level has
_WINDOW = 15  # pixels across a patch
_MARGIN = _WINDOW // 2 + 1
_ROUND_TRIP = 0.5  # pixels that a corner may miss its start by, when it is followed back
_LIKENESS = 0.8  # least correlation between two views of a patch
_CONTRAST, _LEAST_CONTRAST = 45.0, 4.0  # grey levels: of what is tracked; of more than noise


class Tracker:
    """Needs no calibration: pixels are those of the raw images, and the filter gates them."""

    def __init__(self) -> None:
        self._image = np.zeros((0, 0), np.uint8)
        self._ids = np.zeros(0, np.uint32)
        self._pixels = np.zeros((0, 2), np.float32)
        self._next_id = 0
        self.followed = 0  # how many tracks the last image continued

    def track(
        self, left: np.ndarray, right: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ids, pixels, and pixels in the right image or NaN, from grey images of any depth."""
        image = _levelled(left)
        pixels = _follow(self._image, image, self._pixels)
        kept = np.isfinite(pixels[:, 0])
        kept[kept] = _uncrowded(pixels[kept], _spacing(image) / 2)
        self._image, self._ids, self._pixels = image, self._ids[kept], pixels[kept]
        self.followed = len(self._ids)
        if self.followed <= _TRACKS - _FEWEST_NEW:
            self._add_corners()
        if right is None:
            return self._ids, self._pixels, np.full_like(self._pixels, np.nan)
        return self._ids, self._pixels, _follow(image, _levelled(right), self._pixels)

    def _add_corners(self) -> None:
        corners, spacing = _corners(self._image), _spacing(self._image)
        is_free = (_distances(corners, self._pixels) > 0.75 * spacing).all(axis=1)
        corners = corners[is_free][: _TRACKS - len(self._ids)]
        ids = (self._next_id + np.arange(len(corners))).astype(np.uint32)
        self._next_id += len(corners)
        self._ids = np.concatenate([self._ids, ids])
        self._pixels = np.concatenate([self._pixels, corners])


def _levelled(image: np.ndarray) -> np.ndarray:
    """With one brightness all over and one contrast, so that exposure does not move a patch."""
    grey, across = image.astype(np.float32), max(image.shape) // 10 | 1
    detail = grey - cv2.blur(grey, (across, across))
    # By the fourth power, so that a few marks on a bare wall are not driven to white.
    contrast = np.sqrt(cv2.norm(detail * detail) / np.sqrt(detail.size))
    gain = _CONTRAST / contrast if contrast > _LEAST_CONTRAST else 0.0
    return cv2.addWeighted(detail, gain, detail, 0.0, 128.0, dtype=cv2.CV_8U)


def _corners(image: np.ndarray) -> np.ndarray:
    """The best first. A faint one counts if it stands out of the noise, as beside a lamp."""
    inside = np.zeros_like(image)
    inside[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = 1
    corners, qualities = cv2.goodFeaturesToTrackWithQuality(
        image, 3 * _TRACKS, _FAINTEST, _spacing(image), inside, blockSize=_CORNER
    )
    if corners is None:
        return np.zeros((0, 2), np.float32)
    noise = np.median(np.abs(np.diff(image[::8].astype(np.float32), 2))) / 1.65  # grey levels
    least = min(_FAINT * qualities.max(), _ABOVE_NOISE * max(noise, 1.0) ** 2)
    return corners.reshape(-1, 2)[qualities.ravel() >= least]


def _follow(source: np.ndarray, target: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Where each of the source's pixels is in the target, or NaN."""
    if not len(pixels) or source.shape != target.shape:
        return np.full_like(pixels, np.nan)
    levels = max(int(np.log2(min(source.shape) / _WINDOW)), 0)  # until a patch fills the image
    options = {"winSize": (_WINDOW, _WINDOW), "maxLevel": levels}
    there, found, _ = cv2.calcOpticalFlowPyrLK(source, target, pixels, None, **options)
    back, found_back, _ = cv2.calcOpticalFlowPyrLK(target, source, there, None, **options)
    is_good = (found & found_back).astype(bool).ravel()
    is_good &= np.hypot(*(back - pixels).T) < _ROUND_TRIP
    is_good &= ((there >= _MARGIN) & (there < np.subtract(target.shape[::-1], _MARGIN))).all(axis=1)
    is_good &= np.sum(_patches(source, pixels) * _patches(target, there), axis=1) > _LIKENESS
    there[~is_good] = np.nan
    return there


def _patches(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """A row for each, of unit length. Its slope is taken out, which would look alike anywhere."""
    offsets = np.indices((_WINDOW, _WINDOW), np.float32).reshape(2, -1).T - _WINDOW // 2
    rows = cv2.remap(image, pixels[:, None] + offsets, None, cv2.INTER_LINEAR).astype(np.float32)
    slopes = rows @ offsets / np.square(offsets).sum(axis=0)
    rows -= rows.mean(axis=1, keepdims=True) + slopes @ offsets.T
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-6)


def _spacing(image: np.ndarray) -> float:
    """Between new corners: wide enough that they must spread over the image."""
    return 0.6 * float(np.sqrt(image.size / _TRACKS))


def _uncrowded(pixels: np.ndarray, distance: float) -> np.ndarray:
    """Which have no older track nearby. Two on one corner would count its error twice."""
    return np.tril(_distances(pixels, pixels) < distance, -1).sum(axis=1) == 0


def _distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.hypot(*(these.T[:, :, None] - those.T[:, None]))
