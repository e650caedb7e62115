"""The dataclasses of ``config`` as a table of dotted keys, each able to check a value."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache, reduce
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from inekf_ros.config.schema import Config
from inekf_ros.config.values import ByJoint, PerAxis, Triple
from inekf_ros.errors import InekfError, suggest

MAX_LIST_LENGTH = 1000
MAX_TEXT_LENGTH = 4096
BY_JOINT = "number by joint"  # each of its entries is a key of its own, as `joints.zeros.knee`

_KINDS = {
    bool: "boolean",
    float: "number",
    int: "whole number",
    str: "text",
    Path: "path",
    Triple: "3 numbers",
    PerAxis: "1 or 3 numbers",
    ByJoint: BY_JOINT,
    tuple[str, ...]: "list",
}
_BOOLEANS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


@dataclass(frozen=True)
class Key:
    name: str
    type: str  # one of `_KINDS`, or choice
    default: Any
    doc: str
    low: float | None
    high: float | None
    choices: tuple[str, ...]

    def parse(self, value: Any) -> Any:
        """``value``, or its text, in this key's type. None unsets the key; a path stays text."""
        # A ROS parameter cannot be null, so empty text stands for that.
        if value is None or (isinstance(value, str) and not value.strip() and not self.default):
            return () if value is not None and self.type == "list" else None
        if self.type == "list":
            return tuple(name for name in map(self._text, self._items(value)) if name)
        if self.type == BY_JOINT:
            raise self._error(value, "Give a number for each joint, as in {knee: 0.01}.")
        if self.type.endswith("3 numbers"):
            return self._triple(value)
        if self.type == "number":
            return self._number(value)
        if self.type == "whole number":
            return int(self._number(value))
        text = self._text(value)
        if self.type == "boolean":
            if text.lower() not in _BOOLEANS:
                raise self._error(value, "Write true or false.")
            return _BOOLEANS[text.lower()]
        if self.type == "choice":
            if text.lower() not in self.choices:
                raise self._error(value, suggest(text, self.choices))
            return text.lower()
        if not text:
            raise self._error(value, "Give a name, or leave the key out.")
        return text

    def _items(self, value: Any) -> list[Any]:
        is_list = hasattr(value, "__len__") and not isinstance(value, str | dict)
        if is_list and len(value) > MAX_LIST_LENGTH:
            raise self._error(value, f"A list holds at most {MAX_LIST_LENGTH} items.")
        return list(value) if is_list else [value]

    def _text(self, value: Any) -> str:
        if not isinstance(value, str | Path | int | float):
            raise self._error(value, "Write one plain value there.")
        text = str(value).strip()
        if len(text) > MAX_TEXT_LENGTH or not text.isprintable():
            raise self._error(value, f"Write one line of at most {MAX_TEXT_LENGTH} characters.")
        return text

    def _triple(self, value: Any) -> tuple[float, ...]:
        items = value.split() if isinstance(value, str) else self._items(value)
        if len(items) == 1 and self.type == "1 or 3 numbers":
            items *= 3
        if len(items) != 3:
            raise self._error(value, "Write three numbers, as in [0.0, 0.0, 0.1].")
        return tuple(map(self._number, items))

    def _number(self, value: Any) -> float:
        try:
            number = float(str(value).replace("−", "-"))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise self._error(value, "Write a finite number with no unit, as in 0.5 or 1e-3.")
        if self.low is not None and self.high is not None and not self.low <= number <= self.high:
            raise self._error(value, f"Its range is {self.low:g} to {self.high:g}: {self.doc}.")
        return number

    def _error(self, value: Any, remedy: str) -> InekfError:
        return InekfError(f"{self.name} cannot be {value!r:.80}. {remedy}")


@cache
def key_table() -> dict[str, Key]:
    """Every key by its dotted name, in the order of the dataclasses."""
    return {key.name: key for key in _keys(Config(), "")}


def find_key(name: str) -> Key | None:
    """The key of that dotted name, which may be one joint's entry in a key by joint."""
    for key in key_table().values():
        if key.type == BY_JOINT and name.startswith(key.name + "."):
            return replace(key, name=name, type="number", default=None)
    return key_table().get(name)


def flat_keys(config: Config) -> dict[str, Any]:
    """Every key's value by its dotted name. ``load_config`` turns it back into ``config``."""
    values = {name: reduce(_member, name.split("."), config) for name in key_table()}
    return {name: dict(v) if isinstance(v, ByJoint) else v for name, v in values.items()}


def build_config(values: dict[str, Any]) -> Config:
    """The defaults, with checked ``values`` by dotted name in their place."""
    config: Config = _build(Config(), "", values)
    return config


def _keys(group: Any, prefix: str) -> Iterator[Key]:
    for field in fields(group):
        name, default = prefix + field.name.rstrip("_"), getattr(group, field.name)
        if is_dataclass(default):
            yield from _keys(default, name + ".")
            continue
        kind: Any = field.type
        if type(None) in get_args(kind):
            kind = get_args(kind)[0]
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        label = "choice" if choices else _KINDS[kind]
        yield Key(name, label, default, choices=choices, **field.metadata)


def _member(group: Any, name: str) -> Any:
    return getattr(group, name if hasattr(group, name) else name + "_")


def _build(group: Any, prefix: str, values: dict[str, Any]) -> Any:
    members = {}
    for field in fields(group):
        name, default = prefix + field.name.rstrip("_"), getattr(group, field.name)
        value = values.get(name, default)
        if is_dataclass(default):
            value = _build(default, name + ".", values)
        members[field.name] = ByJoint(value) if isinstance(default, ByJoint) else value
    return type(group)(**members)
