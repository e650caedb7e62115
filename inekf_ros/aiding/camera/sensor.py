"""Feature tracks from one camera or a stereo pair, through the MSCKF. They correct odom itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.camera import msckf
from inekf_ros.aiding.camera.alignment import Alignment
from inekf_ros.aiding.camera.faults import ADVICE, NOTABLE_DELAY, NOTABLE_TURN, Symptoms, faults
from inekf_ros.aiding.camera.feed import Feed
from inekf_ros.aiding.camera.frame import Frame
from inekf_ros.aiding.camera.search import USUAL_DEPTH, Search
from inekf_ros.aiding.camera.stillness import stillness
from inekf_ros.aiding.camera.window import Window
from inekf_ros.aiding.sensor import Sensor, View
from inekf_ros.config.schema import CameraConfig
from inekf_ros.core import dense
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.dense import covariance, error, span
from inekf_ros.core.layout import GYROSCOPE_BIAS, Layout
from inekf_ros.core.state import State

_ANY_BIAS = 0.05  # rad/s, of a gyroscope that no foot has calibrated
_LONGEST_GAP_NS = 1_000_000_000
_AMPLE = 0.15  # rad of parallax
_MEMORY = 30  # tracks
_NOISY, _NOISIEST = 2.0, 4.0  # times `camera.noise`
_AGREEING, _UNDECIDED = 0.4, 0.5  # of the tracks


class Camera(Sensor):
    name, topic_key, advice = "camera", "features_topic", ADVICE
    is_absolute, resting_speed, unusable = False, 0.1, None

    def __init__(self, config: CameraConfig, layout: Layout) -> None:
        super().__init__(patience=2.0)
        self._config, self.feed = config, Feed()
        self._search, self._symptoms = Search(), Symptoms()
        self.alignment = Alignment(layout)
        self._window = Window(layout, config.clones)
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._window.restart()
        self._search.restart()
        self.is_tracking, self.is_searching, self._is_new = False, False, True
        # What the tracks have shown of late.
        self.sigma, self._agreement, self._depth = self._config.noise, _UNDECIDED, USUAL_DEPTH
        self._turn = self._delay = 0.0

    def parts(self) -> list[object]:
        return [*super().parts(), self._window, self._search, self._symptoms]

    @property
    def is_doubted(self) -> bool:
        return self._agreement <= _AGREEING or self._is_noisy()

    def receive(self, stamp_ns: int, values: tuple[Any, ...]) -> Frame | None:
        return self.feed.read(stamp_ns, *values)

    def wants(self, stamp_ns: int, frame: Frame) -> bool:
        return self.feed.is_key(stamp_ns, frame)

    def apply(self, view: View, frame: Frame) -> None:
        dt_ns = self._clone(view, frame)
        is_spinning = not view.has_footing and self._hold_if_still(view.state)
        self._use_tracks(view, frame)
        self._symptoms.note(
            dt_ns,
            spinning=is_spinning and not frame.is_stereo,
            doubted=self.is_doubted,
            turned=self.is_tracking and self._turn > NOTABLE_TURN,
            delayed=self.is_tracking and abs(self._delay) > NOTABLE_DELAY,
        )

    def faults(self) -> Iterator[tuple[str, str]]:
        return faults(self.feed.symptoms.found | self._symptoms.found)

    def figures(self) -> dict[str, float]:
        return {
            "camera_noise_px": self.sigma,
            "camera_misalignment_deg": float(np.degrees(self._turn)),
            "camera_time_offset_s": self._delay,
        }

    def _clone(self, view: View, frame: Frame) -> int:
        """Returns the time since the clone before, or zero where the window begins."""
        state, window = view.state, self._window
        if self._is_new and view.is_adrift and covariance(state)[span(state, GYROSCOPE_BIAS)].any():
            dense.inflate(state, error(state, GYROSCOPE_BIAS), np.eye(3) * _ANY_BIAS**2)
        self._is_new = False
        last = window.clones[-1] if window.clones else None
        dt_ns = view.stamp_ns - last.stamp_ns if last else 0
        has_other_lenses = last and len(last.frame.rig.lenses) != len(frame.rig.lenses)
        if dt_ns > _LONGEST_GAP_NS or has_other_lenses:
            self._start_over(state)
            dt_ns = 0
        window.add(state, view.stamp_ns, frame, self.alignment.pose(view))
        return dt_ns

    def _hold_if_still(self, state: State) -> bool:
        """Returns whether it turns on the spot."""
        seen, has_turned = stillness(state, self._window, self.sigma, self._depth)
        if seen is None:
            return False
        dense.update(state, seen)
        apply_correction(state)
        self.is_tracking = True
        return has_turned

    def _use_tracks(self, view: View, frame: Frame) -> None:
        state, window = view.state, self._window
        is_lost = window.is_lost(state)
        self.is_searching = is_lost and not self.is_doubted
        # With little parallax, a track is worth much more once it spans the whole window.
        early = frame.is_stereo or window.reach(state) > _AMPLE * self._depth
        tracks = window.tracks(self._config.features, early, every=is_lost)
        solve = self._search.advance if is_lost else msckf.update
        verdict = solve(state, window, tracks, self.sigma) if tracks else None
        if tracks is None or verdict is None:
            return
        if verdict.seen or not is_lost:
            window.spend(tracks)
            self._search.restart()
        self._learn_from(verdict)
        # Where most tracks disagree, the few that fit do so by chance. And feet are better off
        # alone than with a camera that is far noisier than the config says.
        if self._agreement <= _AGREEING or (self._is_noisy() and not view.is_adrift):
            self._refuse(view)
        elif verdict.seen:
            dense.update(state, verdict.seen)
            self.correct(state)
            self.is_tracking, self._depth = True, verdict.depth or self._depth
            turn, self._delay = self.alignment.estimate(state)
            self._turn = float(np.linalg.norm(turn))

    def _learn_from(self, verdict: msckf.Verdict) -> None:
        """The noise moves towards that at which the typical track would fit."""
        weight, least = len(verdict.fits) / (len(verdict.fits) + _MEMORY), self._config.noise
        sigma = self.sigma * np.clip(verdict.misfit, 0.25, 4.0) ** (0.5 * weight)
        self.sigma = float(np.clip(sigma, least, _NOISIEST * least))
        self._agreement += weight * (verdict.fits.mean() - self._agreement)

    def _is_noisy(self) -> bool:
        return self.sigma > _NOISY * self._config.noise

    def _refuse(self, view: View) -> None:
        """With only the IMU against it, a camera that is refused for long is right."""
        apply_correction(view.state)  # by which a search takes back its guesses of the biases
        self.is_tracking = False
        if not view.is_adrift:
            self.gate.rejected += 1
        elif self.gate.miss(view.stamp_ns):
            view.loosen()
            self._start_over(view.state)
            self._agreement = _UNDECIDED

    def _start_over(self, state: State) -> None:
        self._window.clear(state)
        self._search.restart()
