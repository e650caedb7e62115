"""Chooses the topics of the IMU and of the joints, by trying the likely ones together."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import transform
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.init.agreement import Agreement, Fit, Setup
from inekf_ros.offline.init.anatomy import rigid_body
from inekf_ros.offline.init.excerpts import Label, Recording
from inekf_ros.offline.init.names import sounds_planned
from inekf_ros.offline.init.robot import RobotModel
from inekf_ros.offline.init.search import HypothesisSearch, angle, best_fit
from inekf_ros.offline.init.sheet import Sheet, listed
from inekf_ros.offline.init.windows import MOST_OFFSET, Windows, denoised

# What speaks against a topic, in the units of a fit's cost.
_PLANNED, _NO_EFFORTS, _OFF_THE_BASE, _HALF_THE_RATE = 2.0, 0.4, 0.3, 0.2
_TURNED, _PER_SECOND_OFF = 0.15, 10.0
_CLOSE, _HOPELESS = 0.1, 1.5
_MOST_TRIALS = 4
_LEAST_GRAVITY = 0.3  # of the usual
_LARGEST_ANGLE = 8.0  # rad


@dataclass(frozen=True, eq=False)
class Trial:
    """One IMU and one topic of joints, held against each other."""

    imu: str
    joints: str
    labels: list[Label]  # of the joints' values
    search: HypothesisSearch
    fit: Fit

    @property
    def agreement(self) -> Agreement:
        return self.search.agreement


def imu_topics(sheet: Sheet, recording: Recording) -> list[str]:
    """Those that feel gravity, the fastest first."""
    given, usable, faults = sheet.given.get("imu.topic"), [], []
    for topic, candidate in recording.candidates.items():
        if not candidate.imu or absolute(given or topic) != topic:
            continue
        rates, forces = candidate.imu
        axes = [np.abs(recording.values(topic, forces, [axis])) for axis in range(3)]
        gravity = np.linalg.norm([np.median(axis) for axis in axes if len(axis)])
        if len(recording.labels(topic, rates)) < 3:
            faults.append(f"{topic} has no rates")
        elif gravity < _LEAST_GRAVITY * sheet.get("filter.gravity"):
            faults.append(f"{topic} reads a gravity of {gravity:.2g}")
        else:
            usable.append(topic)
    if faults and not usable:
        raise InekfError(f"{listed(faults, 'and')}. Record the raw IMU, in rad/s and m/s².")
    if not usable:
        raise InekfError(
            f"{given or 'The bag'} holds no message of sensor_msgs/Imu or of a Unitree LowState. "
            "Record the IMU."
        )
    return sorted(usable, key=lambda topic: _slowness(recording, topic))


def joint_topics(sheet: Sheet, recording: Recording) -> list[str]:
    given = sheet.given.get("joints.topic")
    return [
        topic
        for topic, candidate in recording.candidates.items()
        if candidate.joints and recording.labels(topic, candidate.joints[0])
        if absolute(given or topic) == topic
    ]


def choose_streams(sheet: Sheet, recording: Recording, robot: RobotModel) -> Trial:
    imus = {t: _imu_doubt(recording, robot, t) for t in imu_topics(sheet, recording)}
    heard = joint_topics(sheet, recording)
    joints = {t: _joints_doubt(recording, t) for t in heard if robot.layouts(sheet, recording, t)}
    if not joints:
        raise InekfError(_lacking_joints(recording, robot, heard))
    pairs = {(imu, topic): imus[imu] + joints[topic] for imu, topic in product(imus, joints)}
    doubts: dict[Trial, float] = {}
    for pair in sorted(pairs, key=pairs.__getitem__):
        is_hopeless = pairs[pair] > min(pairs.values()) + _HOPELESS
        if doubts and (is_hopeless or len(doubts) == _MOST_TRIALS):
            break
        if windows := Windows(recording, *pair):
            trial = _try(sheet, recording, robot, windows, *pair)
            setup, start = trial.fit.setup, trial.search.start
            doubts[trial] = pairs[pair] + trial.fit.cost + _TURNED * (angle(setup.R, start.R) > 0.3)
            doubts[trial] += _PER_SECOND_OFF * abs(setup.offset - start.offset)
    if not doubts:
        raise InekfError(
            f"{listed(imus)} and {listed(joints)} never run together for 3 s. "
            "Record 20 s of both, while the robot walks."
        )
    best = min(doubts, key=doubts.__getitem__)
    close = [trial for trial in doubts if doubts[trial] < doubts[best] + _CLOSE]
    state_topic(sheet, recording, "imu.topic", [best.imu, *imus], {t.imu for t in close})
    state_topic(sheet, recording, "joints.topic", [best.joints, *joints], {t.joints for t in close})
    return best


def state_topic(
    sheet: Sheet, recording: Recording, key: str, topics: list[str], close: set[str]
) -> None:
    """The first of ``topics``, of which those that are ``close`` would do as well."""
    topic, *others = dict.fromkeys(topics)
    rate = f"{recording.rate(topic):.0f} Hz"
    if rivals := sorted(close - {topic}):
        sheet.put(key, topic, "unsure", f"{rate}; {listed(rivals)} would do as well")
    elif others:
        sheet.put(key, topic, "likely", f"{rate}; it fits better than {listed(others)}")
    else:
        sheet.put(key, topic, "sure", f"{rate}; the only one")


def _try(
    sheet: Sheet, recording: Recording, robot: RobotModel, windows: Windows, imu: str, joints: str
) -> Trial:
    path = recording.candidates[joints].joints[0]
    labels, layouts = recording.labels(joints, path), robot.layouts(sheet, recording, joints)
    positions = denoised(np.nan_to_num(windows.sample(joints, path, labels, "joints")))
    in_legs = [layouts[0].index(name) for name in robot.leg_joints]
    if np.median(np.abs(positions[..., in_legs]).max(axis=2)) > _LARGEST_ANGLE:
        raise InekfError(f"[degrees] {joints} has angles too large for radians. Publish radians.")
    foot_offset, radius = sheet.get("robot.foot_offset"), sheet.get("robot.foot_radius")
    agreement = Agreement(windows, positions, robot.model, robot.base, robot.legs, foot_offset)
    flipped, offset = frozenset(sheet.get("joints.flipped")), sheet.get("joints.time_offset")
    offset *= abs(offset) < MOST_OFFSET  # stamps that are further off were placed by their arrival
    searches = []
    for link, T_link_frame, is_a_guess in robot.mounts(sheet, recording.frame(imu)):
        unknowns = ("R", "offset", "xyz") if is_a_guess else ("R", "offset")
        T = T_link_frame @ transform(sheet.get("imu.xyz"), sheet.get("imu.rpy"))
        start = Setup(layouts[0], flipped, link, T[:3, :3], T[:3, 3], offset, radius)
        if fitting := [names for names in layouts if {*agreement.joints(start)} <= {*names}]:
            choices = fitting if isinstance(labels[0], int) else []
            searches.append(
                HypothesisSearch(agreement, replace(start, names=fitting[0]), choices, unknowns)
            )
    if not searches:
        raise InekfError(f"imu.frame: {joints} lacks a joint between it and the base. Record all.")
    return Trial(imu, joints, labels, *best_fit(searches, sheet.gives("imu.xyz")))


def _imu_doubt(recording: Recording, robot: RobotModel, topic: str) -> float:
    is_off = robot.mount(recording.frame(topic)).link not in rigid_body(robot.model, robot.base)
    return _OFF_THE_BASE * is_off + _slowness(recording, topic)


def _joints_doubt(recording: Recording, topic: str) -> float:
    efforts = recording.candidates[topic].joints[1:]
    has_efforts = any(recording.values(topic, p, recording.labels(topic, p)).any() for p in efforts)
    doubt = _NO_EFFORTS * (not has_efforts) + _PLANNED * sounds_planned(topic)
    return doubt + _slowness(recording, topic)


def _slowness(recording: Recording, topic: str) -> float:
    """Of two that are as fast, the shorter name is the plainer one."""
    return -_HALF_THE_RATE * np.log2(np.clip(recording.rate(topic), 1, 1000)) + 1e-3 * len(topic)


def _lacking_joints(recording: Recording, robot: RobotModel, topics: list[str]) -> str:
    if not topics:
        return "The bag holds no joint positions. Record them, or give `robot.feet: []`."
    labels = {t: recording.labels(t, recording.candidates[t].joints[0]) for t in topics}
    topic = max(labels, key=lambda topic: len(labels[topic]))
    missing = sorted(robot.leg_joints - {unprefixed(str(label), ()) for label in labels[topic]})
    return (
        f"No topic holds all joints of the legs. {topic} has {len(labels[topic])} values "
        f"({', '.join(map(str, labels[topic][:3]))}, ...), and lacks {listed(missing[:6], 'and')}. "
        "Check that the URDF is this robot's, or give robot.feet and joints.names with --config."
    )
