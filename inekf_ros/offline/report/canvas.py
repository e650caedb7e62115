"""The style that all plots share, and their export to SVG."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from inekf_ros.offline.report.run import Run
from inekf_ros.offline.text import printable

GREY, TRUTH = "#57606a", "#1f2328"
_RUN_COLOURS = (
    *("#1f6feb", "#e8710a", "#1a7f55", "#c0262f", "#8250df", "#8c564b", "#e377c2"),
    *("#17becf", "#bcbd22", "#7f7f7f", "#0a3069", "#f2c12e", "#7ee787"),
)
_MAX_LABELS_ABOVE = 5  # of a legend that fits in one row
_WIDTH = 5.6  # inches
_LEFT, _RIGHT, _BELOW, _ABOVE = 0.72, 0.14, 0.48, 0.3  # inches of margin around the axes
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "inekf",
    "font.size": 9.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#afb8c1",
    "axes.labelcolor": GREY,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "grid.color": "#eaeef2",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "lines.linewidth": 0.9,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.columnspacing": 1.2,
}


def svg(draw: Callable[[Figure], None]) -> bytes:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # About glyphs missing from a font that the browser replaces.
        warnings.simplefilter("ignore")
        figure, file = Figure(), io.BytesIO()
        draw(figure)
        metadata = {"Date": None, "Creator": None, "Type": None}
        figure.savefig(file, format="svg", dpi=150, metadata=metadata)
    return file.getvalue()


def panels(figure: Figure, labels: Sequence[str], height: float) -> list[Axes]:
    """Stacked axes that share the horizontal axis, with the same margins in every plot."""
    total = height + _BELOW + _ABOVE
    figure.set_size_inches(_WIDTH, total)
    sides = _LEFT / _WIDTH, _BELOW / total, 1 - _RIGHT / _WIDTH, 1 - _ABOVE / total
    figure.subplots_adjust(*sides, hspace=0.16)
    stack = list(figure.subplots(len(labels), sharex=True, squeeze=False)[:, 0])
    for axes, label in zip(stack, labels, strict=True):
        axes.set_ylabel(label)
        axes.yaxis.set_label_coords(-0.115, 0.5)
        # Use few ticks, because they take most of the drawing time.
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(3 if labels[1:] else 5, steps=[1, 2, 5, 10]))
    return stack


def line_style(run: Run, label_if_alone: str = "") -> dict[str, Any]:
    colour = _RUN_COLOURS[(ord(run.name[-1:] or "A") - ord("A")) % len(_RUN_COLOURS)]
    if run.is_smoothed and run.name:
        return {"color": colour, "label": f"{run.name} smoothed", "linestyle": ":"}
    if run.is_smoothed:
        return {"color": _RUN_COLOURS[1], "label": "smoothed"}
    return {"color": colour, "label": run.name or ("filter" if run.smoothed else label_if_alone)}


def legend(axes: Axes, inside: bool = False) -> None:
    """Draw a legend with one entry for each distinct label."""
    handles: dict[str, Any] = {}
    for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
        handles.setdefault(label, handle)
    if inside or len(handles) > _MAX_LABELS_ABOVE:
        place: Any = "upper left" if inside else "best"
        axes.legend(handles.values(), handles, loc=place, ncol=1 + len(handles) // 9)
    elif handles:
        above: dict[str, Any] = {"bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(handles.values(), handles, loc="lower right", ncol=_MAX_LABELS_ABOVE, **above)


def literal(name: str) -> str:
    """Escape ``name``: matplotlib parses $ as TeX, and hides labels that start with _."""
    return " " * name.startswith("_") + printable(name)[:60].replace("$", r"\$")


def binned(values: np.ndarray, merge: np.ufunc, max_bins: int = 600) -> np.ndarray:
    """Reduce ``values`` to at most ``max_bins``, by merging neighbours with ``merge``."""
    return merge.reduceat(values, np.arange(0, len(values), -(-len(values) // max_bins)))
