"""Choose the IMU topic and the joint topic, by fitting the most likely pairs."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import transform
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.init.draft import Confidence, ConfigDraft, listed
from inekf_ros.offline.init.excerpts import BagExcerpts, Label
from inekf_ros.offline.init.joint_order import joint_layouts, names_the_legs
from inekf_ros.offline.init.names import looks_like_command
from inekf_ros.offline.init.robot import RobotModel
from inekf_ros.offline.init.search import HypothesisSearch, angle, best_fit
from inekf_ros.offline.init.stance_fit import Hypothesis, StanceFit, StanceProblem
from inekf_ros.offline.init.units import measured_gravity
from inekf_ros.offline.init.wheels import unwrapped
from inekf_ros.offline.init.windows import MAX_OFFSET, Windows, denoised

# Penalties for a pair of topics, in the units of a fit's cost.
_COMMAND_PENALTY = 2.0  # the name suggests commands, not measurements
_MISNAMED_PENALTY = 2.0  # the messages' names are not those of the legs' joints
_NO_EFFORTS_PENALTY = 0.4
_OFF_BASE_PENALTY = 0.3  # the IMU is not rigidly attached to the base
_HALF_RATE_PENALTY = 0.2  # for each halving of a topic's rate
_ROTATED_PENALTY = 0.15  # the IMU's rotation had to be corrected
_OFFSET_PENALTY = 10.0  # per second of time offset that had to be corrected
_TIE_MARGIN = 0.1  # pairs whose penalties differ by less are equally good
_PRUNE_MARGIN = 1.5  # a pair that starts this much worse than the best is not fitted
_MAX_TRIALS = 4

_MIN_GRAVITY = 0.3  # fraction of gravity; an IMU that reads less has had it removed
_MAX_JOINT_ANGLE = 8.0  # rad; larger typical values are degrees


@dataclass(frozen=True, eq=False)
class TopicTrial:
    """The fit of one IMU topic with one joint topic."""

    imu: str
    joints: str
    joints_topic: str  # differs from `joints` if they are nested in its type
    labels: list[Label]  # of the joints' values
    search: HypothesisSearch
    fit: StanceFit

    @property
    def problem(self) -> StanceProblem:
        return self.search.problem


def imu_topics(draft: ConfigDraft, recording: BagExcerpts) -> list[str]:
    """The IMU topics whose accelerometer measures gravity, the fastest first."""
    given, usable, faults = draft.given.get("imu.topic"), [], []
    for topic, candidate in recording.candidates.items():
        if not candidate.imu or absolute(given or candidate.topic) != candidate.topic:
            continue
        rates, gravity = candidate.imu[0], measured_gravity(recording, topic)
        if len(recording.labels(topic, rates)) < 3:
            faults.append(f"{topic} has no angular rates")
        elif gravity < _MIN_GRAVITY * draft.get("filter.gravity"):
            faults.append(f"{topic} reads a gravity of {gravity:.2g}")
        else:
            usable.append(topic)
    if faults and not usable:
        raise InekfError(
            f"{listed(faults, 'and')}. Record the raw IMU, with gravity in its accelerations. If "
            "it has other units than rad/s and m/s², give imu.gyroscope_scale and "
            "imu.accelerometer_scale with --config."
        )
    if not usable:
        field = draft.get("imu.field")
        raise InekfError(
            f"{given or 'The bag'} holds no message of sensor_msgs/Imu or of a Unitree LowState"
            f"{f' in a field {field}' if field else ''}. Record the IMU."
        )
    return sorted(usable, key=lambda topic: _rate_penalty(recording, topic))


def joint_topics(draft: ConfigDraft, recording: BagExcerpts) -> list[str]:
    given = draft.given.get("joints.topic")
    return [
        topic
        for topic, candidate in recording.candidates.items()
        if candidate.joints and recording.labels(topic, candidate.joints[0])
        if absolute(given or candidate.topic) == candidate.topic
    ]


def choose_streams(draft: ConfigDraft, recording: BagExcerpts, robot: RobotModel) -> TopicTrial:
    imus = {t: _imu_penalty(recording, robot, t) for t in imu_topics(draft, recording)}
    present = joint_topics(draft, recording)
    joints = {
        topic: _joints_penalty(recording, robot, topic)
        for topic in present
        if joint_layouts(draft, recording, robot, topic)
    }
    if not joints:
        raise InekfError(_missing_joints_message(recording, robot, present))
    pairs = {(imu, topic): imus[imu] + joints[topic] for imu, topic in product(imus, joints)}
    penalties: dict[TopicTrial, float] = {}
    for pair in sorted(pairs, key=pairs.__getitem__):
        is_pruned = pairs[pair] > min(pairs.values()) + _PRUNE_MARGIN
        if penalties and (is_pruned or len(penalties) == _MAX_TRIALS):
            break
        if robot.legs[0].wheel:
            recording = unwrapped(recording, pair[1])
        if windows := Windows(recording, *pair):
            trial = _fit_pair(draft, recording, robot, windows, *pair)
            hypothesis, start = trial.fit.hypothesis, trial.search.start
            penalties[trial] = (
                pairs[pair]
                + trial.fit.cost
                + _ROTATED_PENALTY * (angle(hypothesis.R, start.R) > 0.3)
            )
            penalties[trial] += _OFFSET_PENALTY * abs(hypothesis.offset - start.offset)
    if not penalties:
        raise InekfError(
            f"{listed(imus)} and {listed(joints)} never overlap for 3 s. "
            "Record 20 s of both, while the robot walks."
        )
    best = min(penalties, key=penalties.__getitem__)
    close = [trial for trial in penalties if penalties[trial] < penalties[best] + _TIE_MARGIN]
    record_topic(draft, recording, "imu.topic", [best.imu, *imus], {t.imu for t in close})
    record_topic(
        draft, recording, "joints.topic", [best.joints, *joints], {t.joints for t in close}
    )
    return best


def record_topic(
    draft: ConfigDraft, recording: BagExcerpts, key: str, topics: list[str], close: set[str]
) -> None:
    """Record the first of ``topics``. Those in ``close`` fit equally well."""
    topic, *others = dict.fromkeys(topics)
    rate = f"{recording.rate(topic):.0f} Hz"
    confidence: Confidence = "sure"
    reason = f"{rate}; the only one"
    if alternatives := sorted(close - {topic}):
        confidence, reason = "unsure", f"{rate}; {listed(alternatives)} fits equally well"
    elif others:
        confidence, reason = "likely", f"{rate}; it fits better than {listed(others)}"
    candidate = recording.candidates[topic]
    draft.put(key, candidate.topic, confidence, reason)
    if field := candidate.part.field:
        reason = f"a nested {candidate.part.schema.name}"
        draft.put(key.replace("topic", "field"), field, confidence, reason)


def _fit_pair(
    draft: ConfigDraft,
    recording: BagExcerpts,
    robot: RobotModel,
    windows: Windows,
    imu: str,
    joints: str,
) -> TopicTrial:
    path = recording.candidates[joints].joints[0]
    labels, layouts = recording.labels(joints, path), joint_layouts(draft, recording, robot, joints)
    positions = denoised(np.nan_to_num(windows.sample(joints, path, labels, "joints")))
    bounded = robot.leg_joints - {leg.wheel for leg in robot.legs}
    angles = (np.abs(positions[..., [*map(names.index, bounded)]]) for names in layouts)
    if min(np.median(one.max(axis=2, initial=0)) for one in angles) > _MAX_JOINT_ANGLE:
        raise InekfError(f"[degrees] {joints} has angles too large for radians. Publish radians.")
    foot_offset, radius = draft.get("robot.foot_offset"), draft.get("robot.foot_radius")
    problem = StanceProblem(windows, positions, robot.model, robot.base, robot.legs, foot_offset)
    flipped, offset = frozenset(draft.get("joints.flipped")), draft.get("joints.time_offset")
    # Stamps with a larger offset were replaced using arrival times.
    offset *= abs(offset) < MAX_OFFSET
    searches, is_named = [], names_the_legs(recording, robot, joints)
    for link, T_link_frame, is_position_unknown in robot.mounts(draft, recording.frame(imu)):
        unknowns = ("R", "offset", "xyz") if is_position_unknown else ("R", "offset")
        T = T_link_frame @ transform(draft.get("imu.xyz"), draft.get("imu.rpy"))
        start = Hypothesis(layouts[0], flipped, link, T[:3, :3], T[:3, 3], offset, radius)
        if fitting := [names for names in layouts if {*problem.joints(start)} <= {*names}]:
            start = replace(start, names=fitting[0])
            searches.append(HypothesisSearch(problem, start, fitting, unknowns, is_named))
    if not searches:
        raise InekfError(
            f"imu.frame: {joints} lacks a joint between it and the base. Record all joints."
        )
    best = best_fit(searches, draft.is_given("imu.xyz"))
    return TopicTrial(imu, joints, recording.candidates[joints].topic, labels, *best)


def _imu_penalty(recording: BagExcerpts, robot: RobotModel, topic: str) -> float:
    is_off = robot.mount(recording.frame(topic)).link not in robot.model.rigid_body(robot.base)
    return _OFF_BASE_PENALTY * is_off + _rate_penalty(recording, topic)


def _joints_penalty(recording: BagExcerpts, robot: RobotModel, topic: str) -> float:
    efforts = recording.candidates[topic].joints[1:]
    has_efforts = any(recording.values(topic, p, recording.labels(topic, p)).any() for p in efforts)
    penalty = _NO_EFFORTS_PENALTY * (not has_efforts) + _COMMAND_PENALTY * looks_like_command(topic)
    is_misnamed = any(n.names for n in recording.namings(topic)) and not names_the_legs(
        recording, robot, topic
    )
    return penalty + _MISNAMED_PENALTY * is_misnamed + _rate_penalty(recording, topic)


def _rate_penalty(recording: BagExcerpts, topic: str) -> float:
    """The penalty for a low rate. Between equal rates, it prefers the shorter topic name."""
    return -_HALF_RATE_PENALTY * np.log2(np.clip(recording.rate(topic), 1, 1000)) + 1e-3 * len(
        topic
    )


def _missing_joints_message(recording: BagExcerpts, robot: RobotModel, topics: list[str]) -> str:
    if not topics:
        return "The bag holds no joint positions. Record them, or give `robot.feet: []`."
    labels = {t: recording.labels(t, recording.candidates[t].joints[0]) for t in topics}
    topic = max(labels, key=lambda topic: len(labels[topic]))
    names = [name for naming in recording.namings(topic) for name in naming.names]
    missing = sorted(
        robot.leg_joints - {unprefixed(name, ()) for name in names} or robot.leg_joints
    )
    return (
        f"No topic holds all joints of the legs. {topic} has {len(labels[topic])} values "
        f"({', '.join(names[:3] or ['no names'])}, ...), and lacks {listed(missing[:6], 'and')}. "
        "Check that the URDF is this robot's, or give robot.feet and joints.names with --config."
    )
