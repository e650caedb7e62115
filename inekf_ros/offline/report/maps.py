"""Pictures from above: paths, and the maps that were built along them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inekf_ros.offline.report.canvas import INK, TRUTH, legend, panels, pen
from inekf_ros.offline.report.run import Run

_PIXELS = 400


def path(figure: Figure, runs: Sequence[Run]) -> None:
    axes = _from_above(figure)
    for run in runs:
        _track(axes, run, run.broken(run.poses.position))
        if run.truth is not None:
            axes.plot(*run.truth.position[:, :2].T, "--", color=TRUTH, label="truth", zorder=3)
    legend(axes)


def path_in_map(figure: Figure, runs: Sequence[Run]) -> None:
    axes = _from_above(figure)
    for run in runs:
        if run.map_track is not None:
            _track(axes, run, run.map_track)
    legend(axes)


def landmarks(figure: Figure, runs: Sequence[Run]) -> None:
    """They are in the map where there is one, and else in odom."""
    axes = _from_above(figure)
    for run in runs:
        if run.landmarks is not None:
            dots = {"color": pen(run)["color"], "markersize": 3, "rasterized": True}
            axes.plot(*run.landmarks[:, :2].T, ".", label="landmarks", **dots)
            in_odom = run.broken(run.poses.position)
            _track(axes, run, in_odom if run.map_track is None else run.map_track)
    legend(axes)


def cloud(figure: Figure, run: Run, points: np.ndarray) -> None:
    """Counts the voxels above each pixel, so that walls stand out from floor and ceiling."""
    axes = _from_above(figure)
    low, high = np.percentile(points[:, :2], (0.1, 99.9), axis=0)
    # No finer than the points are spaced, or the picture would be mostly holes.
    pixels = min(_PIXELS, int(np.sqrt(len(points)) / 2) + 1)
    step = max((high - low).max() / pixels, 0.01)
    x, y = (np.arange(a - step, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    shade = np.log1p(np.histogram2d(points[:, 0], points[:, 1], (x, y))[0].T)
    extent = x[0], x[-1], y[0], y[-1]
    axes.imshow(shade, "Greys", origin="lower", extent=extent, interpolation="none")
    axes.grid(False)
    _track(axes, run, run.broken(run.poses.position))
    legend(axes)


def _from_above(figure: Figure) -> Axes:
    (axes,) = panels(figure, ["y (m)"], 3.0)
    axes.set_xlabel("x (m)")
    axes.set_aspect("equal", adjustable="datalim")
    return axes


def _track(axes: Axes, run: Run, position: np.ndarray) -> None:
    axes.plot(*position[:, :2].T, linewidth=1.6, **pen(run, "estimate"))
    axes.plot(*position[0, :2], "o", color=INK, markerfacecolor="white", label="start")
    axes.plot(*position[-1, :2], "s", color=pen(run)["color"], markersize=5)
