"""Serialized images in, serialized tracks out; for the tracker's node and replay alike."""

from collections import deque
from collections.abc import Callable

import numpy as np

from inekf_ros.config import CameraConfig
from inekf_ros.messages.clouds import encode_cloud
from inekf_ros.messages.images import image_reader
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stage
from inekf_ros.perception.tracker import Tracker

_Image = tuple[int, str, np.ndarray]  # stamp in ns, frame, grey pixels
_TOGETHER_NS = 3_000_000  # the most that a pair's stamps may differ by
_MOST_WAITING = 3  # images, for their partners
_FEW_TRACKS, _EVIDENCE = 5, 20  # tracks; images in a row


class Tracking(Stage):
    """Gives ``publish`` the tracks of each left image, and the arrival that completed them."""

    unreadable_code, silent_code = "camera-image", "silent-topic"

    def __init__(self, camera: CameraConfig, publish: Callable[[bytes, int], None]) -> None:
        super().__init__(*filter(None, (camera.image_topic, camera.right_image_topic)))
        self._publish, self._tracker = publish, Tracker()
        self._is_stereo = len(self.topics) == 2
        self._lefts: deque[_Image] = deque()
        self._rights: deque[_Image] = deque(maxlen=2 * _MOST_WAITING)
        self._bare = self._unpaired = 0  # images in a row

    def _reader(self, topic: str, schema: Schema) -> Reader:
        read, images = image_reader(schema), (self._lefts, self._rights)[self.topics.index(topic)]

        def take(data: bytes, arrival: int) -> None:
            images.append(read(data))
            while self._lefts and not self._awaits_partner():
                self._publish(self._tracks(*self._lefts.popleft()), arrival)

        return take

    def _awaits_partner(self) -> bool:
        may_come = not self._rights or self._rights[-1][0] < self._lefts[0][0] - _TOGETHER_NS
        return self._is_stereo and may_come and len(self._lefts) <= _MOST_WAITING

    def _partner(self, stamp_ns: int) -> np.ndarray | None:
        for index, (its_stamp_ns, _, image) in enumerate(self._rights):
            if abs(its_stamp_ns - stamp_ns) <= _TOGETHER_NS:
                del self._rights[index]
                return image
        return None

    def _tracks(self, stamp_ns: int, frame: str, left: np.ndarray) -> bytes:
        ids, pixels, right_pixels = self._tracker.track(left, self._partner(stamp_ns))
        cloud = {"id": ids, "u": pixels[:, 0], "v": pixels[:, 1]}
        if self._is_stereo:
            cloud |= {"u_right": right_pixels[:, 0], "v_right": right_pixels[:, 1]}
        self._check(int(np.isfinite(right_pixels[:, 0]).sum()))
        return encode_cloud(stamp_ns, frame, cloud)

    def _check(self, matched: int) -> None:
        is_bare = self._tracker.followed < _FEW_TRACKS
        self._bare = self._bare + 1 if is_bare else 0
        self._unpaired = 0 if is_bare or matched >= _FEW_TRACKS else self._unpaired + 1
        if self._bare == _EVIDENCE:
            self.report(
                self.topics[0],
                "camera-no-features",
                f"{_EVIDENCE} images in a row had no features to follow, and the camera gives no "
                "help meanwhile. Check the light, the exposure, the focus and the lens cap.",
            )
        if self._is_stereo and self._unpaired == _EVIDENCE:
            self.report(
                self.topics[1],
                "camera-no-features",
                f"{_EVIDENCE} left images in a row found no match here, so the tracks are "
                "monocular. A pair needs one view, one size, and stamps within "
                f"{_TOGETHER_NS / 1e6:g} ms.",
            )
