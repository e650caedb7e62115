"""Find the legs, feet and base of a URDF from its structure, whatever its links are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, permutations

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.builder import TreeBuilder
from inekf_ros.kinematics.poses import tree_poses
from inekf_ros.kinematics.urdf import Joint, Model

_RANDOM_STARTS = 100  # of the search for a limb's lowest reach
_MAX_LEGS_TO_PERMUTE = 6  # 720 orders; with more legs, only simple swaps are tried
_MIN_LEG_DEPTH = 0.7  # fraction of the deepest leg's reach; a shorter limb is an arm
_MAX_ANKLE_DISTANCE = 0.2  # fraction of the leg's length from the foot to an ankle joint
_FOOT_WORDS = ("sole", "foot", "toe")
_IMU_WORDS = re.compile(r"(?<!s)imu(?!m)|vectornav|xsens|microstrain|gyro|ahrs", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class LegModel:
    foot: str
    joints: tuple[str, ...]  # from the base down, without those that all legs share
    ankle: np.ndarray  # the axes of up to two joints that only rotate the foot, in the foot link
    stance: np.ndarray  # the foot's position in the base, with all joints at zero
    wheel: str | None = None  # the wheel's joint


def moving_joints(model: Model) -> tuple[str, ...]:
    """The joints that a driver reports, in the URDF's order."""
    return tuple(j.name for j in model.joints.values() if _moves(j) and j.source == j.name)


def joints_between(model: Model, start: str, end: str) -> tuple[str, ...]:
    up, down = model.path(start, end)
    return tuple(dict.fromkeys(joint.source for joint in up + down if _moves(joint)))


def is_reachable(model: Model, start: str, end: str) -> bool:
    """Whether the joints between the links exist, and can all be measured."""
    try:
        up, down = model.path(start, end)
    except InekfError:
        return False
    return not any(joint.fault or joint.type in ("floating", "planar") for joint in up + down)


def imu_links(model: Model) -> list[str]:
    """The links named like an IMU. The shortest is first: a camera's IMU has a longer name."""
    return sorted(filter(_IMU_WORDS.search, model.links), key=len)


def find_feet(model: Model) -> tuple[str, ...]:
    """The ends of the limbs that reach lowest. Limbs in pairs are preferred to a single arm."""
    # A faulty joint is refused later, and only if it turns out to be in a leg.
    model = Model(model.links, [replace(joint, fault="") for joint in model.joints.values()])
    root, ends = _root(model), _ends(model)
    paths = {end: joints_between(model, root, end) for end in ends}
    tips = {end: _tip(model, root, end) for end in paths if len(paths[end]) > 1}
    depths = {end: _depth(model, root, tip) for end, tip in tips.items()}
    limbs: list[str] = []
    for end in sorted(depths, key=lambda end: -depths[end]):
        # A heel, a finger or a rod shares most of its joints with a deeper end of the same limb.
        if all(2 * len({*paths[end]} & {*paths[limb]}) <= len(paths[end]) for limb in limbs):
            limbs.append(end)
    paired = [a for a in limbs if sum(abs(depths[a] - depths[b]) < 0.01 for b in limbs) > 1]
    legs = paired or limbs
    min_depth = _MIN_LEG_DEPTH * max([0.01, *(depths[end] for end in legs)])
    return tuple(tips[end] for end in ends if end in legs and depths[end] > min_depth)


def find_base(model: Model, feet: Sequence[str]) -> str:
    """The link where the legs meet."""
    lines = [[joint.parent for joint in model.joints_above(foot)] for foot in feet]
    common = set(lines[0]).intersection(*lines) if feet[1:] else set()
    shared = [link for link in lines[0] if link in common] if common else []
    return shared[0] if shared else _root(model)


def find_trunk(model: Model, base: str, legs: Sequence[LegModel]) -> str:
    """The link where the limbs other than the legs meet, which may be the base."""
    in_legs = {name for leg in legs for name in leg.joints}
    ends = [end for end in _ends(model) if in_legs.isdisjoint(joints_between(model, base, end))]
    return find_base(model, ends) if ends[1:] else base


def legs_of(model: Model, base: str, feet: Sequence[str], point: np.ndarray) -> list[LegModel]:
    """The leg of each foot. ``point`` is the approximate contact point in the foot link."""
    paths = [joints_between(model, base, foot) for foot in feet]
    for foot in feet:
        TreeBuilder(model, base, np.eye(4), with_lengths=False).add_tip(foot, np.eye(4))  # or raise
    shared = set(paths[0]).intersection(*paths) if feet[1:] else set()
    for foot, path in zip(feet, paths, strict=True):
        if shared >= {*path}:
            raise InekfError(
                f"robot.feet: no joint moves '{foot}' on its own. List the last link of each leg."
            )
    return [
        LegModel(
            foot,
            tuple(name for name in path if name not in shared),
            _ankle(model, base, foot, point),
            model.rest_pose(base, foot)[:3, 3],
        )
        for foot, path in zip(feet, paths, strict=True)
    ]


def orders(legs: Sequence[LegModel]) -> list[tuple[int, ...]]:
    """The permutations of the legs, the most likely mistake first."""
    count = len(legs)
    if count <= _MAX_LEGS_TO_PERMUTE:
        every = list(permutations(range(count)))
    else:  # the identity, each swap of two legs, and the left-right mirror
        pairs = combinations_with_replacement(range(count), 2)
        every = [tuple({a: b, b: a}.get(i, i) for i in range(count)) for a, b in pairs]
        stances = np.array([leg.stance for leg in legs])
        mirror = np.abs(stances[:, None] - stances * (1, -1, 1)).sum(axis=2).argmin(axis=1)
        every = sorted({*every, *[tuple(mirror.tolist())] * (len({*mirror}) == count)})
    return sorted(every, key=lambda order: order_penalty(legs, order))


def order_penalty(legs: Sequence[LegModel], order: Sequence[int]) -> int:
    """How unlikely this order is as a mistake. Swapping left and right is the common one."""
    ahead = [leg.stance[0] for leg in legs]
    return sum((a != b) + 2 * int(abs(ahead[a] - ahead[b]) > 0.02) for a, b in enumerate(order))


def _moves(joint: Joint) -> bool:
    return joint.type in ("revolute", "continuous", "prismatic")


def _root(model: Model) -> str:
    """The root of the largest connected part, below any floating joint to a `world` link."""
    tops = _tops(model)
    return Counter(tops[link] for link in model.links if link in tops).most_common(1)[0][0]


def _tops(model: Model) -> dict[str, str]:
    """For each link, the highest one above it that no floating joint separates from it."""
    children = {joint.child for joint in model.joints.values()}
    tops = {link: link for link in model.links if link not in children}
    if not tops:
        model.joints_above(model.links[0])  # raises, since the links form a loop
    for joint in model.top_down:
        is_free = joint.type in ("floating", "planar")
        tops[joint.child] = joint.child if is_free else tops[joint.parent]
    return tops


def _ends(model: Model) -> list[str]:
    """The child link of the last moving joint of each limb."""
    root, moving = _root(model), [joint for joint in model.joints.values() if _moves(joint)]
    inner = {model.fixed_root(joint.parent)[0] for joint in moving}
    tops = _tops(model)
    return [j.child for j in moving if j.child not in inner and tops.get(j.child) == root]


def _tip(model: Model, root: str, end: str) -> str:
    """A limb's foot link: by its name, else the lowest link below an ankle, else the furthest."""
    has_ankle = len(joints_between(model, root, end)) > 4

    def rank(link: str) -> tuple:
        words = [word in link.lower() for word in _FOOT_WORDS]
        distance = round(np.linalg.norm(model.fixed_root(link)[1][:3, 3]), 3)
        depth = -round(model.rest_pose(root, link)[2, 3], 2)
        place = (depth, -distance) if has_ankle else (distance,)
        return words, -len(link) * any(words), place

    return max(model.rigid_body(end), key=rank)


def _depth(model: Model, root: str, tip: str) -> float:
    """How far below the root a limb can reach."""
    builder = TreeBuilder(model, root, np.eye(4), with_lengths=False)
    tips = [builder.add_tip(tip, np.eye(4))]
    names, tree = builder.joint_names, builder.build()
    limits = np.array([(model.joints[name].lower, model.joints[name].upper) for name in names])
    limits[limits[:, 0] >= limits[:, 1]] = -np.pi, np.pi
    lower, upper = np.clip(limits, -np.pi, np.pi).T
    q = np.random.default_rng(0).uniform(lower, upper, (_RANDOM_STARTS, len(names)))
    for _ in range(30):  # gradient descent, so that mirrored legs end at the same depth
        slope = tree_poses(tree, tips, q).J_linear[:, 0, 2]
        q = np.clip(q - 0.5 * slope / (abs(slope).max() + 1e-9), lower, upper)
    return float(-tree_poses(tree, tips, q).p[:, 0, 2].min())


def _ankle(model: Model, base: str, foot: str, point: np.ndarray) -> np.ndarray:
    joints = [joint for joint in model.path(base, foot)[1] if _moves(joint)]
    poses = [model.rest_pose(foot, joint.child) for joint in joints]
    distances = [np.linalg.norm(pose[:3, 3] - point) for pose in poses]
    limit = _MAX_ANKLE_DISTANCE * max(distances, default=0)
    axes = [
        pose[:3, :3] @ joint.axis
        for joint, pose, distance in zip(joints, poses, distances, strict=True)
        if joint.type != "prismatic" and distance < limit
    ]
    return np.array(axes[-2:] if len(joints) > 3 else []).reshape(-1, 3)
