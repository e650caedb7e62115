"""A truth alignment as it is stored in summary.json, and as it is shown to the user."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inekf_ros.offline.alignment.align import TruthAlignment

_DEGREES = 180 / math.pi
# For each key: the label, the factor from the stored unit to the label's, and the decimals.
_SHOWN = {
    "clock_offset": ("clock offset (ms)", 1e3, 1),
    "marker_position": ("marker position (cm)", 1e2, 1),
    "marker_rotation": ("marker rotation (deg)", _DEGREES, 2),
    "world_tilt": ("world tilt (deg)", _DEGREES, 2),
    "gyroscope_scale": ("gyroscope scale", 1.0, 4),
}


def to_summary(alignment: "TruthAlignment") -> dict[str, Any]:
    fitted = {key: getattr(alignment, key)._asdict() for key in _SHOWN}
    return {
        **{key: {name: a.tolist() for name, a in arrays.items()} for key, arrays in fitted.items()},
        **{key: getattr(alignment, key) for key in ("up_axis", "has_attitude", "has_height")},
    }


def alignment_rows(summary: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """A label and a text for each part of what `to_summary` returned."""
    for key, (label, factor, decimals) in _SHOWN.items():
        components = zip(
            *(summary[key][name] for name in ("value", "sigma", "observed")), strict=True
        )
        texts = [
            f"{factor * value:.{decimals}f} ± {factor * sigma:.{decimals}f}"
            if observed
            else "not observed"
            for value, sigma, observed in components
        ]
        if len(texts) > 1 and any(summary[key]["observed"]):
            texts = [f"{axis} {text}" for axis, text in zip("xyz", texts, strict=False)]
        yield label, ", ".join(dict.fromkeys(texts))
    if summary["up_axis"] != "+z":
        yield "world's up axis", str(summary["up_axis"])
    if not summary["has_attitude"]:
        measured = "positions" if summary["has_height"] else "x and y"
        yield "truth used", f"{measured} only"
