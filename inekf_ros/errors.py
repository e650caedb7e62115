"""Messages for the user: errors, which stop a run, and findings, which are warnings."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

_MAX_NAMES_LISTED = 12


class InekfError(Exception):
    """Bad input. The message names the cause and the remedy, and is shown without a traceback."""


@dataclass(frozen=True)
class Finding:
    """A warning about the robot or its data, with a stable code such as ``no-contact``."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that suggests the valid names nearest to ``name``, or else lists some of them."""
    names = sorted(valid)
    by_lower_case = {known.lower(): known for known in names}
    near = get_close_matches(name.lower()[:200], by_lower_case, n=3)
    if near:
        return f"Did you mean {' or '.join(repr(by_lower_case[match]) for match in near)}?"
    if not names:
        return "There are none to choose from."
    more = ", ..." if len(names) > _MAX_NAMES_LISTED else "."
    return f"Choose from: {', '.join(names[:_MAX_NAMES_LISTED])}{more}"
