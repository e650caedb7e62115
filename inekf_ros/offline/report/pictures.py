"""Which pictures a page has, in order, and how to read each."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from inekf_ros.offline.report import maps, plots
from inekf_ros.offline.report.canvas import svg
from inekf_ros.offline.report.run import Run

_CONSISTENCY = (
    "How far the legs are from the prediction, in units of the expected noise. Below 1 is normal, "
    "since the defaults allow for play. A lasting excess is a fault."
)
_SLIPS = (
    "How far each planted foot seemed to slide. One far ahead of the rest points at its leg. "
    "The textbook filter sees no slip."
)
_TIMING = "In ms: the longest interval between IMU stamps, and how far other inputs were behind."


def pictures(runs: Sequence[Run]) -> Iterator[tuple[str, str, bytes]]:
    """Title, note and SVG."""
    truth = any(run.truth is not None for run in runs)
    traces = [run.trace for run in runs if run.trace]
    legs = any(np.isfinite(trace["nis"]).any() for trace in traces)
    feet = any(run.contacts for run in runs)
    placed = any(run.map_track is not None for run in runs)
    landmarks = any(run.landmarks is not None for run in runs)
    dashed = " B is dashed." if runs[1:] else ""
    for shown, draw, title, note in (
        (True, maps.path, "Path from above", "The base in odom."),
        (truth, plots.error, "Position error", "It should stay below the filter's own 3σ."),
        (legs, plots.consistency, "Innovation consistency", _CONSISTENCY),
        (legs, plots.slips, "Slips by foot", _SLIPS + dashed),
        (traces, plots.timing, "Timing", _TIMING),
        (feet, plots.contacts, "Contacts", "Dark where the filter takes the foot as planted."),
        (True, plots.height, "Height", "Of the base in odom."),
        (True, plots.velocity, "Velocity", "In the base frame."),
        (True, plots.attitude, "Attitude", "Of the base in odom. Legs cannot observe yaw."),
        (True, plots.biases, "IMU biases", "In the IMU's frame. They should settle." + dashed),
        (placed, maps.path_in_map, "Path in the map", "With the corrections that odom leaves out."),
        (landmarks, maps.landmarks, "Landmarks", "Those that no known map holds, from above."),
    ):
        if shown:
            yield title, note, svg(partial(draw, runs=runs))
    for run in runs:
        if run.cloud is not None and len(run.cloud):
            note = "From above, in odom. Doubled or blurred walls show drift."
            yield run.titled("Lidar map"), note, svg(partial(maps.cloud, run=run, points=run.cloud))
