"""One camera that stays in place sees no parallax. Its tracks then have no depth, and would leave
the position free to drift away. So the lack of parallax is itself the observation."""

import numpy as np

from inekf_ros.aiding.camera.frame import FEWEST
from inekf_ros.aiding.camera.window import Clone, Window
from inekf_ros.aiding.gate import surprise
from inekf_ros.core.dense import DenseMeasurement
from inekf_ros.core.state import State

_SHORTEST_NS, _SHORTEST_AT_FIRST_NS = 350_000_000, 950_000_000
_MISS = 2.2  # times the noise, which alone gives a median of 1.7
_HIDDEN = 0.005  # rad: about the parallax that this hides
_TURNING = 10.0  # times that miss
_LIMIT = 2.0  # χ²: strict, as what is still misses by far less than it may
_ONSET = 2.0  # times the hidden motion


def stillness(
    state: State, window: Window, sigma: float, depth: float
) -> tuple[DenseMeasurement | None, bool]:
    """That it has not moved, if tracks and IMU say so, and whether it has turned meanwhile.

    The further the scene, by its ``depth``, the more motion may pass unseen.
    """
    first = _first_watched(window)
    if first is None:
        return None, False
    flow, parallax = _misses(state, window.clones[first], window.clones[-1]) / sigma
    if min(flow, parallax) > _MISS:
        return None, False
    # With the way from halfway too, the IMU can tell rest from a distant scene's slow parallax.
    ways, J = window.ways(state, first)
    seen = DenseMeasurement(-ways, J, np.eye(6) * (_HIDDEN * depth) ** 2)
    if surprise(state, seen) > _LIMIT:
        return None, False
    # A motion that has only just begun would not show yet, so the newest place counts less.
    onset = np.tile(seen.N[:3, :3], (2, 2)) * _ONSET**2
    return seen._replace(N=seen.N + onset), flow > _TURNING * _MISS


def _first_watched(window: Window) -> int | None:
    """The oldest clone that shares enough with the newest, if that is long enough ago."""
    newest = window.clones[-1]
    shortest_ns = _SHORTEST_NS if window.is_full else _SHORTEST_AT_FIRST_NS
    for k, clone in enumerate(window.clones):
        if newest.stamp_ns - clone.stamp_ns < shortest_ns:
            break
        if len(newest.frame.shared(clone.frame)[0]) >= FEWEST:
            return k
    return None


def _misses(state: State, first: Clone, last: Clone) -> np.ndarray:
    """The median motion of the features in pixels: as seen, and with the turn taken out."""
    now, then = last.frame.shared(first.frame)
    rays = first.frame.rays[then, 0]
    turned = rays @ state.rotations[first.rotation].T @ state.rotations[last.rotation]
    misses = np.einsum("fij,tfj->tfi", last.frame.W[now, 0], [rays, turned])
    return np.median(np.linalg.norm(misses, axis=2), axis=1)
