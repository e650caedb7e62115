"""Feature tracks from one camera or a stereo pair, through the MSCKF. They correct odom itself."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.aiding import msckf
from inekf_ros.aiding.feed import Feed
from inekf_ros.aiding.frame import FEWEST, Frame
from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.aiding.window import Window
from inekf_ros.config import CameraConfig
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.observation import Observation, error, gather, widen
from inekf_ros.core.state import GYROSCOPE_BIAS

_LONGEST_GAP_NS = 1_000_000_000
_STILL_NS = 400_000_000
_STILL_MISS = 2.2  # standard deviations of a track
_STILL_SIGMA = 0.02
_ANY_BIAS = 0.05  # rad/s


class Camera(Sensor):
    name, topic_key = "camera", "features_topic"
    advice = (
        "Check that camera.frame, xyz and rpy give the optical frame (x right, y down, z ahead), "
        "that each id names one fixed point, the calibration, the stamps and camera.noise."
    )
    is_absolute = False

    def __init__(self, config: CameraConfig, first_slot: int) -> None:
        super().__init__(patience=2.0)
        self._config, self._window = config, Window(first_slot, config.clones)
        self.labels = [
            f"clone_{k}{part}" for k in range(config.clones) for part in ("_attitude", "")
        ]
        self.feed = Feed()
        self.restart()

    def faults(self) -> Iterator[tuple[str, str]]:
        yield from self.feed.faults()

    @property
    def is_tracking(self) -> bool:
        return self._is_tracking

    def restart(self) -> None:
        super().restart()
        self._is_new, self._is_tracking = True, False
        self._window.restart()

    def parts(self) -> list[object]:
        return [*super().parts(), self._window]

    def apply(self, view: View, frame: Frame) -> None:
        state, window, sigma = view.state, self._window, self._config.noise
        if self._is_new and view.is_adrift:
            widen(state, error(state, GYROSCOPE_BIAS), np.eye(3) * _ANY_BIAS**2)
        self._is_new = False
        if window.clones:
            last = window.clones[-1]
            if view.stamp_ns - last.stamp_ns > _LONGEST_GAP_NS or last.frame.rig is not frame.rig:
                window.clear(state)
        window.add(view, frame)
        self._hold_still(view, frame)
        if tracks := window.take(self._config.features):
            verdict = msckf.solve(state, window, tracks, sigma)
            self._is_tracking = verdict.fits.mean() >= 0.3
            if verdict.seen and self._is_tracking:
                gather(state, verdict.seen)
                self.correct(state)
            elif self.gate.miss(view.stamp_ns):
                view.loosen()
                window.clear(state)

    def _hold_still(self, view: View, frame: Frame) -> None:
        state, window = view.state, self._window
        earlier = [
            k for k, c in enumerate(window.clones) if view.stamp_ns - c.stamp_ns >= _STILL_NS
        ]
        if not earlier:
            return
        k = earlier[-1]
        old = window.clones[k].frame
        now, then = frame.shared(old)
        if len(now) < FEWEST:
            return
        R, p = window.poses(state)
        rays = old.rays[then, 0]
        both = np.stack([rays, rays @ R[k].T @ R[-1]])
        misses = np.median(
            np.linalg.norm(np.einsum("fij,tfj->tfi", frame.W[now, 0], both), axis=2), axis=1
        )
        if misses.min() > _STILL_MISS * self._config.noise:
            return
        J = window.errors(state).reshape(len(R), 6, -1)
        seen = Observation(p[k] - p[-1], J[-1, 3:] - J[k, 3:], np.eye(3) * _STILL_SIGMA**2)
        if is_plausible(surprise(state, seen), seen):
            gather(state, seen)
            apply_correction(state)
