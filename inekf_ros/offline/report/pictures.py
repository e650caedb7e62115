"""The plots of a page, in order, each with a note on how to read it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from inekf_ros.offline.report import maps, plots
from inekf_ros.offline.report.canvas import svg
from inekf_ros.offline.report.run import Run

_CONSISTENCY = (
    "The normalised innovation squared (NIS) of the leg updates. Below 1 is normal, because the "
    "default noise allows for backlash. A value that stays above 1 indicates a fault."
)
_SLIPS = (
    "The estimated slip of each foot during stance. If one foot slips far more than the others, "
    "check that leg. The textbook filter does not estimate slip."
)
_TIMING = "The longest interval between IMU timestamps, and the latency of the other inputs, in ms."


def pictures(runs: Sequence[Run]) -> Iterator[tuple[str, str, bytes]]:
    """Yields the title, note and SVG of each plot."""
    truth = any(run.truth is not None for run in runs)
    traces = [run.trace for run in runs if run.trace]
    legs = any(np.isfinite(trace["nis"]).any() for trace in traces)
    feet = any(run.contacts for run in runs)
    placed = any(run.map_track is not None for run in runs)
    landmarks = any(run.landmarks is not None for run in runs)
    status = any("status" in run.states.names for run in runs)
    few = len(runs) <= len(plots.LINES)  # plots with several lines or rows for each run
    styles = zip(runs[1:], ("dashed", "dotted", "dash-dotted"), strict=False)
    dashed = "".join(f" {run.name} is {style}." for run, style in styles)
    for shown, draw, title, note in (
        (True, maps.path, "Path from above", "The base in odom."),
        (status, plots.status, "Status", "Whether the estimate could be trusted at each time."),
        (truth, plots.error, "Position error", "It should stay below the filter's own 3σ."),
        (legs, plots.consistency, "Innovation consistency", _CONSISTENCY),
        (legs and few, plots.slips, "Slips by foot", _SLIPS + dashed),
        (traces, plots.timing, "Timing", _TIMING),
        (
            feet and few,
            plots.contacts,
            "Contacts",
            "Dark where the filter treats the foot as in contact.",
        ),
        (True, plots.height, "Height", "The height of the base in odom."),
        (True, plots.velocity, "Velocity", "In the base frame."),
        (
            True,
            plots.attitude,
            "Attitude",
            "The base in odom. Yaw is not observable from the legs.",
        ),
        (few, plots.biases, "IMU biases", "In the IMU's frame. They should converge." + dashed),
        (
            feet and any("joints_time_offset" in run.states.names for run in runs),
            plots.calibration,
            "Online calibration",
            "The joints' time offset, and their compliance beyond the configured. Both should "
            "converge. `inekf calibrate` finds these and more.",
        ),
        (
            placed,
            maps.path_in_map,
            "Path in the map",
            "Includes the absolute corrections in map -> odom.",
        ),
        (
            landmarks,
            maps.landmarks,
            "Landmarks",
            "The landmarks that are not in a known map, from above.",
        ),
    ):
        if shown:
            yield title, note, svg(partial(draw, runs=runs))
    for run in runs:
        if run.cloud is not None and len(run.cloud):
            frame = "the map" if run.smoothed_in_map else "odom"
            poses = ", from the smoothed poses" * bool(run.smoothed)
            note = f"From above, in {frame}{poses}. Doubled or blurred walls show drift."
            yield run.titled("Lidar map"), note, svg(partial(maps.cloud, run=run, points=run.cloud))
