"""The keys that init found and its confidence in each, as a config file and as a printout."""

import json
import textwrap
from collections.abc import Iterable, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import yaml

from inekf_ros.config.loading import key_table
from inekf_ros.errors import Finding
from inekf_ros.offline.text import printable

Confidence = Literal["given", "sure", "likely", "unsure"]
_WIDTH = 100  # characters in a line
_REASON_COLUMN = 52
# What an empty value means, for keys where it does not mean that there are none.
_UNSET = {
    "contacts.feet": "as in the messages",
    "joints.names": "unchanged",
    "contacts.make": "automatic",
    "imu.frame": "the base",
    "robot.urdf": "not needed",
}


class Answer(NamedTuple):
    value: Any  # None: the key keeps its default
    confidence: Confidence
    reason: str = ""
    corrects: bool = False  # whether it contradicts the URDF, the messages or the user
    is_calibrated: bool = False

    @property
    def section(self) -> str:
        if self.confidence == "given":
            return "Given"
        if self.corrects:
            return "Corrected"
        if self.is_calibrated:
            return "Calibrated"
        return "Undecided" if self.confidence == "unsure" else "Found"


class ConfigDraft:
    """One answer for each config key. A key that the user has given is never replaced."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self.answers = {key: Answer(value, "given") for key, value in given.items()}
        self.findings: list[Finding] = []

    def put(
        self, key: str, value: Any, confidence: Confidence, reason: str, corrects: bool = False
    ) -> Any:
        """Record an answer, and return the key's effective value."""
        if key not in self.given:
            self.answers[key] = Answer(value, confidence, reason, corrects)
        elif corrects:
            found = _yaml(key_table()[key].default if value is None else value)
            message = f"{key} is kept as {_yaml(self.given[key])}, but the data suggest {found}."
            self.findings.append(
                Finding("given-disagrees", f"{message} Check it, or leave it out.")
            )
        return self.get(key)

    def get(self, key: str) -> Any:
        value = self.answers[key].value if key in self.answers else None
        return key_table()[key].default if value is None else value

    def is_given(self, *keys: str) -> bool:
        """Whether the user has given any of these keys."""
        return any(key in self.given for key in keys)

    @property
    def values(self) -> dict[str, Any]:
        """The keys that are set, as `load_config` takes them."""
        return {key: answer.value for key, answer in self._sorted() if answer.value is not None}

    @property
    def unsure(self) -> list[str]:
        return [key for key, answer in self._sorted() if answer.confidence == "unsure"]

    def config(self, *headings: str) -> str:
        remarks = (*headings, *map(str, self.findings))
        lines = [line for remark in remarks for line in wrapped(remark, "# ")]
        lines += ["/**:", "  ros__parameters:"]
        shown = [
            (k, a) for k, a in self._sorted() if a.value is not None or a.confidence == "unsure"
        ]
        for group, members in groupby(shown, lambda item: item[0].rpartition(".")[0]):
            answers = {key.rpartition(".")[2]: answer for key, answer in members}
            if group:  # ROS rejects a group that has only comments
                is_empty = all(answer.value is None for answer in answers.values())
                lines.append(f"    {'# ' * is_empty}{group}:")
            for name, answer in answers.items():
                lines += _entry("      " if group else "    ", name, answer)
        return "\n".join(lines) + "\n"

    def printout(self) -> str:
        lines = []
        for section in ("Given", "Found", "Corrected", "Calibrated", "Undecided"):
            answers = [item for item in self._sorted() if item[1].section == section]
            lines += [section] * bool(answers)
            for key, answer in answers:
                entry = wrapped(f"{key}: {_brief(key, self.get(key))}", " " * 10)
                entry[0] = f"  {answer.confidence:8}{entry[0].lstrip()}"
                line = f"{entry[0]:{_REASON_COLUMN - 2}}  {printable(answer.reason)}".rstrip()
                fits = len(line) <= _WIDTH and not entry[1:]
                lines += [line] if fits else [*entry, *wrapped(answer.reason, " " * 14)]
        return "\n".join(lines)

    def _sorted(self) -> list[tuple[str, Answer]]:
        return [(key, self.answers[key]) for key in key_table() if key in self.answers]


def listed(choices: Iterable[Any], conjunction: str = "or") -> str:
    *first, last = (choice if isinstance(choice, str) else _yaml(choice) for choice in choices)
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def rounded(vector: Iterable[float], digits: int = 4) -> tuple[float, ...]:
    return tuple(round(float(x), digits) + 0.0 for x in vector)


def significant(number: float, digits: int = 2) -> float:
    return float(f"{number:.{digits}g}")


def wrapped(text: str, prefix: str = "") -> list[str]:
    width = _WIDTH - len(prefix)
    lines = textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    return [prefix + line for line in lines]


def _entry(indent: str, name: str, answer: Answer) -> list[str]:
    note = f"{answer.confidence}: {answer.reason}".removesuffix(": ")
    if answer.value is None:
        return wrapped(f"{name} is {note}", f"{indent}# ")
    if isinstance(answer.value, Mapping):
        joints = (f"{indent}  {_yaml(joint)}: {_yaml(x)}" for joint, x in answer.value.items())
        return [*wrapped(note, f"{indent}# "), f"{indent}{name}:", *joints] if answer.value else []
    # ROS rejects an empty list, so the loader reads [""] as one.
    lines = [f"{indent}{name}: {_yaml(('',) if answer.value == () else answer.value)}"]
    if len(line := f"{lines[0]}  # {printable(note)}") <= _WIDTH:
        return [line]
    if len(lines[0]) > _WIDTH and isinstance(answer.value, tuple):
        rows = (_yaml(answer.value[i : i + 3])[1:-1] for i in range(0, len(answer.value), 3))
        lines = [f"{indent}{name}: [", *(f"{indent}  {row}," for row in rows)]
        lines[-1] = lines[-1][:-1] + "]"
    return [*wrapped(note, f"{indent}# "), *lines]


def _brief(key: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{len(value)} value(s)" if value else "none"
    if value in (None, ()):
        return _UNSET.get(key, "unset" if value is None else "none")
    return _yaml(value)


def _yaml(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, float):  # ROS needs a decimal point and no exponent to read a float
        return np.format_float_positional(value, trim="0")
    if isinstance(value, str | Path):
        text = str(value)
        plain = yaml.safe_dump([text], default_flow_style=True, width=1 << 20).strip()[1:-1]
        is_plain = plain == text and text.lower() not in ("y", "n")
        return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())
    return json.dumps(value)
