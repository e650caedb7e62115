"""report.html: one page that needs no other file and runs no script."""

import base64
import logging
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from inekf_ros.offline.evaluation import Errors
from inekf_ros.offline.text import printable
from inekf_ros.offline.thinned import Thinned

_MOST_ROWS = 100
_STYLE = """
body { margin: 0; background: #f3f5f8; color: #1f2328; font: 15px/1.5 system-ui, sans-serif }
header { background: #14233c; color: white; padding: 28px 0 }
header div, main { max-width: 1040px; margin: auto; padding: 0 20px; overflow-wrap: anywhere }
header p { margin: 0; color: #a9bddb }
h1 { margin: 2px 0; font-size: 24px; font-weight: 600 }
h2 { margin: 0; font-size: 17px; font-weight: 600 }
section { margin: 18px 0; padding: 18px 20px; background: white; border-radius: 10px;
  box-shadow: 0 1px 3px #14233c1f; break-inside: avoid }
section > p { margin: 2px 0 8px; color: #57606a }
img { display: block; width: 100% }
.note { margin-top: 10px; padding: 9px 14px; border-left: 4px solid #d4880f; background: #fff7e6 }
.note.good { border-color: #2a9d6f; background: #ebf8f1 }
code { font-weight: 600 }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(140px, 1fr)); gap: 10px;
  margin: 10px 0 0 }
dl div { padding: 10px 14px; background: #f3f5f8; border-radius: 8px }
dt { color: #57606a; font-size: 13px }
dd { margin: 0; font-size: 21px; font-weight: 600 }
ul { columns: 260px; gap: 32px; margin: 0; padding: 0; font-size: 14px }
li { display: flex; justify-content: space-between; gap: 12px; padding: 3px 0;
  border-bottom: 1px solid #eaeef2; break-inside: avoid }
li b { font-weight: 600; white-space: nowrap }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 4px 10px; text-align: right; border-bottom: 1px solid #eaeef2 }
th { color: #57606a; font-weight: 500 }
tr > :first-child { text-align: left }
"""
_PICTURES = {
    "path": ("Path from above", "The base in odom."),
    "map": ("Path in the map", "With the absolute corrections, which odom leaves out."),
    "height": ("Height", "Of the base, above the lowest sole at the first estimate."),
    "velocity": ("Velocity", "In the base frame."),
    "attitude": ("Attitude", "Of the base in odom. Legs cannot observe yaw."),
    "biases": ("IMU biases", "In the IMU's frame."),
    "contacts": ("Contacts", "Dark where the filter takes the foot as planted."),
}
_ERRORS = {
    "ate_m": ("ATE", "{:.4f} m"),
    "rpe_m_per_m": ("RPE per metre", "{:.4f} m"),
    "drift_m": ("Final drift", "{:.4f} m"),
    "drift_percent": ("Drift of the path", "{:.2f}%"),
    "height_m": ("Final height", "{:+.4f} m"),
    "yaw_deg": ("Final yaw", "{:+.2f}°"),
}


def render(
    summary: dict[str, Any],
    kept: Thinned,
    feet: Sequence[str],
    errors: Errors | None,
    map_track: Thinned,
) -> str:
    sections = [
        _findings(summary["findings"]),
        _errors(summary) if errors else _end(summary),
        *_pictures(summary, kept, feet, errors, map_track),
        _segments(summary["segments"]),
        _health(summary["health"]),
    ]
    source = _plain(summary["source"])
    thinning = f" · plots show one in {kept.stride}" if kept.stride > 1 else ""
    extent = f"{summary['duration_s']:.1f} s · {summary['samples']:,} estimates{thinning}"
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>inekf: {source}</title><style>{_STYLE}</style></head>
<body><header><div><p>inekf report</p><h1>{source}</h1><p>{extent}</p></div></header>
<main>{"".join(sections)}</main></body></html>
"""


def _findings(findings: list[dict[str, str]]) -> str:
    notes = [
        f'<div class="note"><code>[{_plain(found["code"])}]</code> {_plain(found["message"])}</div>'
        for found in findings
    ]
    all_clear = '<div class="note good">None: no check found a fault in the data.</div>'
    return _section("Findings", "", "".join(notes) or all_clear)


def _errors(summary: dict[str, Any]) -> str:
    errors = summary["errors"]
    tiles = [
        (label, "–" if errors[key] is None else pattern.format(errors[key]))
        for key, (label, pattern) in _ERRORS.items()
    ]
    where = f" of segment {errors['segment']}" if summary["segments"][1:] else ""
    note = (
        f"Over {errors['path_m']:.1f} m and {errors['duration_s']:.1f} s{where}, from one second "
        "in. ATE follows the best yaw and translation; for the final errors and in the plots, "
        "the starts coincide."
    )
    return _section("Error against truth", note, _tiles(tiles))


def _end(summary: dict[str, Any]) -> str:
    position = summary["segments"][-1]["final_position"]
    tiles = [(axis, f"{value:.3f} m") for axis, value in zip("xyz", position, strict=True)]
    return _section("Final position", "Give --truth to see errors as well.", _tiles(tiles))


def _pictures(
    summary: dict[str, Any],
    kept: Thinned,
    feet: Sequence[str],
    errors: Errors | None,
    map_track: Thinned,
) -> Iterable[str]:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it tells of its font cache on import
    from inekf_ros.offline.plots import Plots, svg

    truth, segment = (errors.truth, summary["errors"]["segment"]) if errors else (None, 0)
    plots = Plots(kept, feet, truth, segment, map_track)
    for name, (title, note) in _PICTURES.items():
        if {"contacts": feet, "map": map_track.count}.get(name, True):
            picture = base64.b64encode(svg(getattr(plots, name))).decode()
            image = f'<img alt="{title}" src="data:image/svg+xml;base64,{picture}">'
            yield _section(title, note, image)


def _segments(segments: list[dict[str, Any]]) -> str:
    if len(segments) == 1:
        return ""
    rows = [
        (str(index), f"{part['start_s']:.3f}", f"{part['duration_s']:.3f}", str(part["samples"]))
        for index, part in enumerate(segments)
    ]
    table = _table(("segment", "first stamp (s)", "duration (s)", "estimates"), rows)
    return _section("Segments", "Odom starts anew with each; the plots lay them end to end.", table)


def _health(health: dict[str, float]) -> str:
    items = "".join(
        f"<li>{_plain(name)} <b>{round(value, 4):.10g}</b></li>" for name, value in health.items()
    )
    return _section("Health", "Rates, drops, gaps and rejections.", f"<ul>{items}</ul>")


def _section(title: str, note: str, body: str) -> str:
    return f"<section><h2>{title}</h2>{note and f'<p>{note}</p>'}{body}</section>\n"


def _tiles(tiles: list[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<div><dt>{k}</dt><dd>{v}</dd></div>' for k, v in tiles)}</dl>"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{_plain(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows[:_MOST_ROWS])
    more = f"<p>summary.json lists all {len(rows)}.</p>" if rows[_MOST_ROWS:] else ""
    return f"<table>{line('th', header)}{body}</table>{more}"


def _plain(text: str) -> str:
    return escape(printable(text))
