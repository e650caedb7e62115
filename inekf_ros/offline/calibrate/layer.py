"""A calibration as a ROS parameter file, and as text for the terminal."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from inekf_ros.config.keys import key_table
from inekf_ros.offline.calibrate import description
from inekf_ros.offline.calibrate.results import Calibration, FittedParameter
from inekf_ros.offline.text import printable

_WIDTH = 100


def layer_text(calibration: Calibration, source: str) -> str:
    remarks = [
        f"Written by `inekf calibrate` from {source}. Give it after the robot's own config.",
        description.outcome(calibration),
        "The comments give one standard deviation, in the key's unit.",
    ]
    lines = [line for remark in remarks for line in wrapped(remark, "# ", "# ")]
    lines += ["/**:", "  ros__parameters:"]
    keys = [key for key in key_table() if calibration.keys.get(key, {}) != {}]
    for group, members in groupby(keys, lambda key: key.partition(".")[0]):
        lines.append(f"    {group}:")
        for key in members:
            entry = _entry(key.partition(".")[2], calibration.keys[key], calibration.of(key))
            lines += [f"      {line}" for line in entry]
    return "\n".join(lines) + "\n"


def printout(calibration: Calibration) -> str:
    lines = []
    width = max(len(printable(parameter.label)) for parameter in calibration.parameters)
    for key in description.KEYS:
        lines += [f"{description.heading(key)}, in {key}"] * bool(calibration.of(key))
        for parameter in calibration.of(key):
            before, value, sigma = description.numbers(parameter)
            note = f"was {before}" if parameter.status == "changed" else parameter.status
            lines.append(f"  {printable(parameter.label):{width}} {value:>9} ± {sigma:8} {note}")
    for title, rows in (
        ("Noise levels", description.other_keys(calibration, "noise")),
        ("Truth alignment", description.truth_rows(calibration)),
    ):
        lines += [title] * bool(rows) + [f"  {label:34} {text}" for label, text in rows]
    if remarks := list(description.unobserved(calibration)):
        lines.append("Not observed, so left as configured")
        lines += [line for remark in remarks for line in wrapped(remark, "  ", "    ")]
    return "\n".join([*lines, "", *wrapped(description.outcome(calibration))])


def wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    options: Any = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(
        printable(text), _WIDTH, initial_indent=first, subsequent_indent=later, **options
    )


def _entry(name: str, value: Any, parameters: list[FittedParameter]) -> Iterator[str]:
    if isinstance(value, Mapping):
        yield f"{name}:"
        for parameter in parameters:
            joint = parameter.label
            yield f"  {_yaml(joint)}: {_yaml(value[joint])}{_comment([parameter])}"
    else:
        yield f"{name}: {_yaml(value)}{_comment(parameters)}"


def _comment(parameters: list[FittedParameter]) -> str:
    sigmas = (f"{p.sigma:.2g}" + f" ({p.status})" * (p.status != "changed") for p in parameters)
    return f"  # ± {', '.join(sigmas)}" if parameters else ""


def _yaml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, str):
        return value if re.fullmatch(r"[A-Za-z]\w{5,}", value, re.ASCII) else json.dumps(value)
    # With a point and no exponent, or ROS takes it for another type.
    return np.format_float_positional(value, trim="0")
