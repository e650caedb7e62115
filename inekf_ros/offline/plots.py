"""The report's pictures, as SVG."""

import io
import warnings
from collections.abc import Callable, Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from inekf_ros.estimator.estimate import CONTACTS, Estimates
from inekf_ros.offline.evaluation import truth_in_odom
from inekf_ros.offline.text import printable
from inekf_ros.offline.thinned import Thinned
from inekf_ros.offline.trajectory import Trajectory, roll_pitch_yaw

_ESTIMATE, _TRUTH, _INK = "#1f6feb", "#e8710a", "#57606a"
_AXIS_COLOURS = "#d1495b", "#2a9d6f", "#1f6feb"
_WIDTH = 10  # inches
_MOST_BREAKS_MARKED = 50
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "inekf",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#afb8c1",
    "axes.labelcolor": _INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#eaeef2",
    "xtick.color": _INK,
    "ytick.color": _INK,
    "lines.linewidth": 1.0,
    "legend.frameon": False,
}


def svg(draw: Callable[[Figure], None]) -> bytes:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs missing from a font that the browser replaces
        figure, file = Figure(), io.BytesIO()
        draw(figure)
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None, "Type": None})
    return file.getvalue()


class Plots:
    """Each public method draws one picture. Segments lie end to end on the time axis."""

    def __init__(
        self,
        kept: Thinned,
        feet: Sequence[str],
        truth: Trajectory | None,
        truth_segment: int,
        map_track: Thinned,
    ) -> None:
        self._estimates = estimates = Estimates(kept.rows())
        self._feet, self._map_track = feet, map_track
        self._samples = np.minimum(np.arange(len(estimates)) * kept.stride, kept.count - 1)
        restarts = np.diff(estimates.segment) != 0
        self._breaks = np.flatnonzero(restarts) + 1
        self._time = np.r_[0, np.where(restarts, 0, np.diff(estimates.stamp_ns)).cumsum() * 1e-9]
        self._true_position, self._true_angles = np.full((2, len(estimates), 3), np.nan)
        if truth is not None:
            self._place_truth(truth, truth_segment)

    def path(self, figure: Figure) -> None:
        _from_above(figure, self._broken(self._estimates.position), self._true_position)

    def map(self, figure: Figure) -> None:
        _from_above(figure, self._map_track.rows(), np.full((1, 3), np.nan))

    def height(self, figure: Figure) -> None:
        (axes,) = self._panels(figure, ["z (m)"], 2.0)
        variance = self._estimates.pose_covariance[:, 2, 2]
        self._band(axes, self._estimates.position[:, 2], variance, self._true_position[:, 2])
        _legend(axes)

    def velocity(self, figure: Figure) -> None:
        panels = self._panels(figure, ["x (m/s)", "y (m/s)", "z (m/s)"], 1.3)
        for axis, axes in enumerate(panels):
            variance = self._estimates.twist_covariance[:, axis, axis]
            self._band(axes, self._estimates.velocity[:, axis], variance)
        _legend(panels[0])

    def attitude(self, figure: Figure) -> None:
        panels = self._panels(figure, ["roll (°)", "pitch (°)", "yaw (°)"], 1.3)
        angles = np.unwrap(roll_pitch_yaw(self._estimates.quat_xyzw), axis=0)
        truth = angles + (self._true_angles - angles + np.pi) % (2 * np.pi) - np.pi
        variances = _angle_variances(angles, self._estimates.pose_covariance[:, 3:, 3:])
        degree = np.degrees(1)
        for axes, angle, variance, true in zip(panels, angles.T, variances.T, truth.T, strict=True):
            self._band(axes, angle * degree, variance * degree**2, true * degree)
        _legend(panels[0])

    def biases(self, figure: Figure) -> None:
        panels = self._panels(figure, ["gyroscope (rad/s)", "accelerometer (m/s²)"], 1.6)
        biases = self._estimates.gyroscope_bias, self._estimates.accelerometer_bias
        for axes, bias in zip(panels, biases, strict=True):
            for values, colour, name in zip(bias.T, _AXIS_COLOURS, "xyz", strict=True):
                axes.plot(self._broken(self._time), self._broken(values), color=colour, label=name)
        _legend(panels[0])

    def contacts(self, figure: Figure) -> None:
        (axes,) = self._panels(figure, [""], min(0.45 * len(self._feet), 8))
        # The share of samples in contact, over about as many steps as a screen has pixels.
        edges = np.linspace(0, self._time[-1], 1801)
        counts = self._estimates.rows[:, CONTACTS : CONTACTS + len(self._feet)].T
        samples = np.diff(np.interp(edges, self._time, self._samples)).clip(1e-9)
        shades = LinearSegmentedColormap.from_list("", ["white", _ESTIMATE])
        for row, (foot, count) in enumerate(zip(self._feet, counts, strict=True)):
            share = np.diff(np.interp(edges, self._time, count)) / samples
            extent = 0, max(edges[-1], 1e-3), row + 0.2, row - 0.3
            axes.imshow(
                shades([share.clip(0, 1)]), aspect="auto", extent=extent, interpolation="none"
            )
            name = printable(foot)[:100].replace("$", r"\$")  # or it would be read as TeX
            axes.text(0.003, row - 0.36, name, color=_INK, transform=axes.get_yaxis_transform())
        axes.set(yticks=[], ylim=(len(self._feet) - 0.65, -0.75))
        axes.grid(False)

    def _place_truth(self, truth: Trajectory, segment: int) -> None:
        estimates = self._estimates
        poses = Trajectory(estimates.stamp_ns, estimates.position, estimates.quat_xyzw)
        shared = (poses.stamp_ns >= truth.stamp_ns[0]) & (poses.stamp_ns <= truth.stamp_ns[-1])
        shared &= estimates.segment == segment
        if shared.any():
            placed = truth_in_odom(poses[shared], truth.at(poses.stamp_ns[shared]))
            self._true_position[shared] = placed.position
            self._true_angles[shared] = roll_pitch_yaw(placed.quat_xyzw)

    def _panels(self, figure: Figure, labels: list[str], height: float) -> list[Axes]:
        """Stacked on one time axis, with the same margins in every picture."""
        total = len(labels) * height + 0.8
        figure.set_size_inches(_WIDTH, total)
        figure.subplots_adjust(0.08, 0.5 / total, 0.985, 1 - 0.3 / total, hspace=0.14)
        panels = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
        for axes, label in zip(panels, labels, strict=True):
            axes.set(ylabel=label, xlim=(0, max(self._time[-1], 1e-3)))
            for restart in self._time[self._breaks[:_MOST_BREAKS_MARKED]]:
                axes.axvline(restart, color=_INK, linestyle=":")
        panels[-1].set_xlabel("time (s)")
        return panels

    def _band(
        self, axes: Axes, value: np.ndarray, variance: np.ndarray, truth: np.ndarray | None = None
    ) -> None:
        reach = 3 * np.sqrt(variance.clip(0))
        time, low, high = map(self._broken, (self._time, value - reach, value + reach))
        axes.plot(time, self._broken(value), color=_ESTIMATE, label="estimate")
        if truth is not None and not np.isnan(truth).all():
            axes.plot(self._time, truth, color=_TRUTH, linewidth=0.8, label="truth")
        # The wide band of the first moments would flatten the rest.
        usual, (bottom, top) = np.percentile(reach, 90), axes.get_ylim()
        axes.fill_between(time, low, high, color=_ESTIMATE, alpha=0.16, linewidth=0, label="3σ")
        axes.set_ylim(bottom - usual, top + usual)

    def _broken(self, values: np.ndarray) -> np.ndarray:
        """With NaN between segments, so that no line joins them."""
        return np.insert(values, self._breaks, np.nan, axis=0)


def _from_above(figure: Figure, position: np.ndarray, true_position: np.ndarray) -> None:
    figure.set_size_inches(_WIDTH, 5.2)
    axes = figure.add_axes((0.08, 0.09, 0.905, 0.85))
    axes.plot(*position[:, :2].T, color=_ESTIMATE, lw=1.6, label="estimate")
    if not np.isnan(true_position).all():
        axes.plot(*true_position[:, :2].T, "--", color=_TRUTH, lw=1.3, label="truth")
    axes.plot(*position[0, :2], "o", color=_INK, mfc="white", label="start")
    axes.plot(*position[-1, :2], "s", color=_INK, label="end")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    _legend(axes)


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncol=4, borderaxespad=0)


def _angle_variances(angles: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of roll, pitch and yaw, from the covariance of a rotation about fixed axes."""
    _, pitch, yaw = angles.T
    zero = np.zeros_like(yaw)
    d_roll = np.c_[np.cos(yaw), np.sin(yaw), zero] / np.cos(pitch)[:, None]
    d_pitch = np.c_[-np.sin(yaw), np.cos(yaw), zero]
    d_yaw = d_roll * np.sin(pitch)[:, None] + [0, 0, 1]
    jacobian = np.stack([d_roll, d_pitch, d_yaw], axis=1)
    return np.einsum("nij,njk,nik->ni", jacobian, covariance, jacobian)
