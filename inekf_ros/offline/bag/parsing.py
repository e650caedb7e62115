"""Parse the text of message definitions, as .msg or as IDL, into the fields of each type.

The .msg parser of rosbags refuses definitions that ROS accepts, such as those with a `wstring`, a
lower-case constant or Windows line endings. Constants and defaults are not needed, and not read.
"""

import re

from inekf_ros.messages.schema import NUMBERS, SEQUENCE, STRINGS, Field, defined_fields
from inekf_ros.offline.bag.base import full_type_name

Types = dict[str, tuple[Field, ...]]

_HEADING = re.compile(r"^={3,}[ \t]*\n(?:MSG|IDL): *(\S+).*\n?", re.MULTILINE)
_IDL_MODULE = re.compile(r"^\s*module\s+\w+\s*\{", re.MULTILINE)
_IDL_DIRECTIVE = re.compile(r"^[ \t]*#[ \t]*(?:include|pragma|ifndef|define|endif)\b.*", re.M)
_MEMBER = re.compile(
    r"(?:@\w+\s+)*(?P<type>[\w/]+)(?:<=\d+)?(?:\[(?P<length>(?:<=)?\d*)\])?"
    r"\s+(?P<name>\w+)(?:(?P<constant>\s*=.*)|\s.*)?"
)
_ALIASES = {
    "Header": "std_msgs/Header",
    "time": "builtin_interfaces/Time",
    "duration": "builtin_interfaces/Duration",
}


def parse_types(text: str, name: str) -> Types:
    """The type ``name``, and those whose definitions follow it. Raises ValueError if invalid."""
    first, *rest = _HEADING.split("\n".join(re.split(r"\r\n?", text.lstrip("\ufeff"))))
    sections = [(name, first)] * (bool(first.strip()) or not rest)
    sections += zip(map(full_type_name, rest[::2]), rest[1::2], strict=True)
    types: Types = {}
    for type_name, section in sections:
        is_idl = _IDL_MODULE.search(section)
        types |= _parse_idl(section) if is_idl else {type_name: _parse_msg(section, type_name)}
    return types


def _parse_msg(text: str, name: str) -> tuple[Field, ...]:
    fields = []
    for line in filter(None, (line.partition("#")[0].strip() for line in text.split("\n"))):
        if re.fullmatch(r"@\w+", line):  # an annotation of the next field
            continue
        if not (member := _MEMBER.fullmatch(line)):
            raise ValueError(line)
        if not member["constant"]:
            size = member["length"]
            length = None if size is None else int(size) if size.isdigit() else SEQUENCE
            fields.append(Field(member["name"], _type_name(member["type"], name), length))
    return tuple(fields)


def _type_name(written: str, holder: str) -> str:
    if written in NUMBERS or written in STRINGS:
        return written
    written = _ALIASES.get(written, written)
    return full_type_name(written if "/" in written else f"{holder.partition('/')[0]}/{written}")


def _parse_idl(text: str) -> Types:
    from rosbags.typesys import TypesysError, get_types_from_idl

    try:  # the files that it includes are in the bag too, each as a section of its own
        definitions = get_types_from_idl(_IDL_DIRECTIVE.sub("", text))
    except (TypesysError, AssertionError, LookupError, RecursionError, TypeError) as error:
        raise ValueError(error) from None
    return {name: defined_fields(definition) for name, definition in definitions.items()}
