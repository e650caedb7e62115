"""A camera's messages before they reach the filter: its lenses, which frames are worth a clone, and
what is wrong with them. Nothing here is rewound."""

from collections import deque
from typing import Any

import numpy as np

from inekf_ros.aiding.camera.faults import Symptoms
from inekf_ros.aiding.camera.frame import FEWEST, Frame, new_frame
from inekf_ros.aiding.readings import numbers
from inekf_ros.core.sightings import named_once
from inekf_ros.perception.lens import Lens, Rig, new_rig

_SOONEST_NS, _LATEST_NS = 45_000_000, 195_000_000  # from one keyframe to the next
_TURNOVER = 0.2  # of a keyframe's tracks
_CALM, _LEAP = 0.05, 0.25  # rad from one frame to the next, beyond what all features share
_DOUBLED, _SCRAMBLED = 0.2, 0.7  # of a frame's ids: they come twice, and they leap
_RECENT_NS = 1_000_000_000
_LARGEST_ID = 2.0**63


class Feed:
    def __init__(self) -> None:
        self.symptoms = Symptoms()
        self._lenses: dict[str, Lens | None] = {}  # of the left and the right, once heard of
        self._rig: Rig | None = None
        self._last: Frame | None = None
        self._key: tuple[int, Frame] | None = None
        # For each of the last frames, the ids that were calm and those that leapt.
        self._steps = deque([(set[int](), set[int]())] * 3, maxlen=3)
        self._stamp_ns, self._recycled_ns = 0, -_RECENT_NS

    def calibrate(self, is_right: bool, *info: Any) -> None:
        """A calibration that is refused leaves that camera without one. The error has said why."""
        side = "right" if is_right else "left"
        self._lenses[side] = None
        try:
            self._lenses[side] = Lens(*info)
        finally:
            left, right = self._lenses.get("left"), self._lenses.get("right")
            self._rig = new_rig(left) if left else None
        if left and right:
            self._rig = new_rig(left, right)

    def read(self, stamp_ns: int, ids: Any, pixels: Any) -> Frame | None:
        ids = numbers(ids, "add_features: ids")
        pixels = numbers(pixels, "add_features: pixels", 2 * len(ids), 4 * len(ids))
        pixels = pixels.reshape(len(ids), -1 if len(ids) else 2)
        dt_ns, self._stamp_ns = min(max(stamp_ns - self._stamp_ns, 0), _LATEST_NS), stamp_ns
        self.symptoms.note(dt_ns, uncalibrated="left" not in self._lenses)
        if self._rig is None:
            return None
        is_single = named_once(ids)
        usable = is_single & (np.abs(ids) < _LARGEST_ID)
        frame = new_frame(self._rig, ids[usable].astype(np.int64), pixels[usable])
        is_doubled, is_empty = np.sum(~is_single) > _DOUBLED * len(ids), len(frame.ids) < FEWEST
        is_fleeting, is_scrambled = self._follow(frame)
        is_reused = is_doubled or is_scrambled or 0 <= stamp_ns - self._recycled_ns < _RECENT_NS
        self.symptoms.note(
            dt_ns, reused=is_reused, fleeting=is_fleeting, empty=is_empty and not is_doubled
        )
        if not is_empty:
            is_matched, is_pair = np.isfinite(pixels[:, 2:]).any(), len(self._rig.lenses) == 2
            self.symptoms.note(dt_ns, unmatched=is_pair and not is_matched)
            self.symptoms.note(dt_ns, one_eyed=is_matched and "right" not in self._lenses)
        return frame if len(frame.ids) and not (is_fleeting or is_scrambled) else None

    def is_key(self, stamp_ns: int, frame: Frame) -> bool:
        """The sooner tracks end, the closer the clones, so that the window spans a track's life."""
        if self._key:
            since_ns, last = stamp_ns - self._key[0], self._key[1]
            lost = 1.0 - len(frame.shared(last)[0]) / len(last.ids)
            if -_LATEST_NS < since_ns < (_SOONEST_NS if lost > _TURNOVER else _LATEST_NS):
                return False
        self._key = stamp_ns, frame
        return True

    def _follow(self, frame: Frame) -> tuple[bool, bool]:
        """Whether no id has lasted from the frame before, and whether most have leapt."""
        last, self._last = self._last, frame
        if last is None or min(len(frame.ids), len(last.ids)) < FEWEST:
            return False, False
        now, then = frame.shared(last)
        if len(now) < FEWEST:
            return len(now) == 0, False
        flow = frame.rays[now, 0] - last.rays[then, 0]
        steps, ids = np.linalg.norm(flow - np.median(flow, axis=0), axis=1), frame.ids[now]
        self._steps.append((set(ids[steps < _CALM]), set(ids[steps > _LEAP])))
        # A false match leaps away and back. An id that passes to a new feature leaps once.
        (calm_before, _), (_, leapt), (calm_after, _) = self._steps
        if calm_before & leapt & calm_after:
            self._recycled_ns = self._stamp_ns
        return False, bool(np.mean(steps > _LEAP) > _SCRAMBLED)
