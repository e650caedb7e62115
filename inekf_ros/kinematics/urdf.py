"""The kinematic tree of a URDF. Geometry and plugins are never read, so none can fail it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np

from inekf_ros.errors import InekfError, suggest

_JOINT_TYPES = ("revolute", "continuous", "prismatic", "fixed", "floating", "planar")


@dataclass(frozen=True, eq=False)
class Joint:
    """A joint whose position is ``multiplier * (position of the joint `source`) + offset``."""

    name: str
    type: str
    parent: str
    child: str
    T_parent_joint: np.ndarray
    axis: np.ndarray
    source: str
    multiplier: float = 1.0
    offset: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    passive: bool = False

    @property
    def distance(self) -> float:
        """Of its origin from that of its parent link (m): that link's length."""
        return float(np.linalg.norm(self.T_parent_joint[:3, 3]))


class Model:
    """Links joined into a tree."""

    def __init__(self, links: list[str], joints: list[Joint]) -> None:
        self.links = links
        self.joints = {joint.name: joint for joint in joints}
        self._joint_above = {joint.child: joint for joint in joints}

    def require_link(self, link: str, key: str) -> None:
        if link not in self.links:
            raise InekfError(f"{key}: the URDF has no link '{link}'. {suggest(link, self.links)}")

    def require_moving(self, names: Collection[str], key: str) -> None:
        moving = {joint.source for joint in self.joints.values() if joint.type != "fixed"}
        for name in set(names) - moving:
            raise InekfError(
                f"{key}: the URDF has no moving joint '{name}'. {suggest(name, moving)}"
            )

    def flipped(self, names: Collection[str]) -> "Model":
        """As it is to a driver that counts these joints against their axes."""
        self.require_moving(names, "joints.flipped")
        joints = [
            replace(joint, multiplier=-joint.multiplier) if joint.source in names else joint
            for joint in self.joints.values()
        ]
        return Model(self.links, joints)

    def joints_above(self, link: str) -> list[Joint]:
        """The joints from ``link`` up to the root."""
        joints: list[Joint] = []
        while link in self._joint_above:
            joints.append(self._joint_above[link])
            link = joints[-1].parent
            if len(joints) > len(self.joints):
                raise InekfError(f"The URDF has a loop through link '{link}'. Cut it at a joint.")
        return joints

    def path(self, start: str, end: str) -> tuple[list[Joint], list[Joint]]:
        """The joints up from ``start`` to the common ancestor, and from there down to ``end``."""
        up, down = self.joints_above(start), self.joints_above(end)
        if (up[-1].parent if up else start) != (down[-1].parent if down else end):
            raise InekfError(f"No joints connect '{start}' to '{end}' in the URDF. Add them.")
        while up and down and up[-1] is down[-1]:
            del up[-1], down[-1]
        return up, down[::-1]

    def fixed_root(self, link: str) -> tuple[str, np.ndarray]:
        """The highest link that ``link`` is fixed to, and ``T_link_root``."""
        T_root_link = np.eye(4)
        for joint in self.joints_above(link):
            if joint.type != "fixed":
                break
            link, T_root_link = joint.parent, joint.T_parent_joint @ T_root_link
        return link, np.linalg.inv(T_root_link)


def transform(xyz: tuple[float, ...], rpy: tuple[float, ...] = (0.0, 0.0, 0.0)) -> np.ndarray:
    """The 4×4 matrix of a URDF origin."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(rpy), np.cos(rpy)
    return np.array(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr, xyz[0]],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr, xyz[1]],
            [-sp, cp * sr, cp * cr, xyz[2]],
            [0.0, 0.0, 0.0, 1.0],
        ]
    )


def parse_urdf(xml: str) -> Model:
    try:
        robot = ElementTree.fromstring(xml.lstrip("\ufeff \t\r\n"))
    except (ElementTree.ParseError, ValueError) as error:
        raise InekfError(f"The URDF is not valid XML: {error}. Fix it there.") from None
    links = [link.get("name", "") for link in robot.findall("link")]
    if robot.tag != "robot" or not links:
        raise InekfError("The URDF has no <robot> with <link> elements. Is it the right file?")
    elements = {joint.get("name", ""): joint for joint in robot.findall("joint")}
    model = Model(links, [_parse_joint(name, elements) for name in elements])
    children = set()
    for joint in model.joints.values():
        model.require_link(joint.parent, f"Joint '{joint.name}'")
        model.require_link(joint.child, f"Joint '{joint.name}'")
        if joint.child in children:
            raise InekfError(f"Link '{joint.child}' has two parents in the URDF. Remove a joint.")
        children.add(joint.child)
    return model


def _parse_joint(name: str, elements: dict[str, ElementTree.Element]) -> Joint:
    element = elements[name]
    kind = element.get("type", "")
    if kind not in _JOINT_TYPES:
        raise InekfError(f"URDF joint '{name}' has type '{kind}'. {suggest(kind, _JOINT_TYPES)}")
    axis = np.array(_numbers(element, "axis", "xyz", (1.0, 0.0, 0.0)))
    if kind in ("revolute", "continuous", "prismatic") and not axis.any():
        raise InekfError(f"URDF joint '{name}' moves about a zero axis. Give it a direction.")
    zero = (0.0, 0.0, 0.0)
    source, multiplier, offset = _follow_mimics(name, elements)
    return Joint(
        name,
        kind,
        parent=_text(element, "parent", "link") or "",
        child=_text(element, "child", "link") or "",
        T_parent_joint=transform(
            _numbers(element, "origin", "xyz", zero), _numbers(element, "origin", "rpy", zero)
        ),
        axis=axis / (np.linalg.norm(axis) or 1.0),
        source=source,
        multiplier=multiplier,
        offset=offset,
        lower=_numbers(element, "limit", "lower", (-math.inf,))[0],
        upper=_numbers(element, "limit", "upper", (math.inf,))[0],
        passive=_numbers(element, "limit", "effort", (math.inf,))[0] == 0,
    )


def _follow_mimics(name: str, elements: dict[str, ElementTree.Element]) -> tuple[str, float, float]:
    multiplier, offset = 1.0, 0.0
    for _ in elements:
        element = elements[name]
        leader = _text(element, "mimic", "joint")
        if leader is None:
            return name, multiplier, offset
        if leader not in elements:
            raise InekfError(
                f"URDF joint '{name}' mimics '{leader}', which does not exist. "
                + suggest(leader, elements)
            )
        offset += multiplier * _numbers(element, "mimic", "offset", (0.0,))[0]
        multiplier *= _numbers(element, "mimic", "multiplier", (1.0,))[0]
        name = leader
    raise InekfError(f"URDF joint '{name}' mimics itself through a loop. Remove a <mimic>.")


def _text(joint: ElementTree.Element, tag: str, attribute: str) -> str | None:
    child = joint.find(tag)
    return None if child is None else child.get(attribute)


def _numbers(
    joint: ElementTree.Element, tag: str, attribute: str, default: tuple[float, ...]
) -> tuple[float, ...]:
    text = _text(joint, tag, attribute)
    if text is None:
        return default
    try:
        numbers = tuple(float(word) for word in text.split())
    except ValueError:
        numbers = ()
    if len(numbers) != len(default) or (tag != "limit" and not np.isfinite(numbers).all()):
        raise InekfError(
            f"URDF joint '{joint.get('name')}' has <{tag} {attribute}=\"{text[:60]}\">. "
            f"Write {len(default)} number(s) there, apart by spaces."
        )
    return numbers
