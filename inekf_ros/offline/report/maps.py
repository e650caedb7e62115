"""Top-down plots: paths, landmarks and the lidar map."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from inekf_ros.offline.report.canvas import GREY, TRUTH, legend, line_style, panels
from inekf_ros.offline.report.run import Run, with_smoothed

_PIXELS = 400  # along the longer side of the lidar map


def path(figure: Figure, runs: Sequence[Run]) -> None:
    axes = _from_above(figure)
    for run in with_smoothed(runs, in_map=False):
        _track(axes, run, run.with_segment_gaps(run.poses.position))
        if run.truth is not None and not run.is_smoothed:
            axes.plot(*run.truth.position[:, :2].T, "--", color=TRUTH, label="truth", zorder=3)
    legend(axes)


def path_in_map(figure: Figure, runs: Sequence[Run]) -> None:
    axes = _from_above(figure)
    for run in with_smoothed(runs, in_map=True):
        if run.is_smoothed:
            _track(axes, run, run.with_segment_gaps(run.poses.position))
        elif run.map_track is not None:
            _track(axes, run, run.map_track)
    legend(axes)


def landmarks(figure: Figure, runs: Sequence[Run]) -> None:
    """Plot the landmarks, in the map frame if there is one, and otherwise in odom."""
    axes = _from_above(figure)
    for run in runs:
        if run.landmarks is not None:
            dots = {"color": line_style(run)["color"], "markersize": 3, "rasterized": True}
            axes.plot(*run.landmarks[:, :2].T, ".", label="landmarks", **dots)
            in_odom = run.with_segment_gaps(run.poses.position)
            _track(axes, run, in_odom if run.map_track is None else run.map_track)
    legend(axes)


def cloud(figure: Figure, run: Run, points: np.ndarray) -> None:
    """Plot the number of voxels above each pixel, so that walls stand out from the floor."""
    axes = _from_above(figure)
    low, high = np.percentile(points[:, :2], (0.1, 99.9), axis=0)
    # Pixels finer than the spacing of the points would be mostly empty.
    pixels = min(_PIXELS, int(np.sqrt(len(points)) / 2) + 1)
    step = max((high - low).max() / pixels, 0.01)
    x, y = (np.arange(a - step, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    shade = np.log1p(np.histogram2d(points[:, 0], points[:, 1], (x, y))[0].T)
    extent = x[0], x[-1], y[0], y[-1]
    axes.imshow(shade, "Greys", origin="lower", extent=extent, interpolation="none")
    axes.grid(False)
    mapped_by = run.smoothed or run
    _track(axes, mapped_by, mapped_by.with_segment_gaps(mapped_by.poses.position))
    legend(axes)


def _from_above(figure: Figure) -> Axes:
    (axes,) = panels(figure, ["y (m)"], 3.0)
    axes.set_xlabel("x (m)")
    axes.set_aspect("equal", adjustable="datalim")
    return axes


def _track(axes: Axes, run: Run, position: np.ndarray) -> None:
    axes.plot(*position[:, :2].T, linewidth=1.6, **line_style(run, "estimate"))
    axes.plot(*position[0, :2], "o", color=GREY, markerfacecolor="white", label="start")
    axes.plot(*position[-1, :2], "s", color=line_style(run)["color"], markersize=5)
