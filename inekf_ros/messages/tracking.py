"""Run the feature tracker on image messages, and produce serialised feature tracks."""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.config.schema import CameraConfig
from inekf_ros.messages.clouds import encode_cloud
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stage

if TYPE_CHECKING:
    from inekf_ros.perception.tracker import Tracker

_Image = tuple[int, str, np.ndarray]  # stamp in ns, frame, grey pixels
_MAX_STEREO_SKEW_NS = 3_000_000  # between the stamps of a stereo pair
_MAX_WAITING = 3  # left images that wait for their right image
_MIN_TRACKS = 5  # an image with fewer counts as having no features
_CONFIRMATION_IMAGES = 20  # in a row with a fault, before it is reported


class Tracking(Stage):
    """Calls ``publish`` with each left image's tracks, and the arrival time that completed them.

    OpenCV is imported with the first reader, so that without it only the images are unreadable.
    """

    unreadable_code, silent_code = "camera-image", "silent-topic"

    def __init__(self, camera: CameraConfig, publish: Callable[[bytes, int], None]) -> None:
        super().__init__(*filter(None, (camera.image_topic, camera.right_image_topic)))
        self._publish, self._is_stereo = publish, len(self.topics) == 2
        self._lefts: deque[_Image] = deque()
        self._rights: deque[_Image] = deque(maxlen=2 * _MAX_WAITING)
        self._featureless = self._unpaired = 0  # images in a row

    @cached_property
    def _tracker(self) -> "Tracker":
        from inekf_ros.perception.tracker import Tracker

        return Tracker()

    def _reader(self, topic: str, schema: Schema) -> Reader:
        from inekf_ros.messages.images import image_reader

        read, images = image_reader(schema), (self._lefts, self._rights)[self.topics.index(topic)]

        def take(data: bytes, arrival: int) -> None:
            images.append(read(data))
            while self._lefts and not self._awaits_right_image():
                self._publish(self._tracks(*self._lefts.popleft()), arrival)

        return take

    def _awaits_right_image(self) -> bool:
        may_arrive = (
            not self._rights or self._rights[-1][0] < self._lefts[0][0] - _MAX_STEREO_SKEW_NS
        )
        return self._is_stereo and may_arrive and len(self._lefts) <= _MAX_WAITING

    def _right_image(self, stamp_ns: int) -> np.ndarray | None:
        for index, (right_stamp_ns, _, image) in enumerate(self._rights):
            if abs(right_stamp_ns - stamp_ns) <= _MAX_STEREO_SKEW_NS:
                del self._rights[index]
                return image
        return None

    def _tracks(self, stamp_ns: int, frame: str, left: np.ndarray) -> bytes:
        right = self._right_image(stamp_ns)
        ids, pixels, right_pixels = self._tracker.track(left, right)
        cloud = {"id": ids, "u": pixels[:, 0], "v": pixels[:, 1]}
        is_featureless = self._tracker.continued < _MIN_TRACKS
        self._featureless = self._featureless + 1 if is_featureless else 0
        if self._featureless == _CONFIRMATION_IMAGES:
            self.report(
                self.topics[0],
                "camera-no-features",
                f"{_CONFIRMATION_IMAGES} images in a row had no features to track, so the camera "
                "does not aid the filter. Check the light, the exposure, the focus and the lens "
                "cap.",
            )
        if self._is_stereo:
            cloud |= {"u_right": right_pixels[:, 0], "v_right": right_pixels[:, 1]}
            is_paired = np.isfinite(right_pixels[:, 0]).sum() >= _MIN_TRACKS
            self._unpaired = 0 if is_featureless or is_paired else self._unpaired + 1
        if self._unpaired == _CONFIRMATION_IMAGES:
            self.report(
                self.topics[1],
                "camera-no-features",
                f"{_CONFIRMATION_IMAGES} left images in a row had no stereo match in this topic, "
                "so the tracks are "
                f"monocular. {self._why_unpaired(stamp_ns, left, right)}",
            )
        return encode_cloud(stamp_ns, frame, cloud)

    def _why_unpaired(self, stamp_ns: int, left: np.ndarray, right: np.ndarray | None) -> str:
        if right is not None and right.shape != left.shape:
            return "The two images differ in size. Give both cameras one resolution."
        if right is not None:
            return (
                "The two images look different. Check this camera's lens, and that both face the "
                "same way."
            )
        if not self._rights:
            return "No usable image arrived with them. Check this camera's driver."
        gap_ns = min(abs(right_stamp_ns - stamp_ns) for right_stamp_ns, _, _ in self._rights)
        return (
            f"The nearest stamp is {gap_ns / 1e6:.0f} ms away, but a pair's may differ by only "
            f"{_MAX_STEREO_SKEW_NS / 1e6:g} ms. Trigger the cameras together, and give both "
            "images the same stamp."
        )
