"""The page beside the layer: the residuals before and after, and each parameter with its error."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.offline.calibrate import description
from inekf_ros.offline.calibrate.results import Calibration, FittedParameter
from inekf_ros.offline.report.markup import Html, document, image, section, table, tag

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEFORE, _AFTER = "#e8710a", "#1f6feb"
_SLOWEST = 0.1  # mm/s, where the logarithmic axis begins at the latest


def render(calibration: Calibration, source: str) -> str:
    changed = sum(parameter.status == "changed" for parameter in calibration.parameters)
    headline = f"{changed} of {len(calibration.parameters)} parameters are changed"
    remarks = [
        tag("div", text, kind="note warning") for text in description.unobserved(calibration)
    ]
    note = "These keep their configured values." if remarks else "The walk shows every parameter."
    sections = [
        section(headline, description.outcome(calibration), kind="assessment ok wide"),
        *_plots(calibration),
        section("Not observed", note, *remarks, kind="wide"),
        *(_parameters(key, rows) for key in description.KEYS if (rows := calibration.of(key))),
        *_other_tables(calibration),
    ]
    header = [tag("h1", "Calibration"), tag("p", tag("b", source))]
    return document(f"inekf calibrate: {source}", header, sections)


def _parameters(key: str, parameters: list[FittedParameter]) -> Html:
    rows = ([p.label, *description.numbers(p), p.status] for p in parameters)
    listing = table(["", "configured", "value", "σ", "status"], rows)
    return section(description.heading(key), key, listing)


def _other_tables(calibration: Calibration) -> Iterator[Html]:
    for title, note, rows in (
        ("Noise levels", "In the keys' units.", description.other_keys(calibration, "noise")),
        (
            "Remaining uncertainty",
            "The RMS standard deviation of each kind, in the keys' units.",
            description.other_keys(calibration, "uncertainty."),
        ),
        ("Truth alignment", "With standard deviations.", description.truth_rows(calibration)),
    ):
        if rows:
            yield section(title, note, table(["", ""], rows))


def _plots(calibration: Calibration) -> Iterator[Html]:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it logs its font cache on import
    from inekf_ros.offline.report.canvas import svg

    speeds = [np.maximum(1e3 * speed, _SLOWEST) for speed in calibration.check.speeds]
    for title, note, draw in (
        ("Residuals", "A planted foot's speed in the held-out part. It should be zero.", _in_order),
        ("Their distribution", "The share of those samples that is below a speed.", _cumulative),
    ):
        if len(speeds[0]):
            yield section(title, note, image(title, svg(partial(draw, *speeds))))


def _in_order(before: np.ndarray, after: np.ndarray, figure: "Figure") -> None:
    from inekf_ros.offline.report.canvas import legend, panels

    (axes,) = panels(figure, ["mm/s"], 2.4)
    shown = np.arange(0, len(before), -(-len(before) // 400))
    for speeds, colour, label in ((before, _BEFORE, "before"), (after, _AFTER, "after")):
        axes.plot(shown, speeds[shown], ".", markersize=2.5, color=colour, label=label)
    axes.set(yscale="log", xlabel="sample of a planted foot, in the order of time")
    legend(axes)


def _cumulative(before: np.ndarray, after: np.ndarray, figure: "Figure") -> None:
    from inekf_ros.offline.report.canvas import legend, panels

    (axes,) = panels(figure, ["%"], 2.4)
    percent = np.linspace(0.5, 99.5, 100)
    for speeds, colour, label in ((before, _BEFORE, "before"), (after, _AFTER, "after")):
        axes.plot(np.percentile(speeds, percent), percent, color=colour, label=label, linewidth=1.5)
    axes.set(xscale="log", xlabel="mm/s")
    legend(axes)
