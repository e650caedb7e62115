"""YAML as a flat list of entries whose values are still text.

A key's type decides what its text means. YAML's own guesses would make `1e-3` a string, a link
called `on` a boolean, and would let the second of two equal keys win in silence.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import yaml

from inekf_ros.errors import InekfError

MAX_DEPTH = 32
MAX_VALUES = 50_000  # with aliases expanded

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null")


class Entry(NamedTuple):
    path: tuple[str, ...]
    value: Any  # text, None, or a list of those
    where: str


def parse_entries(text: str, source: str) -> list[Entry]:
    """The leaves of every document in ``text``. ``source`` names it in errors."""
    text = text.replace("\xa0", " ")  # text pasted from a web page
    try:
        _check_limits(text, source)
        roots = [root for root in yaml.compose_all(text, _LOADER) if not _is_null(root)]
    except yaml.YAMLError as error:
        raise InekfError(_syntax_message(error, text, source)) from None
    if not roots or not all(isinstance(root, yaml.MappingNode) for root in roots):
        raise InekfError(f"{source} holds no `key: value` lines. Is it the right file?")
    return [entry for root in roots for entry in _leaves(root, (), source)]


def _check_limits(text: str, source: str) -> None:
    """Measure the tree as it would be with its aliases expanded, without building it."""
    anchored: dict[str | None, tuple[int, int]] = {}  # values in, and levels below, each anchor
    enclosing: list[tuple[str | None, int]] = []  # anchor, and values before it
    deepest: list[int] = [0]
    values = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            anchored.pop(event.anchor, None)
            enclosing.append((event.anchor, values))
            deepest.append(len(enclosing))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = enclosing.pop()
            anchored[anchor] = (values - before, deepest[-1] - len(enclosing))
            deepest[-2:] = [max(deepest[-2:])]
        elif isinstance(event, yaml.ScalarEvent):
            anchored[event.anchor] = (1, 0)
            values += 1
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchored:
                raise InekfError(
                    f"{source}, line {_line(event)}: the alias *{event.anchor} has no finished "
                    "anchor before it. Define one, or put the text in quotes."
                )
            size, levels = anchored[event.anchor]
            values += size
            deepest[-1] = max(deepest[-1], len(enclosing) + levels)
        if values > MAX_VALUES or deepest[-1] > MAX_DEPTH:
            raise InekfError(
                f"{source}, line {_line(event)}: over the limit of {MAX_VALUES} values or "
                f"{MAX_DEPTH} levels of nesting, aliases expanded. Is it the right file?"
            )


def _leaves(node: yaml.Node, path: tuple[str, ...], source: str) -> Iterator[Entry]:
    if not isinstance(node, yaml.MappingNode):
        yield Entry(path, _plain(node), f"{source}, line {_line(node)}")
        return
    own: list[Entry] = []
    merged: list[yaml.Node] = []
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InekfError(f"{source}, line {_line(key)}: a key must be a name. Remove brackets.")
        if key.value == "<<":
            merged += value.value if isinstance(value, yaml.SequenceNode) else [value]
        else:
            own += _leaves(value, (*path, key.value.strip()), source)
    for base in merged:
        taken = {entry.path for entry in own}
        own += [entry for entry in _leaves(base, path, source) if entry.path not in taken]
    yield from own


def _plain(node: yaml.Node) -> Any:
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        return {str(_plain(key)): _plain(value) for key, value in node.value}
    return None if _is_null(node) else node.value


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value.lower() in _NULLS


def _line(item: Any) -> int:
    return int(item.start_mark.line) + 1


def _syntax_message(error: yaml.YAMLError, text: str, source: str) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"{source} is not valid YAML: {str(error).splitlines()[0]}. Is it the right file?"
    has_tab = "\t" in "".join(text.split("\n")[mark.line : mark.line + 1])
    remedy = "Indent with spaces, not tabs" if has_tab else "Check indents, colons and brackets"
    problem = getattr(error, "problem", "")
    return f"{source}, line {mark.line + 1}: not valid YAML ({problem}). {remedy}."
