"""Which joint each value of a joint message belongs to, if its names are missing or wrong."""

from itertools import zip_longest

from inekf_ros.config.loading import load_config, presets
from inekf_ros.messages.sensors import overrides, unprefixed
from inekf_ros.offline.init.draft import ConfigDraft, listed
from inekf_ros.offline.init.excerpts import BagExcerpts, Naming
from inekf_ros.offline.init.robot import RobotModel
from inekf_ros.offline.init.search import MORE_MOTION, HypothesisSearch
from inekf_ros.offline.init.stance_fit import Hypothesis, StanceFit
from inekf_ros.offline.init.urdf_legs import moving_joints

_NOTABLE_GAIN = 0.02  # in mean cost; a better order is mentioned, even if it is not applied

Layout = tuple[str, ...]  # the joint of each label of a topic's positions


def joint_layouts(
    draft: ConfigDraft, recording: BagExcerpts, robot: RobotModel, topic: str
) -> list[Layout]:
    """The candidate layouts that cover all leg joints, the one that the filter assumes first."""
    size = len(recording.labels(topic, recording.candidates[topic].joints[0]))
    own, given = _own_names(recording, robot, topic), draft.get("joints.names")
    if own and given and (renamed := _renamed(given, recording, robot, topic)) != own:
        layouts = [renamed]
    elif given and not own:
        layouts = [given[:size]]
    elif names_the_legs(recording, robot, topic):
        layouts = [own]
    else:
        layouts = _usual_layouts(recording, robot, topic, size)
        if own:
            layouts = [x for x in layouts if _renamed(x, recording, robot, topic)[: len(x)] == x]
    needed = robot.leg_joints
    return [layout for layout in layouts if needed <= {*layout}]


def names_the_legs(recording: BagExcerpts, robot: RobotModel, topic: str) -> bool:
    return robot.leg_joints <= {*_own_names(recording, robot, topic)}


def record_order(
    draft: ConfigDraft,
    recording: BagExcerpts,
    robot: RobotModel,
    topic: str,
    search: HypothesisSearch,
    fit: StanceFit,
) -> str:
    """Record `joints.names` if it is needed. Returns a fault that it cannot correct, or ""."""
    names, namings = fit.hypothesis.names, recording.namings(topic)
    own, given = _own_names(recording, robot, topic), draft.get("joints.names")
    if names == own == search.start.names:
        fits = map(search.problem.fit, search.reorderings(fit.hypothesis))
        best = min([fit, *fits], key=lambda other: other.cost)
        if best.cost < fit.cost - _NOTABLE_GAIN:
            order = _order_of_feet(search, best.hypothesis)
            reason = f"the legs fit slightly better in the order {listed([order])}. {MORE_MOTION}"
            draft.put("joints.names", None, "unsure", reason)
        return ""
    has_names = any(naming.names for naming in namings)
    usual = () if has_names else recording.candidates[topic].part.conventions.joint_names
    assumed = search.start.names if own and given else given or usual
    is_as_assumed = names == assumed[: len(names)]
    order = _order_of_feet(search, fit.hypothesis)

    if names_the_legs(recording, robot, topic):
        labelled = _order_of_feet(search, search.start)
        cause = f"the legs are swapped: those named {listed([labelled])} are {listed([order])}"
        new_name = dict(zip(own, names, strict=False))
        messages = [_unprefixed(n, robot) for n in namings]
        first, *others = (one for one in messages if not robot.leg_joints.isdisjoint(one))
        if others:
            remedy = (
                "The messages' order varies, so joints.names cannot correct it. Fix the driver."
            )
            return f"In {topic}, {cause}. {remedy}"
        names = tuple(new_name.get(name, name) for name in first)
        reason = cause
    else:
        cause = _fault_of_names(namings)
        reason = f"{cause}, and {'their usual' if is_as_assumed else 'this'} order fits best"
    if alternatives := search.equally_good(fit, search.reorderings(fit.hypothesis)):
        choices = [*dict.fromkeys([order, *(_order_of_feet(search, h) for h in alternatives)])]
        more = f", or {len(choices) - 3} others" if choices[3:] else ""
        reason = f"{cause}, and the legs' order may be {listed(choices[:3])}{more}"
        reason += f". {MORE_MOTION}"
    corrects = bool(assumed or has_names) and not is_as_assumed
    last = max(map(names.index, [*search.problem.joints(fit.hypothesis), *robot.leg_joints]))
    value = None if is_as_assumed else names[: last + 1]
    draft.put("joints.names", value, "unsure" if alternatives else "sure", reason, corrects)
    return ""


def swapped_legs(search: HypothesisSearch, hypothesis: Hypothesis) -> list[int]:
    """For each leg that the messages name, the leg that those values really belong to."""
    legs = search.problem.legs
    if not search.is_named:
        return list(range(len(legs)))
    new_name = dict(zip(search.start.names, hypothesis.names, strict=True))
    last_joints = [leg.joints[-1] for leg in legs]
    return [last_joints.index(new_name[name]) for name in last_joints]


def _order_of_feet(search: HypothesisSearch, hypothesis: Hypothesis) -> tuple[str, ...]:
    legs = sorted(search.problem.legs, key=lambda leg: [*map(hypothesis.names.index, leg.joints)])
    return tuple(leg.foot for leg in legs)


def _fault_of_names(namings: list[Naming]) -> str:
    for names, size in (naming for naming in namings if naming.names):
        if len(names) != size:
            return f"the messages have {len(names)} names for {size} positions"
        return f"the messages' names ({', '.join(names[:3])}, ...) are not the URDF's"
    return "the messages have no joint names"


def _own_names(recording: BagExcerpts, robot: RobotModel, topic: str) -> Layout:
    """The names of the positions, or none unless the messages have one for each."""
    labels = recording.labels(topic, recording.candidates[topic].joints[0])
    if isinstance(labels[0], int):
        return ()
    return tuple(unprefixed(str(label), robot.model.joints) for label in labels)


def _unprefixed(naming: Naming, robot: RobotModel) -> Layout:
    return tuple(unprefixed(name, robot.model.joints) for name in naming.names)


def _renamed(names: Layout, recording: BagExcerpts, robot: RobotModel, topic: str) -> Layout:
    """The joints as the filter reads a topic with names, if `joints.names` is ``names``."""
    new_name: dict[str, str] = {}
    for naming in recording.namings(topic):
        own = _unprefixed(naming, robot)
        if overrides(names, own, naming.size, robot.leg_joints, robot.model.joints):
            new_name |= dict(zip(own, names, strict=False))
    return tuple(new_name.get(name, name) for name in _own_names(recording, robot, topic))


def _usual_layouts(
    recording: BagExcerpts, robot: RobotModel, topic: str, size: int
) -> list[Layout]:
    """The vendors' orders, the URDF's, and the alphabetical one."""
    every, by_leg = moving_joints(robot.model), [leg.joints for leg in robot.legs]
    vendors = [recording.candidates[topic].part.conventions.joint_names]
    vendors += [load_config(preset).joints.names for preset in presets()]
    legs = tuple(name for joints in by_leg for name in joints)
    by_kind = tuple(name for joints in zip_longest(*by_leg) for name in joints if name)
    usual = [every, legs, by_kind, tuple(sorted(every)), tuple(sorted(legs))]
    layouts = [*vendors, *sorted(usual, key=lambda layout: len(layout) != size)]
    distinct: dict[frozenset, Layout] = {}  # by where this robot's joints are
    for layout in (layout[:size] for layout in layouts):
        places = frozenset((i, name) for i, name in enumerate(layout) if name in every)
        distinct.setdefault(places, layout)
    return list(distinct.values())
