"""A KLT feature tracker: Shi-Tomasi corners, tracked over time and from left to right."""

import numpy as np

from inekf_ros.perception.opencv import cv2

# Normalisation of the image.
_CONTRAST = 45.0  # grey levels; about three times this fits in 8 bits
_MIN_CONTRAST = 4.0  # grey levels; an image with less holds only sensor noise

# Detection.
_MAX_TRACKS = 150  # more than the filter uses, at a cost of about 10 ms an image
_MIN_NEW_TRACKS = 15  # detection is costly, so it waits until this many are missing
_CORNER_BLOCK = 5  # pixels across the neighbourhood of a corner; less would respond to noise
_STRONG_QUALITY = 0.03  # of the best corner's; such a corner is accepted whatever the noise
_MIN_QUALITY = 0.001  # of the best corner's; a lamp can be this much stronger than the room
_QUALITY_ABOVE_NOISE = 6e-5  # per grey level²; five times the quality of white noise
_NOISE_MEDIAN = 1.65  # standard deviations: the median size of white noise's second difference

# Tracking.
_PATCH = 15  # pixels across; a larger patch deforms more with the viewpoint
_MARGIN = _PATCH // 2 + 1  # pixels from the border, so that a whole patch is inside the image
_MAX_FORWARD_BACKWARD_ERROR = 0.5  # pixels; half of the filter's default noise
_MIN_CORRELATION = 0.8  # between two views of a patch; a false match has less


class Tracker:
    """It needs no calibration: it works on the raw images, and the filter rejects outliers."""

    def __init__(self) -> None:
        self._image = np.zeros((0, 0), np.uint8)
        self._ids = np.zeros(0, np.uint32)
        self._pixels = np.zeros((0, 2), np.float32)
        self._next_id = 0
        self.continued = 0  # the number of tracks that the latest image continued

    def track(
        self, left: np.ndarray, right: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From grey images of any bit depth: ids, left pixels, and right pixels or NaN."""
        image = _normalised(left)
        pixels = _match(self._image, image, self._pixels)
        kept = np.isfinite(pixels[:, 0])
        kept[kept] = _is_isolated(pixels[kept], _corner_spacing(image) / 2)
        self._image, self._ids, self._pixels = image, self._ids[kept], pixels[kept]
        self.continued = len(self._ids)
        if self.continued <= _MAX_TRACKS - _MIN_NEW_TRACKS:
            self._add_corners()
        if right is None:
            return self._ids, self._pixels, np.full_like(self._pixels, np.nan)
        return self._ids, self._pixels, _match(image, _normalised(right), self._pixels)

    def _add_corners(self) -> None:
        corners, spacing = _detect_corners(self._image), _corner_spacing(self._image)
        is_new = (_distances(corners, self._pixels) > 0.75 * spacing).all(axis=1)
        corners = corners[is_new][: _MAX_TRACKS - len(self._ids)]
        ids = (self._next_id + np.arange(len(corners))).astype(np.uint32)
        self._next_id += len(corners)
        self._ids = np.concatenate([self._ids, ids])
        self._pixels = np.concatenate([self._pixels, corners])


def _normalised(image: np.ndarray) -> np.ndarray:
    """With the local mean removed and a fixed contrast, so that exposure does not shift a match."""
    grey, blur_size = image.astype(np.float32), max(image.shape) // 10 | 1
    detail = grey - cv2.blur(grey, (blur_size, blur_size))
    # The fourth-power mean, so that a few marks on a blank wall are not amplified until they clip.
    contrast = np.sqrt(cv2.norm(detail * detail) / np.sqrt(detail.size))
    gain = _CONTRAST / contrast if contrast > _MIN_CONTRAST else 0.0
    return cv2.addWeighted(detail, gain, detail, 0.0, 128.0, dtype=cv2.CV_8U)


def _detect_corners(image: np.ndarray) -> np.ndarray:
    """The best first. A weak corner is accepted if it is well above the image's noise."""
    mask = np.zeros_like(image)
    mask[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = 1
    corners, qualities = cv2.goodFeaturesToTrackWithQuality(
        image, 3 * _MAX_TRACKS, _MIN_QUALITY, _corner_spacing(image), mask, blockSize=_CORNER_BLOCK
    )
    if corners is None:
        return np.zeros((0, 2), np.float32)
    noise = np.median(np.abs(np.diff(image[::8].astype(np.float32), 2))) / _NOISE_MEDIAN
    threshold = min(_STRONG_QUALITY * qualities.max(), _QUALITY_ABOVE_NOISE * max(noise, 1.0) ** 2)
    return corners.reshape(-1, 2)[qualities.ravel() >= threshold]


def _match(source: np.ndarray, target: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Where these pixels of the source are in the target, by pyramidal Lucas-Kanade, or NaN."""
    if not len(pixels) or source.shape != target.shape:
        return np.full_like(pixels, np.nan)
    levels = max(int(np.log2(min(source.shape) / _PATCH)), 0)  # until a patch fills the image
    options = {"winSize": (_PATCH, _PATCH), "maxLevel": levels}
    forward, found, _ = cv2.calcOpticalFlowPyrLK(source, target, pixels, None, **options)
    backward, found_back, _ = cv2.calcOpticalFlowPyrLK(target, source, forward, None, **options)
    far_corner = np.subtract(target.shape[::-1], _MARGIN)
    correlations = np.sum(_patches(source, pixels) * _patches(target, forward), axis=1)
    is_valid = (found & found_back).astype(bool).ravel() & (correlations > _MIN_CORRELATION)
    is_valid &= np.hypot(*(backward - pixels).T) < _MAX_FORWARD_BACKWARD_ERROR
    is_valid &= ((forward >= _MARGIN) & (forward < far_corner)).all(axis=1)
    forward[~is_valid] = np.nan
    return forward


def _patches(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Each as a unit row, without its mean and its gradient, which would correlate anywhere."""
    offsets = np.indices((_PATCH, _PATCH), np.float32).reshape(2, -1).T - _PATCH // 2
    rows = cv2.remap(image, pixels[:, None] + offsets, None, cv2.INTER_LINEAR).astype(np.float32)
    gradients = rows @ offsets / np.square(offsets).sum(axis=0)
    rows -= rows.mean(axis=1, keepdims=True) + gradients @ offsets.T
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-6)


def _corner_spacing(image: np.ndarray) -> float:
    """The least distance between new corners, in pixels. It spreads them over the whole image."""
    return 0.6 * float(np.sqrt(image.size / _MAX_TRACKS))


def _is_isolated(pixels: np.ndarray, distance: float) -> np.ndarray:
    """Which tracks have no older one nearby. Two on one corner would count its error twice."""
    return np.tril(_distances(pixels, pixels) < distance, -1).sum(axis=1) == 0


def _distances(these: np.ndarray, those: np.ndarray) -> np.ndarray:
    return np.hypot(*(these.T[:, :, None] - those.T[:, None]))
