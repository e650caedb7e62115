"""Read XML as leniently as TinyXML does, with which urdfdom reads a URDF.

A conforming parser refuses files that all of ROS loads: with `--` in a comment, a bare `&`, or an
undeclared prefix. Namespaces are not resolved, text is dropped, and only XML's own entities are
expanded.
"""

import re
from contextlib import suppress
from xml.etree.ElementTree import Element

_NAME = r"[^\s<>/=\"'!?]+"
_ATTRIBUTE = re.compile(rf"""\s*({_NAME})\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s"'<>/]+))""")
_TAG_START = re.compile(rf"<\s*(/?)({_NAME})")
_TAG_END = re.compile(r"\s*(/?)>")
_SKIPPED = {"<!--": "-->", "<![CDATA[": "]]>", "<?": "?>", "<!": ">"}  # by start, their ends
_ENTITY = re.compile(r"&(#\d{1,7}|#x[\da-fA-F]{1,6}|lt|gt|amp|quot|apos);")
_CHARACTERS = {"lt": "<", "gt": ">", "amp": "&", "quot": '"', "apos": "'"}


def parse_xml(text: str) -> Element:
    """The first top-level `robot` element, or else the first of any name.

    Raises ValueError, with the line and column, if the tags are malformed or do not match.
    """
    open_elements, at = [document := Element("")], 0
    while (at := text.find("<", at)) >= 0:
        if opener := next((start for start in _SKIPPED if text.startswith(start, at)), None):
            if (end := text.find(_SKIPPED[opener], at + len(opener))) < 0:
                raise _error(f"unclosed {opener}", text, at)
            at = end + 1
            continue
        element, closes, is_empty, end = _tag(text, at)
        if not closes:
            open_elements[-1].append(element)
            open_elements += [element] * (not is_empty)
        elif open_elements[-1] is document:  # a stray end tag ends the document
            break
        elif (opened := open_elements.pop().tag) != element.tag:
            raise _error(f"<{opened:.60}> is closed by </{element.tag:.60}>", text, at)
        at = end
    if open_elements[1:] or not len(document):
        cause = f"unclosed <{open_elements[-1].tag:.60}>" if len(document) else "no element"
        raise _error(cause, text, len(text))
    return next((element for element in document if element.tag == "robot"), document[0])


def _tag(text: str, at: int) -> tuple[Element, bool, bool, int]:
    """The tag's element, whether it is an end tag, whether it closes itself, and its end."""
    if not (start := _TAG_START.match(text, at)):
        raise _error("a < that starts no tag", text, at)
    element, at = Element(start[2]), start.end()
    while attribute := _ATTRIBUTE.match(text, at):
        name, *values = attribute.groups("")
        if name in element.attrib:
            raise _error(f"the attribute {name:.60} is repeated", text, at)
        element.set(name, _ENTITY.sub(_character, "".join(values)))
        at = attribute.end()
    if not (end := _TAG_END.match(text, at)):
        raise _error(f"a malformed <{element.tag:.60}>", text, at)
    return element, bool(start[1]), bool(end[1]), end.end()


def _character(entity: re.Match) -> str:
    name = entity[1]
    with suppress(ValueError):
        return _CHARACTERS.get(name) or chr(int(name[2:], 16) if "x" in name else int(name[1:]))
    return entity[0]


def _error(cause: str, text: str, at: int) -> ValueError:
    line, column = text.count("\n", 0, at) + 1, at - text.rfind("\n", 0, at) - 1
    return ValueError(f"{cause}: line {line}, column {column}")
