"""A stereo pair's tracks as landmarks. Each frame comes here first, and the rest to the MSCKF."""

import numpy as np

from inekf_ros.aiding.camera.frame import Frame
from inekf_ros.aiding.camera.sensor import Camera
from inekf_ros.aiding.landmarks import PointSensor
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.sensor import View
from inekf_ros.config.schema import CameraConfig
from inekf_ros.core.layout import Layout
from inekf_ros.core.sightings import Eye, Sightings
from inekf_ros.core.stereo import StereoSightings
from inekf_ros.core.tracks import TrackMap

_DRIFT = 0.015  # m/√m
_MAP_VARIANCE = 0.02**2  # m², of a known landmark
_FEWEST_TO_PLACE = 3  # known landmarks in one frame
_WIDEST = 0.1  # the cosine of a ray's angle from the axis
_MISFIT = 4.0  # standard deviations


class StereoLandmarks(PointSensor):
    name, label = "camera", "stereo_landmark"
    advice = "Check the stereo calibration, and that the ids in camera.map are those of the tracks."
    new_map = TrackMap
    map: TrackMap

    def __init__(self, config: CameraConfig, layout: Layout) -> None:
        super().__init__(config.map, config.landmarks, layout)
        self._matched: list[int] = []

    def take(self, view: View, frame: Frame, camera: Camera) -> tuple[Frame, bool]:
        """Returns the tracks that it had no use for, and whether the others held the estimate.

        Feet are better off alone than with a camera that the MSCKF doubts.
        """
        if len(frame.rig.lenses) < 2 or (camera.is_doubted and not view.is_adrift):
            return frame, False
        self._alignment, self._matched = camera.alignment, []
        sightings = _sightings(frame, camera.sigma)
        self.map.follow(self._eye(view), sightings, _DRIFT)
        used = self.gate.used
        self.apply(view, sightings)
        self.is_absolute = bool(self._matched)  # other tracks correct odom itself
        taken = [*self._matched, *self.map.held.keys() & sightings.rows.keys()]
        return frame.rows(~np.isin(frame.ids, taken)), self.gate.used > used

    def _eye(self, view: View) -> Eye:
        return Eye(view.state, *self._alignment.pose(view))

    def _credible(self, eye: Eye, sightings: Sightings, known: list[int]) -> list[int]:
        """Those that are as far from each other as the map says, if most are.

        A tracker numbers its tracks anew in each run, so the ids may mean nothing to the map.
        """
        if len(known) < _FEWEST_TO_PLACE:
            return known if self.frame and self.frame.is_pinned else []
        places = np.array([self._known(name) for name in known])
        rigid = _rigid(*sightings.place(eye, known), places)
        if len(rigid) >= max(_FEWEST_TO_PLACE, 0.5 * len(known)):
            return [known[k] for k in rigid]
        self.gate.rejected += 1
        return []

    def _match_known(
        self, eye: Eye, frame: LevelFrame, sightings: Sightings, known: list[int]
    ) -> list[bool]:
        """All at once, which is far quicker, and safe since they agree with each other."""
        state = eye.state
        expected, J = zip(*(frame.locate(state, self._known(name)) for name in known), strict=True)
        H = np.concatenate(eye.ordinary_error(sightings.place(eye, known)[0]) - J)
        seen, verdicts = sightings.compare(eye, known, np.array(expected), H, _MAP_VARIANCE)
        if 2 * sum(verdicts) < len(known):  # then it is the map's place that is wrong
            return [False] * len(known)
        frame.gather(state, seen)
        self._matched = [name for name, fits in zip(known, verdicts, strict=True) if fits]
        return verdicts


def _sightings(frame: Frame, sigma: float) -> StereoSightings:
    """On the plane z = 1 of each lens, where a pixel's noise is as the lens makes it."""
    z, turns = frame.rays[:, :, 2:], frame.rig.R.transpose(0, 2, 1)
    on_plane = frame.rays[:, :, :2] / np.where(z > _WIDEST, z, np.nan)
    W, whiteners = frame.W[..., :2] * z[..., None] / sigma, np.zeros((len(z), 4, 4))
    whiteners[:, :2, :2], whiteners[:, 2:, 2:] = W[:, 0], W[:, 1]
    projections = np.concatenate([turns, -turns @ frame.rig.t[:, :, None]], axis=2)
    return StereoSightings(frame.ids, on_plane, projections, whiteners)


def _rigid(points: np.ndarray, N: np.ndarray, places: np.ndarray) -> list[int]:
    """Leave out the worst point until every two are as far apart as their places."""
    between = points[:, None] - points
    apart = np.linalg.norm(between, axis=2)
    along = between / apart[:, :, None].clip(1e-9)
    variances = np.einsum("abi,aij,abj->ab", along, N, along) + _MAP_VARIANCE
    misfits = apart - np.linalg.norm(places[:, None] - places, axis=2)
    clash = misfits**2 > _MISFIT**2 * (variances + variances.T)
    kept = [*range(len(points))]
    while (clashes := clash[np.ix_(kept, kept)].sum(axis=1)).any():
        del kept[clashes.argmax()]
    return kept
