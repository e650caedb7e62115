"""What was found and how sure it is, as a config file and as a printout."""

import json
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml

from inekf_ros.config_files import key_table
from inekf_ros.offline.text import printable

Sureness = Literal["given", "sure", "likely", "unsure"]
_WIDTH = 100


@dataclass(frozen=True)
class Answer:
    value: Any  # None: the key keeps its default
    sureness: Sureness
    reason: str = ""


class Sheet:
    """One answer for each key. What the user has given stands."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = given
        self._answers = {key: Answer(value, "given") for key, value in given.items()}

    def put(self, key: str, value: Any, sureness: Sureness, reason: str) -> Any:
        """Returns the value that stands."""
        if key not in self.given:
            self._answers[key] = Answer(value, sureness, reason)
        return self._answers[key].value

    def get(self, key: str) -> Any:
        value = self._answers[key].value if key in self._answers else None
        return key_table()[key].default if value is None else value

    def config(self, heading: str) -> str:
        lines, group = [*_wrapped(heading, "# "), "/**:", "  ros__parameters:"], ""
        for key, answer in self._sorted():
            its_group, _, name = key.rpartition(".")
            if answer.value is None and answer.sureness != "unsure":
                continue
            if its_group not in (group, ""):
                # ROS refuses a group that has only comments.
                is_empty = all(a.value is None for k, a in self._sorted() if _in(k, its_group))
                lines.append(f"    {'# ' * is_empty}{its_group}:")
            group, indent = its_group, "      " if its_group else "    "
            entry = f"{indent}{name}: {_yaml(answer.value)}"
            note = f"{answer.sureness}: {answer.reason}".removesuffix(": ")
            if answer.value is None:
                lines += _wrapped(f"{name} is {note}", f"{indent}# ")
            elif answer.value == ():  # ROS refuses an empty list too
                lines.append(f"{indent}{name}: ['']  # none; {printable(note)}")
            elif len(entry) + len(note) < _WIDTH - 3:
                lines.append(f"{entry}  # {printable(note)}")
            else:
                lines += [*_wrapped(note, f"{indent}# "), entry]
        return "\n".join(lines) + "\n"

    def printout(self) -> str:
        lines = []
        for key, answer in self._sorted():
            value = "unset" if answer.value is None else _yaml(answer.value)
            lines.append(f"{answer.sureness:8}{key}: {value}")
            lines += _wrapped(answer.reason, " " * 10)
        return "\n".join(lines)

    @property
    def unsure(self) -> list[str]:
        return [key for key, answer in self._sorted() if answer.sureness == "unsure"]

    def _sorted(self) -> list[tuple[str, Answer]]:
        return [(key, self._answers[key]) for key in key_table() if key in self._answers]


def listed(choices: Iterable[Any], joint: str = "or") -> str:
    *first, last = map(_yaml, choices)
    return f"{', '.join(first)} {joint} {last}" if first else last


def rounded(vector: Iterable[float], digits: int = 4) -> tuple[float, ...]:
    return tuple(round(float(x), digits) + 0.0 for x in vector)


def significant(number: float, digits: int = 2) -> float:
    return float(f"{number:.{digits}g}")


def _in(key: str, group: str) -> bool:
    return key.startswith(group + ".")


def _yaml(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, float):  # with a point and no exponent, or ROS takes it for another type
        return np.format_float_positional(value, trim="0")
    if isinstance(value, str | Path):
        plain = yaml.safe_dump([str(value)], default_flow_style=True, width=1 << 20).strip()[1:-1]
        is_plain = plain == str(value) and plain.lower() not in ("y", "n")
        return plain if is_plain else json.dumps(str(value), ensure_ascii=False)
    return json.dumps(value)


def _wrapped(text: str, prefix: str) -> list[str]:
    width = _WIDTH - len(prefix)
    lines = textwrap.wrap(printable(text), width, break_long_words=False, break_on_hyphens=False)
    return [prefix + line for line in lines]
