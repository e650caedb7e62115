"""Prepares a camera's messages for the filter: intrinsics, checks of the ids, keyframe selection.

It sees each message once, on arrival, and is not rewound.
"""

from collections import deque
from typing import Any

import numpy as np

from inekf_ros.aiding.camera.faults import FaultTimers
from inekf_ros.aiding.camera.features import MIN_FEATURES, FeatureFrame, unproject
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.aiding.validation import flat_array
from inekf_ros.core.landmarks.observations import is_unique
from inekf_ros.perception.lens import Lens, Rig, new_rig

# Keyframe selection. Each interval is 5 ms short of a round period, to allow for timestamp jitter.
_KEYFRAME_INTERVAL_NS = 195_000_000  # the default window then spans 2 s, enough for parallax
_SHORT_KEYFRAME_INTERVAL_NS = 45_000_000  # while tracks end quickly, so each is in several frames
_MAX_LOST_FRACTION = 0.2  # of the last keyframe's tracks; above it, the short interval applies

# Checks of the ids. A feature's flow is its motion between frames, minus the median of all.
_SMOOTH_FLOW = 0.05  # rad; parallax between two frames is less
_JUMP_FLOW = 0.25  # rad; no tracker follows a feature so far
_MAX_DUPLICATE_FRACTION = 0.2  # of a frame's ids; more is no occasional mistake
_MAX_JUMP_FRACTION = 0.7  # of a frame's ids; with more, the ids are shuffled and it is dropped
_REUSE_HOLD_NS = 1_000_000_000  # a reused id shows in one frame only, so it counts for this long
_MAX_ID = 2.0**63  # ids are stored as int64


class CameraFrontEnd:
    def __init__(self) -> None:
        self.fault_timers = FaultTimers()
        self._lenses: dict[str, Lens | None] = {}  # by side; None if its CameraInfo was invalid
        self._rig: Rig | None = None
        self._previous: FeatureFrame | None = None
        self._keyframe: tuple[int, FeatureFrame] | None = None  # the latest, with its timestamp
        # For each of the last three frames, the ids that moved smoothly and those that jumped.
        self._flows = deque([(set[int](), set[int]())] * 3, maxlen=3)
        self._stamp_ns, self._since_reused_id = 0, Stopwatch()

    def set_camera_info(self, is_right: bool, *info: Any) -> None:
        """``info`` is the arguments of `Lens`. If that raises, the camera is left uncalibrated."""
        side = "right" if is_right else "left"
        self._lenses[side] = None
        try:
            self._lenses[side] = Lens(*info)
        finally:
            left, right = self._lenses.get("left"), self._lenses.get("right")
            self._rig = new_rig(left) if left else None
        if left and right:
            self._rig = new_rig(left, right)

    def read(self, stamp_ns: int, ids: Any, pixels: Any) -> FeatureFrame | None:
        """The arguments of `add_features` as a frame, or None if it cannot be used."""
        ids = flat_array(ids, "add_features: ids")
        pixels = flat_array(pixels, "add_features: pixels", 2 * len(ids), 4 * len(ids))
        pixels = pixels.reshape(len(ids), -1 if len(ids) else 2)
        dt_ns = min(max(stamp_ns - self._stamp_ns, 0), _KEYFRAME_INTERVAL_NS)
        self._stamp_ns = stamp_ns
        self.fault_timers.advance(dt_ns, no_camera_info="left" not in self._lenses)
        if self._rig is None:
            return None
        is_single = is_unique(ids)
        is_valid = is_single & (np.abs(ids) < _MAX_ID)
        frame = unproject(self._rig, ids[is_valid].astype(np.int64), pixels[is_valid])
        has_duplicates = np.sum(~is_single) > _MAX_DUPLICATE_FRACTION * len(ids)
        has_too_few = len(frame.ids) < MIN_FEATURES
        are_all_new, are_shuffled = self._compare_with_previous(frame)
        was_reused = 0 <= self._since_reused_id.elapsed_ns(stamp_ns) < _REUSE_HOLD_NS
        self.fault_timers.advance(
            dt_ns,
            reused_ids=has_duplicates or are_shuffled or was_reused,
            no_lasting_ids=are_all_new,
            too_few_features=has_too_few and not has_duplicates,
        )
        if not has_too_few:
            has_matches = np.isfinite(pixels[:, 2:]).any()
            self.fault_timers.advance(
                dt_ns,
                no_stereo_matches=len(self._rig.lenses) == 2 and not has_matches,
                no_right_camera_info=has_matches and "right" not in self._lenses,
            )
        return frame if len(frame.ids) and not (are_all_new or are_shuffled) else None

    def select_keyframe(self, stamp_ns: int, frame: FeatureFrame) -> bool:
        """Whether this frame becomes a keyframe. The sooner tracks end, the more frames do."""
        if self._keyframe:
            elapsed_ns, last = stamp_ns - self._keyframe[0], self._keyframe[1]
            lost = 1.0 - len(frame.common_rows(last)[0]) / len(last.ids)
            is_urgent = lost > _MAX_LOST_FRACTION
            interval_ns = _SHORT_KEYFRAME_INTERVAL_NS if is_urgent else _KEYFRAME_INTERVAL_NS
            if -_KEYFRAME_INTERVAL_NS < elapsed_ns < interval_ns:
                return False
        self._keyframe = stamp_ns, frame
        return True

    def _compare_with_previous(self, frame: FeatureFrame) -> tuple[bool, bool]:
        """Whether all ids are new since the previous frame, and whether most of them jumped."""
        previous, self._previous = self._previous, frame
        if previous is None or min(len(frame.ids), len(previous.ids)) < MIN_FEATURES:
            return False, False
        now, before = frame.common_rows(previous)
        if len(now) < MIN_FEATURES:
            return len(now) == 0, False
        motion = frame.rays[now, 0] - previous.rays[before, 0]
        flow, ids = np.linalg.norm(motion - np.median(motion, axis=0), axis=1), frame.ids[now]
        self._flows.append((set(ids[flow < _SMOOTH_FLOW]), set(ids[flow > _JUMP_FLOW])))
        # A false match jumps away and back. An id that is reused for a new feature jumps once.
        (smooth_before, _), (_, jumped), (smooth_after, _) = self._flows
        if smooth_before & jumped & smooth_after:
            self._since_reused_id.start(self._stamp_ns)
        return False, bool(np.mean(flow > _JUMP_FLOW) > _MAX_JUMP_FRACTION)
