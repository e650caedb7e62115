"""Chooses the topics of the IMU and of the joints, by trying the likely ones together."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product, zip_longest

import numpy as np

from inekf_ros.config_files import load_config, presets
from inekf_ros.errors import InekfError
from inekf_ros.legs.urdf import Model, transform
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.init import anatomy
from inekf_ros.offline.init.agreement import Agreement, Fit, Setup
from inekf_ros.offline.init.anatomy import Leg
from inekf_ros.offline.init.excerpts import Label, Recording
from inekf_ros.offline.init.names import sounds_planned
from inekf_ros.offline.init.search import Search, angle
from inekf_ros.offline.init.sheet import Sheet, listed
from inekf_ros.offline.init.windows import Windows
from inekf_ros.offline.storage.base import absolute

# What speaks against a topic beforehand, in the units of a fit's cost.
_PLANNED, _NO_EFFORTS, _OFF_THE_BASE, _HALF_THE_RATE = 2.0, 0.4, 0.3, 0.2
_TURNED, _PER_SECOND_OFF = 0.15, 10.0
_CLOSE, _HOPELESS = 0.1, 1.5
_MOST_TRIALS, _MOST_FRAMES = 4, 4
_LEAST_GRAVITY = 0.3


@dataclass(frozen=True)
class Robot:
    model: Model
    base: str
    legs: Sequence[Leg]
    mounts: dict[str, tuple[str, np.ndarray]]  # by a frame of /tf_static: a link, and T_link_frame


@dataclass(frozen=True, eq=False)
class Trial:
    imu: str
    joints: str
    labels: list[Label]  # of the joints' values
    search: Search
    fit: Fit
    doubt: float


def imu_topics(sheet: Sheet, recording: Recording) -> list[str]:
    """Those that feel gravity, the fastest first."""
    given = sheet.given.get("imu.topic")
    topics = [t for t, c in recording.candidates.items() if c.imu and given in (None, t, t[1:])]
    usable, faults = [], []
    for topic in topics:
        rates, forces = recording.candidates[topic].imu
        axes = [np.abs(recording.values(topic, forces, [axis])) for axis in range(3)]
        gravity = np.linalg.norm([np.median(axis) for axis in axes if len(axis)])
        has_rates = len(recording.labels(topic, rates)) == 3
        if has_rates and gravity > _LEAST_GRAVITY * sheet.get("filter.gravity"):
            usable.append(topic)
        else:
            faults.append(f"{topic} reads {gravity:.2g}")
    if not usable:
        raise InekfError(
            f"No IMU gives rates, and gravity in m/s²: {listed(faults, 'and')}. Record the "
            "driver's raw topic, in rad/s and m/s²."
            if faults
            else f"{given or 'The bag'} holds no message of sensor_msgs/Imu or of a Unitree "
            "LowState. Record the IMU."
        )
    return sorted(
        usable, key=lambda topic: (-round(np.log2(recording.rate(topic) + 1)), len(topic))
    )


def joint_topics(sheet: Sheet, recording: Recording) -> list[str]:
    given = sheet.given.get("joints.topic")
    return [
        topic
        for topic, candidate in recording.candidates.items()
        if candidate.joints and recording.labels(topic, candidate.joints[0])
        if given is None or absolute(given) == topic
    ]


def choose_streams(sheet: Sheet, recording: Recording, robot: Robot) -> Trial:
    imus = {t: _imu_doubt(recording, robot, t) for t in imu_topics(sheet, recording)}
    heard = joint_topics(sheet, recording)
    joints = {t: _joints_doubt(recording, t) for t in heard if _layouts(sheet, recording, robot, t)}
    if not joints:
        raise InekfError(_lacking_joints(recording, robot, heard))
    doubts = {(imu, topic): imus[imu] + joints[topic] for imu, topic in product(imus, joints)}
    trials: list[Trial] = []
    for pair in sorted(doubts, key=doubts.__getitem__):
        if trials and (
            len(trials) == _MOST_TRIALS or doubts[pair] > min(doubts.values()) + _HOPELESS
        ):
            break
        if windows := Windows(recording, *pair):
            trials.append(_try(sheet, recording, robot, windows, *pair, doubts[pair]))
    if not trials:
        raise InekfError(
            f"{listed(imus)} and {listed(joints)} never run together for 3 s. "
            "Record at least 10 s of both, while the robot walks."
        )
    best = min(trials, key=lambda trial: trial.doubt)
    close = [trial for trial in trials if trial.doubt < best.doubt + _CLOSE]
    for key, topic, all_topics, rivals in (
        ("imu.topic", best.imu, imus, {trial.imu for trial in close}),
        ("joints.topic", best.joints, joints, {trial.joints for trial in close}),
    ):
        rate, others = f"{recording.rate(topic):.0f} Hz", [t for t in all_topics if t != topic]
        if rivals := rivals - {topic}:
            sheet.put(key, topic, "unsure", f"{rate}; {listed(sorted(rivals))} would do as well")
        elif others:
            sheet.put(key, topic, "likely", f"{rate}; rather than {listed(others)}")
        else:
            sheet.put(key, topic, "sure", f"{rate}; the only one")
    return best


def mounts_of(sheet: Sheet, robot: Robot, header: str) -> list[tuple[str, np.ndarray]]:
    """The links that may carry the IMU, the likeliest first, each with T_link_frame."""
    model, given = robot.model, sheet.given
    if frame := given.get("imu.frame", robot.base if "imu.xyz" in given else None):
        return [robot.mounts.get(frame, (frame, np.eye(4)))]
    body = anatomy.rigid_body(model, robot.base)
    links = sorted(anatomy.imu_links(model), key=lambda link: link not in body)
    header = unprefixed(header, model.links)
    if header in model.links and header != robot.base:
        links.insert(0, header)
    mounts = [(link, np.eye(4)) for link in [*dict.fromkeys(links)][:_MOST_FRAMES]]
    if "imu.rpy" in given:  # which is then meant against the base's axes
        poses = [anatomy.rest_pose(model, robot.base, link).R[0] for link, _ in mounts]
        mounts = [m for m, R in zip(mounts, poses, strict=True) if angle(R, np.eye(3)) < 1e-3]
    elif header in robot.mounts:
        mounts.insert(0, robot.mounts[header])
    return [*mounts, (robot.base, np.eye(4))]


def _try(
    sheet: Sheet,
    recording: Recording,
    robot: Robot,
    windows: Windows,
    imu: str,
    joints: str,
    doubt: float,
) -> Trial:
    path = recording.candidates[joints].joints[0]
    labels, layouts = recording.labels(joints, path), _layouts(sheet, recording, robot, joints)
    positions = np.nan_to_num(windows.sample(joints, path, labels, "joints"))
    agreement = Agreement(
        windows, positions, robot.model, robot.legs, sheet.get("robot.foot_offset")
    )
    flipped, starts = frozenset(sheet.get("joints.flipped")), []
    for link, T_link_frame in mounts_of(sheet, robot, recording.frame(imu)):
        T = T_link_frame @ transform(sheet.get("imu.xyz"), sheet.get("imu.rpy"))
        offset, radius = sheet.get("joints.time_offset"), sheet.get("robot.foot_radius")
        start = Setup(layouts[0], flipped, link, T[:3, :3], T[:3, 3], offset, radius)
        if all({*agreement.joints(start)} <= {*layout} for layout in layouts[:1]):
            starts.append(start)
    if not starts:
        raise InekfError(f"imu.frame: {joints} lacks a joint between it and the base. Record all.")
    is_open = isinstance(labels[0], int) and not sheet.given.get("joints.names")
    needed = {name for start in starts for name in agreement.joints(start)}
    choices = [layout for layout in layouts if needed <= {*layout}] if is_open else []
    search = Search(agreement, robot.base, sheet.given, choices)
    fit = search.best(starts)
    is_turned = angle(fit.setup.R, np.eye(3)) > 0.3
    doubt += fit.cost + _TURNED * is_turned + _PER_SECOND_OFF * abs(fit.setup.offset)
    return Trial(imu, joints, labels, search, fit, doubt)


def _imu_doubt(recording: Recording, robot: Robot, topic: str) -> float:
    frame = unprefixed(recording.frame(topic), robot.model.links)
    link = robot.mounts.get(frame, [frame])[0]
    is_off = link not in anatomy.rigid_body(robot.model, robot.base)
    return _OFF_THE_BASE * is_off + _slowness(recording, topic)


def _joints_doubt(recording: Recording, topic: str) -> float:
    efforts = recording.candidates[topic].joints[1:]
    has_efforts = any(recording.values(topic, p, recording.labels(topic, p)).any() for p in efforts)
    return _NO_EFFORTS * (not has_efforts) + _slowness(recording, topic)


def _slowness(recording: Recording, topic: str) -> float:
    halvings = -np.log2(np.clip(recording.rate(topic), 1, 1000))
    return _PLANNED * sounds_planned(topic) + _HALF_THE_RATE * halvings + 1e-3 * len(topic)


def _layouts(sheet: Sheet, recording: Recording, robot: Robot, topic: str) -> list[tuple[str, ...]]:
    """The names that a topic's values may have, as far as they cover the legs."""
    candidate, every = recording.candidates[topic], anatomy.moving_joints(robot.model)
    labels = recording.labels(topic, candidate.joints[0])
    by_leg = [leg.joints for leg in robot.legs]
    if isinstance(labels[0], str):
        layouts = [tuple(unprefixed(str(label), every) for label in labels)]
    elif given := sheet.given.get("joints.names"):
        layouts = [given]
    else:
        vendors = [facts_of(candidate.schema).joint_names]
        vendors += [load_config(preset).joints.names for preset in presets()]
        legs = tuple(name for joints in by_leg for name in joints)
        by_kind = tuple(name for joints in zip_longest(*by_leg) for name in joints if name)
        usual = [every, legs, by_kind, tuple(sorted(every)), tuple(sorted(legs))]
        layouts = [*vendors, *sorted(usual, key=lambda layout: len(layout) != len(labels))]
        layouts = [layout[: len(labels)] for layout in dict.fromkeys(layouts)]
    return [layout for layout in layouts if _leg_joints(robot) <= {*layout[: len(labels)]}]


def _leg_joints(robot: Robot) -> set[str]:
    paths = (anatomy.joints_between(robot.model, robot.base, leg.foot) for leg in robot.legs)
    return {name for path in paths for name in path}


def _lacking_joints(recording: Recording, robot: Robot, topics: list[str]) -> str:
    labels = {t: recording.labels(t, recording.candidates[t].joints[0]) for t in topics}
    topic = max(labels, key=lambda topic: len(labels[topic]))
    missing = sorted(_leg_joints(robot) - {unprefixed(str(label), ()) for label in labels[topic]})
    return (
        f"No topic holds all joints of the legs. {topic} has {len(labels[topic])} values "
        f"({', '.join(map(str, labels[topic][:3]))}, ...), and lacks {listed(missing[:6], 'and')}. "
        "Check that the URDF is this robot's, or give robot.feet and joints.names with --config."
    )
