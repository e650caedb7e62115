"""What can be wrong with a camera, in the user's words, and when a symptom has lasted enough."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.camera.frame import FEWEST

NOTABLE_TURN, NOTABLE_DELAY = np.radians(4.0), 0.025  # rad and s
ADVICE = (
    "Check the mounting: camera.frame, xyz and rpy must give the optical frame (x right, y down, "
    "z ahead). Then the calibration, the stamps, that left and right are not swapped, and that "
    "each id names one fixed point."
)
_PATIENCE_NS = 3_000_000_000

# By symptom. Of those with one code, the first is told.
_FAULTS = {
    "uncalibrated": (
        "camera-info",
        "Tracks come, but no CameraInfo has, so they are left out. Check camera.info_topic, "
        "or call add_camera_info.",
    ),
    "one_eyed": (
        "camera-info",
        "Tracks have pixels of a right image, but no CameraInfo of that camera has come, so "
        "only the left is used. Check camera.right_info_topic.",
    ),
    "empty": (
        "camera-no-features",
        f"For seconds, fewer than {FEWEST} tracks have had a pixel that is a number, and the "
        "camera has been no help. Check the light, the lens, the scene's texture and the tracker.",
    ),
    "unmatched": (
        "camera-no-features",
        "No track has a u_right and v_right, so only the left camera is used. Check that the "
        "tracker gets the right camera's images, and that left and right are not swapped.",
    ),
    "reused": (
        "camera-ids",
        "Track ids are reused, or often matched falsely: they come twice in a frame, or leap "
        "across the image. What does not fit is left out. Have the tracker give each new feature "
        "a new id.",
    ),
    "fleeting": (
        "camera-ids",
        "No track id lasts from one frame to the next, so the camera shows no motion. Have the "
        "tracker keep each feature's id for as long as it follows it.",
    ),
    "doubted": (
        "aiding-rejected",
        "camera.features_topic disagrees with the estimate by far more than camera.noise, and is "
        f"left out or trusted less. {ADVICE} If all that is right, raise camera.noise.",
    ),
    "turned": (
        "camera-mounting",
        f"By its tracks, the camera is turned more than {np.degrees(NOTABLE_TURN):.0f}° from its "
        "mounting in the config. That is estimated, but slowly. Mend camera.rpy.",
    ),
    "delayed": (
        "camera-stamps",
        f"By its tracks, the camera's stamps are more than {NOTABLE_DELAY * 1e3:.0f} ms from the "
        "IMU's. Have the driver stamp the middle of each exposure.",
    ),
    "spinning": (
        "camera-no-parallax",
        "The camera is in pure rotation, so its tracks show no depth. With no foot down, it is "
        "taken to stay in place. Move it sideways, or use a stereo pair.",
    ),
}


class Symptoms:
    """One is a fault once it has shown for seconds more than it has not."""

    def __init__(self) -> None:
        self._shown_ns = dict.fromkeys(_FAULTS, 0)
        self.found = frozenset[str]()

    def note(self, dt_ns: int, **symptoms: Any) -> None:
        for name, shows in symptoms.items():
            self._shown_ns[name] = max(self._shown_ns[name] + (dt_ns if shows else -dt_ns), 0)
            if self._shown_ns[name] > _PATIENCE_NS:
                self.found |= {name}


def faults(found: frozenset[str]) -> Iterator[tuple[str, str]]:
    return (fault for name, fault in _FAULTS.items() if name in found)
