"""The findings about a camera. Each is reported once its condition has persisted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.camera.features import MIN_FEATURES

REPORTED_ROTATION_ERROR = np.radians(4.0)  # rad; so far beyond the prior that it converges slowly
REPORTED_TIME_OFFSET = 0.025  # s; likewise
_PERSISTENCE_NS = 3_000_000_000  # longer than a passing shadow, or a driver's start-up

REMEDY = (
    "Check the extrinsics: camera.frame, xyz and rpy must give the optical frame (x right, y down, "
    "z forward). Then check the intrinsics, the timestamps, that left and right are not swapped, "
    "and that each id belongs to one fixed point."
)

# The code and message for each condition. Of those that share a code, the first is reported.
_FINDINGS = {
    "no_camera_info": (
        "camera-info",
        "Tracks arrive, but no CameraInfo has, so they are ignored. Check camera.info_topic, "
        "or call add_camera_info.",
    ),
    "no_right_camera_info": (
        "camera-info",
        "Tracks have pixels in a right image, but no CameraInfo of that camera has arrived, so "
        "only the left camera is used. Check camera.right_info_topic.",
    ),
    "too_few_features": (
        "camera-no-features",
        f"For several seconds, fewer than {MIN_FEATURES} tracks have had valid pixels, so the "
        "camera has not been used. Check the light, the lens, the scene's texture and the tracker.",
    ),
    "no_stereo_matches": (
        "camera-no-features",
        "No track has a u_right and v_right, so only the left camera is used. Check that the "
        "tracker gets the right camera's images, and that left and right are not swapped.",
    ),
    "reused_ids": (
        "camera-ids",
        "Track ids are reused or often mismatched: they occur twice in a frame, or jump across "
        "the image. Such tracks are rejected as outliers. Make the tracker give each new feature "
        "a new id.",
    ),
    "no_lasting_ids": (
        "camera-ids",
        "No track id lasts from one frame to the next, so the camera measures no motion. Make the "
        "tracker keep each feature's id for as long as it tracks it.",
    ),
    "inconsistent": (
        "aiding-rejected",
        "camera.features_topic disagrees with the estimate by far more than camera.noise, so it is "
        f"rejected or given less weight. {REMEDY} If all that is right, raise camera.noise.",
    ),
    "rotation_error": (
        "camera-mounting",
        f"The camera's estimated rotation is more than {np.degrees(REPORTED_ROTATION_ERROR):.0f}° "
        "from its extrinsics in the config. So large an error converges slowly. Fix camera.rpy.",
    ),
    "time_offset": (
        "camera-stamps",
        f"The camera's estimated time offset from the IMU is over {REPORTED_TIME_OFFSET * 1e3:.0f} "
        "ms. Make the driver timestamp the middle of each exposure.",
    ),
    "pure_rotation": (
        "camera-no-parallax",
        "The camera is in pure rotation, so its tracks give no depth. With no foot in contact, its "
        "position is assumed constant. Move it sideways, or use a stereo pair.",
    ),
}


class FaultTimers:
    """Each timer counts up while its condition holds, and down to zero while it does not."""

    def __init__(self) -> None:
        self._timers_ns = dict.fromkeys(_FINDINGS, 0)
        self.confirmed = frozenset[str]()

    def advance(self, dt_ns: int, **conditions: Any) -> None:
        for name, holds in conditions.items():
            self._timers_ns[name] = max(self._timers_ns[name] + (dt_ns if holds else -dt_ns), 0)
            if self._timers_ns[name] > _PERSISTENCE_NS:
                self.confirmed |= {name}


def findings_for(conditions: frozenset[str]) -> Iterator[tuple[str, str]]:
    return (finding for name, finding in _FINDINGS.items() if name in conditions)
