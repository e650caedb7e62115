"""A camera's messages before they reach the filter: its lenses, which frames are worth a clone, and
what is wrong with them. Nothing here is rewound."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.frame import FEWEST, Frame, new_frame
from inekf_ros.aiding.readings import numbers
from inekf_ros.core.sightings import named_once
from inekf_ros.perception.lens import Lens, Rig, new_rig

_SOONEST_NS, _LATEST_NS = 45_000_000, 195_000_000  # from one keyframe to the next
_TURNOVER = 0.2  # of a keyframe's tracks
_PATIENCE_NS = 3_000_000_000
_LEAP = 0.25  # rad from one frame to the next, beyond what all features share
_LARGEST_ID = 2.0**63

_FAULTS = {
    "uncalibrated": (
        "camera-info",
        "Tracks come, but no usable CameraInfo has, so they are left out. Check camera.info_topic, "
        "or call add_camera_info.",
    ),
    "one_eyed": (
        "camera-info",
        "Tracks have pixels of a right image, but no usable CameraInfo of that camera has come, so "
        "only the left is used. Check camera.right_info_topic.",
    ),
    "unmatched": (
        "camera-no-features",
        "No track has a u_right and v_right, so only the left camera is used. Check that the "
        "tracker gets the right camera's images, and that left and right are not swapped.",
    ),
    "empty": (
        "camera-no-features",
        f"For seconds, fewer than {FEWEST} tracks have had a pixel that is a number, and the "
        "camera has been no help. Check the light, the lens, the scene's texture and the tracker.",
    ),
    "reused": (
        "camera-ids",
        "Track ids are reused: they come twice in a frame, or leap across the image. Such tracks "
        "are left out. Have the tracker give each feature an id of its own, and keep it.",
    ),
}


class Feed:
    def __init__(self) -> None:
        self._lenses: dict[bool, Lens] = {}  # by whether it is the right one
        self._rig: Rig | None = None
        self._last: Frame | None = None
        self._key: tuple[int, Frame] | None = None
        self._faulty_ns = Counter[str]()
        self._found: dict[str, None] = {}
        self._stamp_ns = 0

    def calibrate(self, is_right: bool, *info: Any) -> None:
        """A calibration that is refused leaves that camera without one."""
        self._lenses.pop(is_right, None)
        try:
            self._lenses[is_right] = Lens(*info)
        finally:
            left, right = self._lenses.get(False), self._lenses.get(True)
            self._rig = new_rig(left) if left else None
        if left and right:
            self._rig = new_rig(left, right)

    def read(self, stamp_ns: int, ids: Any, pixels: Any) -> Frame | None:
        ids = numbers(ids, "add_features: ids")
        pixels = numbers(pixels, "add_features: pixels", 2 * len(ids), 4 * len(ids))
        pixels = pixels.reshape(len(ids), -1 if len(ids) else 2)
        dt_ns, self._stamp_ns = min(max(stamp_ns - self._stamp_ns, 0), _LATEST_NS), stamp_ns
        self._note(dt_ns, uncalibrated=self._rig is None)
        if self._rig is None:
            return None
        is_single = named_once(ids)
        usable = is_single & (np.abs(ids) < _LARGEST_ID)
        frame = new_frame(self._rig, ids[usable].astype(np.int64), pixels[usable])
        is_reused = np.sum(~is_single) > 0.2 * len(ids) or self._leaps(frame)
        is_empty, self._last = len(frame.ids) < FEWEST, frame
        self._note(dt_ns, reused=is_reused, empty=is_empty and not is_reused)
        if not is_empty:
            is_matched, is_pair = np.isfinite(pixels[:, 2:]).any(), len(self._rig.lenses) == 2
            self._note(dt_ns, unmatched=is_pair and not is_matched)
            self._note(dt_ns, one_eyed=is_matched and not is_pair)
        return frame if len(frame.ids) else None

    def is_key(self, stamp_ns: int, frame: Frame) -> bool:
        """The sooner tracks end, the closer the clones, so that the window spans a track's life."""
        if self._key:
            since_ns, last = stamp_ns - self._key[0], self._key[1]
            lost = 1.0 - len(frame.shared(last)[0]) / len(last.ids)
            if -_LATEST_NS < since_ns < (_SOONEST_NS if lost > _TURNOVER else _LATEST_NS):
                return False
        self._key = stamp_ns, frame
        return True

    def faults(self) -> Iterator[tuple[str, str]]:
        return (_FAULTS[name] for name in self._found)

    def _leaps(self, frame: Frame) -> bool:
        if self._last is None:
            return False
        now, then = frame.shared(self._last)
        if len(now) < FEWEST:
            return False
        flow = frame.rays[now, 0] - self._last.rays[then, 0]
        return np.mean(np.linalg.norm(flow - flow.mean(axis=0), axis=1) > _LEAP) > 0.5

    def _note(self, dt_ns: int, **symptoms: Any) -> None:
        """A fault counts once it has shown for seconds more than it has not."""
        for name, shows in symptoms.items():
            self._faulty_ns[name] = max(self._faulty_ns[name] + (dt_ns if shows else -dt_ns), 0)
            if self._faulty_ns[name] > _PATIENCE_NS:
                self._found[name] = None
