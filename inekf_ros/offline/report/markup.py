"""HTML building blocks for a self-contained page without scripts."""

import base64
import os
from collections.abc import Iterable, Sequence
from html import escape
from urllib.parse import quote

from inekf_ros.offline.text import printable

_MAX_FITTING_COLUMNS = 3  # on a phone; a wider table scrolls
_STYLE = """
body { margin: 0; background: #f3f5f8; color: #1f2328; font: 15px/1.5 system-ui, sans-serif;
  overflow-wrap: anywhere }
header { background: #14233c; color: white; padding: 22px 0 }
header div, main { max-width: 1200px; margin: auto; padding: 0 min(20px, 2vw) }
header p { margin: 0; color: #a9bddb }
header b { color: white }
h1 { margin: 0 0 2px; font-size: 24px; font-weight: 600 }
h2, summary { margin: 0; font-size: 17px; font-weight: 600 }
main { margin: 16px auto; display: grid; gap: 16px;
  grid-template-columns: repeat(auto-fill, minmax(min(460px, 100%), 1fr)) }
section { padding: 16px min(20px, 3vw); background: white; border-radius: 10px;
  box-shadow: 0 1px 3px #14233c1f; break-inside: avoid }
section.wide { grid-column: 1 / -1 }
section > p { margin: 2px 0 8px; color: #57606a }
img { display: block; width: 100% }
.ok { --ink: #1a7f55; --tint: #ebf8f1 }
.warning { --ink: #9a6200; --tint: #fff7e6 }
.fault { --ink: #c0262f; --tint: #fdeeee }
.assessment { background: var(--tint); border-left: 6px solid var(--ink) }
.assessment h2 { color: var(--ink); font-size: 24px }
.assessment > p { color: inherit; margin-bottom: 0 }
.note { margin-top: 10px; padding: 9px 14px; border-left: 4px solid var(--ink);
  background: var(--tint) }
code { font-weight: 600 }
table { width: 100%; border-collapse: collapse; font-size: 14px;
  font-variant-numeric: tabular-nums }
th, td { padding: 4px 6px; text-align: right; border-bottom: 1px solid #eaeef2;
  min-width: 5em }
th { color: #57606a; font-weight: 500 }
tr > :first-child { text-align: left }
mark { color: var(--ink); background: var(--tint); font-weight: 600 }
a { color: #0b5cd5 }
.scrolling { overflow-x: auto }
.listing td, .listing th { padding: 7px 8px; min-width: 0; vertical-align: top;
  white-space: nowrap }
.listing tr > :first-child, .listing tr > :last-child { white-space: normal; text-align: left;
  min-width: 11em }
.listing tr > :last-child { width: 34%; min-width: 18em; padding-left: 20px }
.listing tr > :nth-child(2) { text-align: left }
.listing mark { padding: 2px 6px; border-radius: 4px }
.listing small { display: block; color: #57606a }
.listing summary { font: inherit; cursor: pointer }
.listing p { margin: 0 0 4px }
"""


class Html(str):
    """Trusted markup. `tag` escapes any other string."""


def tag(name: str, *content: str, kind: str = "") -> Html:
    inside = "".join(c if isinstance(c, Html) else escape(printable(c)) for c in content)
    attribute = f' class="{kind}"' if kind else ""
    return Html(f"<{name}{attribute}>{inside}</{name}>")


def section(title: str, note: str, *content: str, kind: str = "") -> Html:
    return tag("section", tag("h2", title), note and tag("p", note), *content, kind=kind)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    lines = [[tag("th", cell) for cell in header]] if any(header) else []
    lines += [[tag("td", cell) for cell in row] for row in rows]
    whole = tag("table", *(tag("tr", *line) for line in lines))
    return tag("div", whole, kind="scrolling") if len(header) > _MAX_FITTING_COLUMNS else whole


def listing(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """A table with a row for each bag: a name first, figures between, and sentences last."""
    return tag("div", table(header, rows), kind="listing")


def link(path: str, text: str) -> Html:
    """A link to a file, by its path from the page's folder."""
    return Html(f'<a href="{quote(os.fsencode(path))}">{escape(printable(text))}</a>')


def image(description: str, svg: bytes) -> Html:
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return Html(f'<img alt="{escape(description)}" src="{source}">\n')


def document(title: str, header: Iterable[Html], sections: Iterable[Html]) -> str:
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">{tag("title", title)}<style>{_STYLE}</style></head>
<body>{tag("header", tag("div", *header))}
{tag("main", *sections)}</body></html>
"""
