"""Feature tracks from one camera or a stereo pair, through the MSCKF. They correct odom itself."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.aiding import msckf
from inekf_ros.aiding.alignment import Alignment
from inekf_ros.aiding.feed import Feed
from inekf_ros.aiding.frame import FEWEST, Frame
from inekf_ros.aiding.gate import is_plausible, surprise
from inekf_ros.aiding.search import Search
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.aiding.window import Window
from inekf_ros.config import CameraConfig
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.observation import Observation, error, gather, widen
from inekf_ros.core.state import GYROSCOPE_BIAS

_ANY_BIAS = 0.05  # rad/s, of a gyroscope that no foot has calibrated
_LONGEST_GAP_NS = 1_000_000_000
_MEMORY = 30  # tracks
_NOISY, _NOISIEST = 2.0, 4.0  # times `camera.noise`
_AGREEING = 0.4  # of the tracks
_STILL_NS = 350_000_000
_STILL_MISS = 2.2  # times the noise, which alone gives a median of 1.7
_STILL_SIGMA = 0.02  # m: about what that hides, in a room
_PATIENCE_NS = 3_000_000_000
_NOTABLE_TURN, _NOTABLE_DELAY = np.radians(4.0), 0.025


class Camera(Sensor):
    name, topic_key = "camera", "features_topic"
    advice = (
        "Check the mounting: camera.frame, xyz and rpy must give the optical frame (x right, y "
        "down, z ahead). Then the calibration, the stamps, and that each id names one fixed point."
    )
    is_absolute = False

    def __init__(self, config: CameraConfig, first_slot: int) -> None:
        super().__init__(patience=2.0)
        self._config, self.feed, self._search = config, Feed(), Search()
        self._alignment = Alignment(first_slot)
        self._window = Window(first_slot + len(Alignment.LABELS), config.clones)
        self.labels = [*Alignment.LABELS, *self._window.labels]
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._window.restart()
        self._search.restart()
        self.is_tracking, self._is_new = False, True
        self._sigma, self._agreement = self._config.noise, 0.5
        self._doubted_ns = self._spinning_ns = 0
        self._misalignment = 0.0, 0.0

    def parts(self) -> list[object]:
        return [*super().parts(), self._window, self._search]

    def apply(self, view: View, frame: Frame) -> None:
        state, window = view.state, self._window
        if self._is_new and view.is_adrift:
            widen(state, error(state, GYROSCOPE_BIAS), np.eye(3) * _ANY_BIAS**2)
        self._is_new = False
        last = window.clones[-1] if window.clones else None
        dt_ns = view.stamp_ns - last.stamp_ns if last else 0
        if last and (dt_ns > _LONGEST_GAP_NS or last.frame.rig is not frame.rig):
            window.clear(state)
            dt_ns = 0
        window.add(state, view.stamp_ns, frame, self._alignment.pose(view))
        is_spinning = self._hold_if_still(view, frame) and view.is_adrift
        self._spinning_ns = self._spinning_ns + dt_ns if is_spinning else 0
        is_doubted = self._agreement <= _AGREEING or self._sigma > _NOISY * self._config.noise
        self._doubted_ns = max(self._doubted_ns + (dt_ns if is_doubted else -dt_ns), 0)
        is_lost = window.is_lost(state)
        if not (tracks := window.tracks(self._config.features, only_due=not is_lost)):
            return
        solve = self._search.advance if is_lost else msckf.update
        if verdict := solve(state, window, tracks, self._sigma):
            if verdict.seen or not is_lost:
                window.spend(tracks)
                self._search.restart()
            self._follow(view, verdict)

    def faults(self) -> Iterator[tuple[str, str]]:
        found = dict(self.feed.faults())
        if self._doubted_ns > _PATIENCE_NS and "camera-ids" not in found:
            found["aiding-rejected"] = (
                "camera.features_topic disagrees with the estimate by far more than camera.noise, "
                f"and is left out or trusted less. {self.advice}"
            )
        if self._misalignment[0] > _NOTABLE_TURN:
            found["camera-mounting"] = (
                f"By its tracks, the camera is turned more than {np.degrees(_NOTABLE_TURN):.0f}° "
                "from its mounting in the config. That is estimated, but slowly. Mend camera.rpy."
            )
        if abs(self._misalignment[1]) > _NOTABLE_DELAY:
            found["camera-stamps"] = (
                f"By its tracks, the camera's stamps are more than {_NOTABLE_DELAY * 1e3:.0f} ms "
                "from the IMU's. Have the driver stamp the middle of each exposure."
            )
        if self._spinning_ns > _PATIENCE_NS:
            found["camera-no-parallax"] = (
                "The camera turns but does not move, so its tracks show no depth. With no foot "
                "down, it is taken to stay in place. Move it sideways, or use a stereo pair."
            )
        return iter(found.items())

    def figures(self) -> dict[str, float]:
        turn, delay = self._misalignment
        return {
            "camera_noise_px": self._sigma,
            "camera_misalignment_deg": float(np.degrees(turn)),
            "camera_time_offset_s": delay,
        }

    def _follow(self, view: View, verdict: msckf.Verdict) -> None:
        """Where most tracks disagree, the few that fit do so by chance."""
        weight, least = len(verdict.fits) / (len(verdict.fits) + _MEMORY), self._config.noise
        sigma = self._sigma * np.clip(verdict.misfit, 0.25, 4.0) ** (0.5 * weight)
        self._sigma = float(np.clip(sigma, least, _NOISIEST * least))
        self._agreement += weight * (verdict.fits.mean() - self._agreement)
        # Feet are better off alone than with a camera that is so far from what the config says.
        agrees = self._agreement > _AGREEING and (view.is_adrift or sigma <= _NOISY * least)
        if agrees and verdict.seen:
            gather(view.state, verdict.seen)
            self.correct(view.state)
            self.is_tracking = True
            turn, delay = self._alignment.estimate(view.state)
            self._misalignment = float(np.linalg.norm(turn)), delay
        elif not agrees:
            apply_correction(view.state)
            self.is_tracking = False
            if not view.is_adrift:
                self.gate.rejected += 1
            elif self.gate.miss(view.stamp_ns):
                view.loosen()
                self._window.clear(view.state)
                self._agreement = 0.5

    def _hold_if_still(self, view: View, frame: Frame) -> bool:
        """Tracks without parallax have no depth, and so leave the position free to drift away.

        Returns whether one camera turns on the spot.
        """
        state, window = view.state, self._window
        for clone in window.clones:
            if view.stamp_ns - clone.stamp_ns < _STILL_NS:
                return False
            now, then = frame.shared(clone.frame)
            if len(now) >= FEWEST:
                break
        rays = clone.frame.rays[then, 0]
        turned = rays @ state.rotations[clone.slot].T @ state.rotations[window.clones[-1].slot]
        misses = np.einsum("fij,tfj->tfi", frame.W[now, 0], [rays, turned])
        flow, parallax = np.median(np.linalg.norm(misses, axis=2), axis=1) / self._sigma
        if min(flow, parallax) < _STILL_MISS:
            way, J = window.way(state, clone)
            seen = Observation(-way, J, np.eye(3) * _STILL_SIGMA**2)
            if is_plausible(surprise(state, seen), seen):
                gather(state, seen)
                apply_correction(state)
                self.is_tracking = True
        return len(frame.rig.lenses) == 1 and parallax < _STILL_MISS < 0.1 * flow
