"""Time-series plots. Each takes one run, or several that it overlays."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.figure import Figure

from inekf_ros.lie.quaternions import roll_pitch_yaw
from inekf_ros.monitor.status import STATUSES
from inekf_ros.offline.formats import CALIBRATION_COLUMNS
from inekf_ros.offline.report.canvas import GREY, TRUTH, binned, legend, line_style, literal, panels
from inekf_ros.offline.report.run import Run, Table, with_smoothed

LINES = "-", "--", ":", "-."  # of each run, in plots whose colours stand for feet or axes
_MAX_RESTARTS_MARKED = 30
_MAX_FEET_SHOWN = 16
_STATUS_COLOURS = "#4c9f70", "#7fb7e0", "#9a8fbf", "#e8a33d", "#c8423b"  # as in `STATUSES`
_BAND_PIXELS = 700


def status(figure: Figure, runs: Sequence[Run]) -> None:
    """One band for each run. A pixel shows the worst status within it."""
    (axes,) = _timeline(figure, runs, [""], max(0.4 * len(runs), 2.4))
    colours = to_rgba_array(_STATUS_COLOURS)
    for row, (run, time) in enumerate(_timed(runs)):
        if "status" in run.states.names:
            edges = np.linspace(time.min(), time.max(), _BAND_PIXELS, endpoint=False)
            starts = np.searchsorted(np.maximum.accumulate(time), edges).clip(0, len(time) - 1)
            worst = np.maximum.reduceat(np.nan_to_num(run.states["status"]), starts)
            band = colours[None, worst.clip(0, len(colours) - 1).astype(int)]
            extent = time.min(), time.max() + 1e-3, row + 0.3, row - 0.3
            axes.imshow(band, aspect="auto", extent=extent, interpolation="none")
            axes.text(0.003, row - 0.36, run.name, color=GREY, transform=axes.get_yaxis_transform())
    for name, colour in zip(STATUSES, _STATUS_COLOURS, strict=True):
        axes.plot([], [], color=colour, linewidth=6, label=name.value)
    axes.set(yticks=[], ylim=(len(runs) - 0.5, -0.7))
    axes.grid(False)
    legend(axes)


def error(figure: Figure, runs: Sequence[Run]) -> None:
    (axes,) = _timeline(figure, runs, ["m"], 2.4)
    for run, time in _timed(with_smoothed(runs)):
        if run.truth is not None:
            distance = np.linalg.norm(run.poses.position - run.truth.position, axis=1)
            axes.plot(time, distance, **line_style(run, "error"))
            three_sigma = np.where(np.isnan(distance), np.nan, 3 * run.sigma)
            axes.plot(time, three_sigma, "--", color=line_style(run)["color"], label="3σ")
    axes.set_ylim(bottom=0)
    legend(axes)


def consistency(figure: Figure, runs: Sequence[Run]) -> None:
    (axes,) = _timeline(figure, runs, ["NIS per degree of freedom"], 2.4)
    for run, trace, time in _traced(runs):
        known = np.isfinite(trace["nis"])
        count = binned(known.astype(float), np.add)
        mean = binned(np.nan_to_num(trace["nis"]), np.add) / np.where(count, count, np.nan)
        axes.plot(binned(time, np.maximum), mean.clip(1e-3), **line_style(run, "the legs"))
    axes.axhline(1, color=TRUTH, linestyle="--", label="white noise as configured")
    low, high = np.log10(axes.dataLim.intervaly)
    ticks = 10.0 ** np.arange(np.floor(min(low, -1)), np.ceil(max(high, 1)) + 1)
    axes.set_yscale("log")
    axes.set(yticks=ticks, yticklabels=[f"{tick:g}" for tick in ticks], ylim=ticks[[0, -1]])
    axes.minorticks_off()
    legend(axes)


def slips(figure: Figure, runs: Sequence[Run]) -> None:
    (axes,) = _timeline(figure, runs, ["cumulative slip (m)"], 2.4)
    colours: dict[str, str] = {}
    for run, trace, time in _traced(runs):
        for foot, slip in list(trace.by_foot("slip_").items())[:_MAX_FEET_SHOWN]:
            colour = colours.setdefault(foot, f"C{len(colours)}")
            curve = binned(time, np.maximum), binned(slip.cumsum(), np.maximum)
            line = LINES[runs.index(run)]
            axes.plot(*curve, line, color=colour, linewidth=1.3, label=literal(foot))
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))
    legend(axes, inside=True)


def timing(figure: Figure, runs: Sequence[Run]) -> None:
    labels = {"imu_interval": "IMU (ms)", "joint_age": "joints", "contact_age": "contacts"}
    traces = list(_traced(runs))
    shown = [name for name in labels if any(np.isfinite(t[name]).any() for _, t, _ in traces)]
    stack = _timeline(figure, runs, [labels[name] for name in shown], 2.4)
    for name, axes in zip(shown, stack, strict=True):
        for run, trace, time in traces:
            axes.plot(
                binned(time, np.maximum), 1e3 * binned(trace[name], np.fmax), **line_style(run)
            )
        low, high = axes.dataLim.intervaly
        top = max(1.2 * high, 1.0)
        axes.set_ylim(min(1.2 * low, -0.05 * top), top)
    legend(stack[0])


def contacts(figure: Figure, runs: Sequence[Run]) -> None:
    rows = [
        (run, time, foot, in_contact)
        for run, time in _timed(runs)
        for foot, in_contact in list(run.contacts.items())[:_MAX_FEET_SHOWN]
    ]
    (axes,) = _timeline(figure, runs, [""], max(0.4 * len(rows), 2.4))
    for row, (run, time, foot, in_contact) in enumerate(rows):
        edges = np.linspace(time[0], time[-1] + 1e-3, 701)
        samples = np.diff(np.interp(edges, time, np.arange(len(time)))).clip(1e-9)
        share = np.diff(np.interp(edges, time, in_contact.cumsum())) / samples
        shades = LinearSegmentedColormap.from_list("", ["white", line_style(run)["color"]])
        extent = edges[0], edges[-1], row + 0.2, row - 0.3
        axes.imshow(shades([share.clip(0, 1)]), aspect="auto", extent=extent, interpolation="none")
        name = literal(run.titled(foot))
        axes.text(0.003, row - 0.36, name, color=GREY, transform=axes.get_yaxis_transform())
    axes.set(yticks=[], ylim=(len(rows) - 0.65, -0.75))
    axes.grid(False)


def height(figure: Figure, runs: Sequence[Run]) -> None:
    (axes,) = _timeline(figure, runs, ["z (m)"], 2.4)
    for run, time in _timed(with_smoothed(runs, in_map=False)):
        truth = None if run.truth is None else run.truth.position[:, 2]
        _estimate(axes, run, time, run.states["z"], run.states["sigma_z"], truth)
    legend(axes)


def velocity(figure: Figure, runs: Sequence[Run]) -> None:
    stack = _timeline(figure, runs, ["x (m/s)", "y (m/s)", "z (m/s)"], 3.0)
    for run, time in _timed(with_smoothed(runs)):
        for axes, name in zip(stack, ("vx", "vy", "vz"), strict=True):
            _estimate(axes, run, time, run.states[name], run.states[f"sigma_{name}"])
    legend(stack[0])


def attitude(figure: Figure, runs: Sequence[Run]) -> None:
    stack = _timeline(figure, runs, ["roll (°)", "pitch (°)", "yaw (°)"], 3.0)
    for run, time in _timed(with_smoothed(runs, in_map=False)):
        angles = np.unwrap(roll_pitch_yaw(run.poses.quat_xyzw), axis=0)
        true = np.nan if run.truth is None else roll_pitch_yaw(run.truth.quat_xyzw)
        true = angles + (true - angles + np.pi) % (2 * np.pi) - np.pi
        sigmas = _angle_sigmas(angles, run.states.stack("sigma_roll sigma_pitch sigma_yaw"))
        for axes, *curves in zip(stack, angles.T, sigmas.T, true.T, strict=True):
            _estimate(axes, run, time, *np.degrees(curves))
    legend(stack[0])


def biases(figure: Figure, runs: Sequence[Run]) -> None:
    stack = _timeline(figure, runs, ["gyro (mrad/s)", "accel (m/s²)"], 3.0)
    scales = {"gyroscope": 1e3, "accelerometer": 1.0}
    for run, time in _timed(runs):
        line = LINES[runs.index(run)]
        for axes, (sensor, scale) in zip(stack, scales.items(), strict=True):
            for axis, colour in zip("xyz", ("C3", "C2", "C0"), strict=True):
                bias = scale * run.states[f"{sensor}_bias_{axis}"]
                axes.plot(
                    run.with_segment_gaps(time),
                    run.with_segment_gaps(bias),
                    line,
                    color=colour,
                    label=axis,
                )
    legend(stack[0])


def calibration(figure: Figure, runs: Sequence[Run]) -> None:
    stack = _timeline(figure, runs, ["time offset (ms)", "compliance (mrad/(N m))"], 3.0)
    for run, time in _timed(with_smoothed(runs)):
        for axes, name in zip(stack, CALIBRATION_COLUMNS, strict=True):
            if name in run.states.names:  # the folders of earlier releases lack these
                curve = map(run.with_segment_gaps, (time, 1e3 * run.states[name]))
                axes.plot(*curve, **line_style(run, "estimate"))
    legend(stack[0])


def _time_shift(run: Run, runs: Sequence[Run]) -> float:
    """The offset of a run on the time axis. Runs of the same bag share it; others start at 0."""
    first = min(runs, key=lambda other: other.start)
    return run.start - first.start if run.start < first.start + first.duration else 0.0


def _timed(runs: Sequence[Run]) -> Iterator[tuple[Run, np.ndarray]]:
    return ((run, run.states.time + _time_shift(run, runs)) for run in runs)


def _traced(runs: Sequence[Run]) -> Iterator[tuple[Run, Table, np.ndarray]]:
    return ((run, run.trace, run.trace.time + _time_shift(run, runs)) for run in runs if run.trace)


def _timeline(figure: Figure, runs: Sequence[Run], labels: list[str], height: float) -> list[Axes]:
    stack = panels(figure, labels, height)
    end = max(_time_shift(run, runs) + run.duration for run in runs)
    stack[-1].set(xlabel="time (s)", xlim=(0, max(end, 1e-3)))
    for axes in stack:
        for run in runs:
            for restart in run.segment_times[1:_MAX_RESTARTS_MARKED]:
                axes.axvline(restart + _time_shift(run, runs), color=GREY, linestyle=":")
    return stack


def _estimate(
    axes: Axes,
    run: Run,
    time: np.ndarray,
    value: np.ndarray,
    sigma: np.ndarray,
    truth: np.ndarray | None = None,
) -> None:
    axes.plot(
        run.with_segment_gaps(time), run.with_segment_gaps(value), **line_style(run, "estimate")
    )
    if run.is_smoothed:  # the filter's version has drawn the truth, and a wider band
        return
    if truth is not None and not np.isnan(truth).all():
        axes.plot(time, truth, color=TRUTH, linewidth=0.6, label="truth")
    if not run.name:  # the bands of several runs would hide each other
        # Scale the axis to the usual band, because the initial one is much wider.
        usual, (bottom, top) = 3 * np.percentile(sigma, 90), axes.get_ylim()
        time, low, high = map(run.with_segment_gaps, (time, value - 3 * sigma, value + 3 * sigma))
        axes.fill_between(
            time, low, high, color=line_style(run)["color"], alpha=0.16, lw=0, label="3σ"
        )
        axes.set_ylim(bottom - usual, top + usual)


def _angle_sigmas(angles: np.ndarray, about_fixed_axes: np.ndarray) -> np.ndarray:
    """The sigmas of roll, pitch and yaw. Correlations are ignored: states.csv has none."""
    (_, pitch, yaw), (x, y, z) = angles.T, about_fixed_axes.T
    roll = np.hypot(x * np.cos(yaw), y * np.sin(yaw)) / abs(np.cos(pitch))
    return np.c_[
        roll, np.hypot(x * np.sin(yaw), y * np.cos(yaw)), np.hypot(z, roll * np.sin(pitch))
    ]
