"""Hints from topic and link names. They only decide where the data cannot."""

import re
from collections.abc import Sequence

from inekf_ros.offline.init.urdf_legs import LegModel

_COMMAND_WORDS = {
    *("cmd", "command", "commands", "commanded", "desired", "des", "target", "targets", "goal"),
    *("ref", "reference", "setpoint", "plan", "planned", "planner", "schedule", "gait", "expected"),
}
_CONTACT_WORDS = re.compile(
    r"contact|foot|feet|force|wrench|sole|toe|grf|bumper|touch", re.IGNORECASE
)
_SIDES = {
    **dict.fromkeys(("left", "l"), "L"),
    **dict.fromkeys(("right", "r"), "R"),
    **dict.fromkeys(("front", "fore"), "F"),
    **dict.fromkeys(("rear", "hind", "back"), "H"),
    **dict.fromkeys(("mid", "middle"), "M"),
    **dict.fromkeys(("fl", "lf"), "FL"),
    **dict.fromkeys(("fr", "rf"), "FR"),
    **dict.fromkeys(("ml", "lm"), "LM"),
    **dict.fromkeys(("mr", "rm"), "MR"),
    **dict.fromkeys(("rl", "hl", "lh", "bl", "lb"), "HL"),
    **dict.fromkeys(("rr", "hr", "rh", "br", "rb"), "HR"),
}


def looks_like_command(name: str) -> bool:
    """Whether the name suggests a controller's command rather than a measurement."""
    return not _COMMAND_WORDS.isdisjoint(_words(name))


def looks_like_contact(name: str) -> bool:
    return bool(_CONTACT_WORDS.search(name))


def family(topic: str) -> tuple[str, ...]:
    """The words of a topic's name without its side and number, to group per-foot topics."""
    return tuple(w for w in _words(topic) if w not in _SIDES and not w.isdigit() and w[1:])


def legs_by_name(names: Sequence[str], legs: Sequence[LegModel]) -> list[int] | None:
    """The leg that each name refers to, or None unless each refers to a different leg."""
    by_link = [[i for i, leg in enumerate(legs) if _contains(name, leg.foot)] for name in names]
    sides = [_sides(leg.foot) or _side_by_position(leg, legs) for leg in legs]
    by_side = [[i for i, side in enumerate(sides) if side == _sides(name)] for name in names]
    for named_legs in (by_link, by_side):
        if sorted(named_legs) == [[i] for i in range(len(legs))]:
            return [claim[0] for claim in named_legs]
    return None


def _words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def _contains(name: str, link: str) -> bool:
    return f" {' '.join(_words(link))} " in f" {' '.join(_words(name))} "


def _sides(name: str) -> set[str]:
    return set("".join(_SIDES.get(word, "") for word in _words(name)))


def _side_by_position(leg: LegModel, legs: Sequence[LegModel]) -> set[str]:
    ahead, left, _ = leg.stance - sum(other.stance for other in legs) / len(legs)
    end = "" if len(legs) <= 2 else "M" if abs(ahead) < 0.02 else "F" if ahead > 0 else "H"
    return {*end, "L" if left > 0 else "R"}
