#!/usr/bin/env python3
"""Print the table of config keys, or with --write put it into docs/configuration.md."""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from inekf_ros.config.keys import Key, key_table

PAGE = Path(__file__).resolve().parents[1] / "docs/configuration.md"
HEADER = "| Key | Value | Default | Meaning |\n|---|---|---|---|\n"


def as_yaml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_yaml, value))}]"
    if isinstance(value, Mapping):
        return "{}"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, int | float) else value or '""'


def row(key: Key) -> str:
    kind = ", ".join(f"`{choice}`" for choice in key.choices) or key.type
    if key.low is not None:
        kind += f", {key.low:g} to {key.high:g}"
    default = "unset" if key.default is None else f"`{as_yaml(key.default)}`"
    return f"| `{key.name}` | {kind} | {default} | {key.doc} |\n"


if __name__ == "__main__":
    table = HEADER + "".join(map(row, key_table().values()))
    if sys.argv[1:] == ["--write"]:
        old_table = re.escape(HEADER) + r"(\|.*\n)*"
        PAGE.write_text(re.sub(old_table, lambda _: table, PAGE.read_text("utf-8")), "utf-8")
    else:
        print(table, end="")
