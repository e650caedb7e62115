"""The kinematic tree of a URDF. Geometry and plugins are never read, so none can fail it."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from xml.etree.ElementTree import Element

import numpy as np

from inekf_ros.errors import InekfError, suggest
from inekf_ros.lie import so3
from inekf_ros.lie.quaternions import rotate
from inekf_ros.markup import parse_xml

_JOINT_TYPES = ("revolute", "continuous", "prismatic", "fixed", "floating", "planar")
_MIMIC_LOOP = "URDF joint '{}' mimics itself through a loop. Remove a <mimic>."
_MIMIC_MISSING = "URDF joint '{}' mimics '{}', which does not exist. Correct its <mimic>."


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
    fault: str = ""  # why it cannot be used. urdfdom loads it, so it matters only on a used path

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
        self._link_set = set(links)

    def require_link(self, link: str, key: str) -> None:
        if link not in self._link_set:
            raise InekfError(f"{key}: the URDF has no link '{link}'. {suggest(link, self.links)}")

    def require_moving(self, names: Collection[str], key: str) -> None:
        moving = {joint.source for joint in self.joints.values() if joint.type != "fixed"}
        for name in set(names) - moving:
            raise InekfError(
                f"{key}: the URDF has no moving joint '{name}'. {suggest(name, moving)}"
            )

    def flipped(self, names: Collection[str]) -> "Model":
        """As it is to a driver that counts these joints against their axes."""
        if not names:
            return self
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
        root, T_root_link = self._in_rigid_body.get(link) or (link, np.eye(4))
        return root, np.linalg.inv(T_root_link)

    def rigid_body(self, link: str) -> list[str]:
        """All links that are rigidly attached to ``link``, including itself."""
        return self._rigid_bodies.get(self.fixed_root(link)[0], [link])

    def rest_pose(self, start: str, end: str) -> np.ndarray:
        """``T_start_end`` with all joints reading zero, for two connected links."""
        T_top_start, T_top_end = (self._at_rest.get(link, np.eye(4)) for link in (start, end))
        return np.linalg.solve(T_top_start, T_top_end)

    @cached_property
    def top_down(self) -> list[Joint]:
        """The joints that hang from a root, each after the one above it."""
        below: dict[str, list[Joint]] = {}
        for joint in self._joint_above.values():
            below.setdefault(joint.parent, []).append(joint)
        joints = [j for link in below if link not in self._joint_above for j in below[link]]
        for joint in joints:
            joints.extend(below.get(joint.child, ()))
        return joints

    @cached_property
    def _in_rigid_body(self) -> dict[str, tuple[str, np.ndarray]]:
        placed: dict[str, tuple[str, np.ndarray]] = {}
        for joint in self.top_down:
            if joint.type == "fixed":
                root, T_root_parent = placed.get(joint.parent) or (joint.parent, np.eye(4))
                placed[joint.child] = root, T_root_parent @ joint.T_parent_joint
        return placed

    @cached_property
    def _rigid_bodies(self) -> dict[str, list[str]]:
        bodies: dict[str, list[str]] = {}
        for link in self.links:
            bodies.setdefault(self._in_rigid_body.get(link, (link,))[0], []).append(link)
        return bodies

    @cached_property
    def _at_rest(self) -> dict[str, np.ndarray]:
        poses: dict[str, np.ndarray] = {}
        for joint in self.top_down:
            T_joint_child = np.eye(4)
            if joint.type == "prismatic":
                T_joint_child[:3, 3] = joint.offset * joint.axis
            elif joint.offset and joint.type != "fixed":
                T_joint_child[:3, :3] = so3.exp(joint.offset * joint.axis)
            T_top_parent = poses.get(joint.parent, np.eye(4))
            poses[joint.child] = T_top_parent @ joint.T_parent_joint @ T_joint_child
        return poses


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
        robot = parse_xml(xml)
    except ValueError as error:
        raise InekfError(f"The URDF is not valid XML: {error}. Fix it there.") from None
    links = [link.get("name", "") for link in robot.findall("link")]
    if robot.tag != "robot" or not links:
        raise InekfError("The URDF has no <robot> with <link> elements. Is it the right file?")
    elements = {joint.get("name", ""): joint for joint in robot.findall("joint")}
    has_quaternions = robot.get("version", "1.0") != "1.0"
    joints = {name: _parse_joint(name, one, has_quaternions) for name, one in elements.items()}
    _follow_mimics(joints)
    parents = Counter(joint.child for joint in joints.values())
    for name, joint in joints.items():
        if parents[joint.child] > 1:
            fault = f"Link '{joint.child}' has two parents in the URDF. Remove a joint."
            joints[name] = replace(joint, fault=fault)
    model = Model(links, list(joints.values()))
    for joint in joints.values():
        model.require_link(joint.parent, f"Joint '{joint.name}'")
        model.require_link(joint.child, f"Joint '{joint.name}'")
    return model


def _parse_joint(name: str, element: Element, has_quaternions: bool) -> Joint:
    """The joint, whose `source` is still the one that it mimics directly."""
    kind = element.get("type", "")
    if kind not in _JOINT_TYPES:
        raise InekfError(f"URDF joint '{name}' has type '{kind}'. {suggest(kind, _JOINT_TYPES)}")
    zero, axis = (0.0, 0.0, 0.0), np.array([1.0, 0.0, 0.0])
    T = transform(
        _numbers(element, "origin", "xyz", zero), _numbers(element, "origin", "rpy", zero)
    )
    if has_quaternions and any(quat := _numbers(element, "origin", "quat_xyzw", (0.0,) * 4)):
        T[:3, :3] = rotate(np.array(quat) / np.linalg.norm(quat), np.eye(3)).T
    parent, child = (_text(element, tag, "link") or "" for tag in ("parent", "child"))
    joint = Joint(name, kind, parent, child, T, axis, source=name)
    if kind in ("fixed", "floating", "planar"):
        return joint
    given_axis = np.array(_numbers(element, "axis", "xyz", tuple(axis)))
    if not (length := np.linalg.norm(given_axis)):
        return replace(
            joint, fault=f"URDF joint '{name}' moves about a zero axis. Give it a direction."
        )
    leader = _text(element, "mimic", "joint")
    return replace(
        joint,
        axis=given_axis / length,
        source=name if leader is None else leader,
        multiplier=_numbers(element, "mimic", "multiplier", (1.0,))[0],
        offset=_numbers(element, "mimic", "offset", (0.0,))[0],
        lower=_numbers(element, "limit", "lower", (-math.inf,))[0],
        upper=_numbers(element, "limit", "upper", (math.inf,))[0],
        passive=_numbers(element, "limit", "effort", (math.inf,))[0] == 0,
        fault=_MIMIC_LOOP.format(name) if leader == name else "",
    )


def _follow_mimics(joints: dict[str, Joint]) -> None:
    """Make each joint's `source` the joint at the end of its chain of <mimic> elements."""
    done = {name for name, joint in joints.items() if joint.source == name}
    for name in joints:
        chain: dict[str, None] = {}
        while name in joints and name not in done and name not in chain:
            chain[name], name = None, joints[name].source
        for follower in map(joints.__getitem__, reversed(chain)):
            if follower.source in done:
                leader = joints[follower.source]
                joints[follower.name] = replace(
                    follower,
                    source=leader.source,
                    multiplier=follower.multiplier * leader.multiplier,
                    offset=follower.offset + follower.multiplier * leader.offset,
                    fault=leader.fault,
                )
            else:
                fault = _MIMIC_LOOP if name in joints else _MIMIC_MISSING
                joints[follower.name] = replace(
                    follower, source=follower.name, fault=fault.format(follower.name, name)
                )
            done.add(follower.name)


def _text(joint: Element, tag: str, attribute: str) -> str | None:
    child = joint.find(tag)
    return None if child is None else child.get(attribute)


def _numbers(
    joint: Element, tag: str, attribute: str, default: tuple[float, ...]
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
