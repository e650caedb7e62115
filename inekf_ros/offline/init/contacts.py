"""Choose the contact source, by comparing each candidate signal with the feet's motion."""

from dataclasses import dataclass, replace

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.init.draft import Confidence, ConfigDraft, listed, significant
from inekf_ros.offline.init.excerpts import BagExcerpts
from inekf_ros.offline.init.joint_order import swapped_legs
from inekf_ros.offline.init.loads import Loads, loads_of
from inekf_ros.offline.init.names import looks_like_command, looks_like_contact
from inekf_ros.offline.init.signals import ContactSensors, ContactSignal, proprioceptive_signals
from inekf_ros.offline.init.stance_fit import STANCE_SPEED, SWING_SPEED
from inekf_ros.offline.init.streams import TopicTrial
from inekf_ros.offline.init.urdf_legs import order_penalty, orders
from inekf_ros.offline.init.windows import MAX_OFFSET

# A match score runs from -1 to 1, and is 1 if a signal is always higher in stance than in swing.
_MIN_USABLE_SCORE = 0.6
_MIN_SURE_SCORE = 0.8
_TIE_MARGIN = 0.03  # scores that differ by less are equally good
_CLEAR_MARGIN = 0.3  # a difference that overrules the contacts' names, even without steps
_SOURCE_BONUS = {"force": 0.1, "flag": 0.0, "effort": -0.15, "spring": -0.15}  # added to a score

# Force thresholds, as fractions of the way from the swing level to the stance level.
_MAKE_FRACTION = 0.3
_BREAK_FRACTION = 0.2

# The contacts' time offset.
_MIN_OFFSET = 0.008  # s; a smaller offset cannot be resolved, and does little harm
_LOAD_LEAD = 0.0025  # s by which a foot's load changes before its motion does
_MIN_CORRELATION_GAIN = 0.01  # for one offset to count as better than the other


@dataclass(frozen=True, eq=False)
class ContactMatch:
    signal: ContactSignal
    named_legs: list[int]  # the leg of each entry, according to its name or position
    order: list[int]  # the leg of each entry, according to the loads
    alternatives: list[list[int]]  # other orders that match equally well
    score: float
    merit: float  # the score, adjusted for the kind of signal and its name


def infer_contacts(draft: ConfigDraft, recording: BagExcerpts, trial: TopicTrial) -> None:
    wanted, loads = draft.given.get("contacts.source"), loads_of(trial.problem, trial.fit)
    if wanted not in (None, "flag", "force"):
        return
    topics = [absolute(topic) for topic in dict.fromkeys(draft.given.get("contacts.topics", ()))]
    offset = draft.get("contacts.time_offset")
    sensors = ContactSensors(recording, trial, offset * (abs(offset) < MAX_OFFSET))
    found = [*sensors.signals(topics)]
    from_joints = [*proprioceptive_signals(recording, trial)]
    efforts = next((signal for signal in from_joints if signal.source == "effort"), None)
    if not (is_specified := draft.is_given("contacts.source", "contacts.topics", "contacts.field")):
        found += from_joints
    elif not found:
        raise InekfError(
            f"There are no contacts of {len(trial.problem.legs)} feet in "
            f"{listed(topics or ['the bag'], 'and')}. Check the contacts that --config gives."
        )
    matches = sorted(
        (_match(draft, trial, loads, one, efforts) for one in found), key=lambda m: -m.merit
    )
    if not (usable := [match for match in matches if is_specified or _is_usable(match, loads)]):
        tried = [str(match.signal) for match in matches[:4]]
        cause = f"{listed(tried)} shows no steps" if tried else "there is no other signal"
        reason = f"inferred from the feet's motion, because {cause}"
        draft.put("contacts.source", "kinematic", "likely" if loads.are_steps else "unsure", reason)
        return
    _record_source(draft, loads, usable)
    if (best := usable[0]).signal.topics:
        _record_order(draft, trial, loads, best)
        if abs(trial.fit.hypothesis.offset - sensors.offset) > _MIN_OFFSET:
            _record_offset(draft, sensors, loads, best)
    if draft.get("contacts.source") == "force":
        _record_thresholds(draft, loads, best)


def _match(
    draft: ConfigDraft,
    trial: TopicTrial,
    loads: Loads,
    signal: ContactSignal,
    efforts: ContactSignal | None,
) -> ContactMatch:
    legs = trial.problem.legs
    feet, count = [leg.foot for leg in legs], len(legs)
    stated = [feet.index(foot) for foot in draft.get("contacts.feet") if foot in feet]
    named_legs = stated if len(stated) == count else signal.named_legs or list(range(count))
    changes = orders(legs) if signal.topics else orders(legs)[:1]
    # A driver that swaps the joints' legs is likely to swap the contacts in the same way.
    like_joints = tuple(swapped_legs(trial.search, trial.fit.hypothesis))
    changes.sort(key=lambda change: change not in (like_joints, tuple(range(count))))
    tried = [[change[leg] for leg in named_legs] for change in changes]
    sign = -1 if signal.values.mean() < 0 else 1  # a force may be published with either sign
    scores = loads.matches(sign * signal.values)[range(count), tried].mean(axis=1)
    # Leaning is weaker evidence than stepping, so it needs a clear margin to overrule the names.
    margin = (
        _TIE_MARGIN
        if loads.are_steps or scores[0] < scores.max() - _CLEAR_MARGIN
        else _CLEAR_MARGIN
    )
    tied = np.flatnonzero(scores >= scores.max() - margin)
    if like_joints in changes[1:2] and {0, 1} <= {*tied}:
        as_named, swapped = (
            _similarity(sign * signal.values, efforts, tried[i]) if efforts else scores[i]
            for i in (0, 1)
        )
        if swapped > as_named:
            tied[:2] = 1, 0
    merit = scores[tied[0]] + _SOURCE_BONUS[signal.source] - 0.3 * looks_like_command(str(signal))
    merit += 0.05 * (
        signal.is_usual_field + looks_like_contact(str(signal)) + bool(signal.named_legs)
    )
    merit -= 0.01 * order_penalty(legs, changes[tied[0]]) * bool(signal.named_legs)
    merit -= 0.5 * (signal.source != draft.given.get("contacts.source", signal.source))
    order, *alternatives = (tried[i] for i in tied)
    return ContactMatch(signal, named_legs, order, alternatives, scores[tied[0]], merit)


def _similarity(values: np.ndarray, efforts: ContactSignal, legs: list[int]) -> float:
    """The correlation of each entry with the force that its leg's efforts give.

    It separates feet that step together, since their loads still differ.
    """
    a, b = (x - x.mean(axis=(0, 1)) for x in (values, efforts.values[..., legs]))
    products, *squares = (np.sum(x * y, axis=(0, 1)) for x, y in ((a, b), (a, a), (b, b)))
    return float(np.mean(products / (np.sqrt(squares[0] * squares[1]) + 1e-12)))


def _is_usable(match: ContactMatch, loads: Loads) -> bool:
    signal = match.signal
    if loads.are_steps:
        return match.score > _MIN_USABLE_SCORE
    is_pressed = np.abs(signal.values.mean(axis=(0, 1))).min() > 0.25
    is_plausible = (
        signal.named_legs or looks_like_contact(str(signal)) or match.score > _MIN_USABLE_SCORE
    )
    return is_pressed and bool(is_plausible)


def _record_source(draft: ConfigDraft, loads: Loads, usable: list[ContactMatch]) -> None:
    best, signal = usable[0], usable[0].signal
    others = [str(other.signal) for other in usable[1:4] if other.signal.topics != signal.topics]
    confidence: Confidence = "sure" if best.score > _MIN_SURE_SCORE else "likely"
    reason = f"it matches the steps to {best.score:.0%}"
    if not loads.are_steps:
        confidence = "unsure"
        reason = f"there are no steps to test it on. It could be {listed([*others, 'kinematic'])}"
    elif best.score < _MIN_USABLE_SCORE:
        confidence = "unsure"
        reason = f"{reason} only. Try kinematic"
    elif others:
        reason += f"; next best is {others[0]}"
    draft.put("contacts.source", signal.source, confidence, reason)
    if signal.topics and signal.is_usual_field:
        draft.put("contacts.field", signal.field, "likely", "the usual field of its type")
    elif signal.topics:
        draft.put("contacts.field", signal.field, confidence, "it matches the steps best")


def _record_order(draft: ConfigDraft, trial: TopicTrial, loads: Loads, best: ContactMatch) -> None:
    """Record each contact's foot, in the simplest key that the user has not given."""
    signal, feet = best.signal, tuple(leg.foot for leg in trial.problem.legs)
    order, labelled = (tuple(feet[leg] for leg in legs) for legs in (best.order, best.named_legs))
    is_listed = not signal.topics[1:] or draft.is_given("contacts.topics")
    is_named = bool(signal.named_legs) or draft.is_given(
        "contacts.feet", *["robot.feet"] * is_listed
    )
    corrects = is_named and order != labelled
    are_legs_swapped = (
        trial.search.is_named and trial.fit.hypothesis.names != trial.search.start.names
    )
    is_measured = best.score > _MIN_USABLE_SCORE and loads.are_steps and not best.alternatives
    confidence: Confidence = "sure" if is_measured else "likely"
    if corrects:
        reason = (
            f"the contacts are swapped: those labelled {listed([labelled])} belong to "
            f"{listed([order])}"
        )
    elif signal.named_legs:
        reason = "named after the feet" + ", and the loads agree" * bool(best.score > _CLEAR_MARGIN)
    else:
        reason = "in the order of the contacts, found from the loads"
        reason += "; this is not the URDF's order" * (order != labelled and not signal.topics[1:])
    if not loads.are_known:
        confidence, reason = (
            "unsure",
            "the load never shifts, so the contacts cannot be matched to feet",
        )
    elif best.alternatives and (corrects or are_legs_swapped or not (is_named and loads.are_steps)):
        alike = {
            tuple(sorted({*legs})) for legs in zip(best.order, *best.alternatives, strict=True)
        }
        groups = (listed([feet[i] for i in legs], "and") for legs in sorted(alike) if legs[1:])
        confidence = "unsure"
        reason += f". Feet that are always loaded together may be exchanged: {'; '.join(groups)}"

    if signal.topics[1:] and not draft.is_given("contacts.topics", "contacts.feet"):
        topics = tuple(signal.topics[order.index(foot)] for foot in feet)
        draft.put("contacts.topics", topics, confidence, reason, corrects)
        return
    topics_confidence: Confidence = (
        "sure" if loads.are_steps and best.score > _MIN_SURE_SCORE else "likely"
    )
    draft.put("contacts.topics", signal.topics, topics_confidence, "one value for each foot")
    if signal.skipped:
        unused = tuple(f"unused_{i}" for i in range(signal.skipped))
        draft.put("contacts.feet", unused + order, confidence, reason, corrects)
        return
    if not (signal.names or signal.topics[1:] or draft.is_given("robot.feet", "contacts.feet")):
        draft.put("robot.feet", order, confidence, reason, corrects)
        return
    entries = iter(order)
    has_more = len(signal.names) > len(feet)
    stated = tuple(next(entries) if n in feet else n for n in signal.names) if has_more else order
    is_needless = stated == (signal.names or feet) and not corrects
    draft.put("contacts.feet", None if is_needless else stated, confidence, reason, corrects)


def _record_offset(
    draft: ConfigDraft, sensors: ContactSensors, loads: Loads, best: ContactMatch
) -> None:
    """Decide whether the contacts share the joints' time offset, or are on the IMU's clock."""
    signal, trial, by_leg = best.signal, sensors.trial, np.argsort(best.order)

    def correlation(offset: float) -> float:
        signals = replace(sensors, offset=offset + _LOAD_LEAD).signals(signal.topics)
        values = next(one.values for one in signals if one.field == signal.field)
        swing, stance = loads.levels(signal.values[..., by_leg])
        load = np.clip((values[..., by_leg] - swing) / (stance - swing + 1e-12), 0, 0.5)
        stillness = -np.log(np.clip(trial.fit.speeds, STANCE_SPEED, SWING_SPEED))
        return np.corrcoef(load.ravel(), stillness.ravel())[0, 1]

    offset, key = round(trial.fit.hypothesis.offset, 4), "contacts.time_offset"
    gain = (
        correlation(offset) - correlation(sensors.offset)
        if loads.are_steps and best.score > 0
        else 0
    )
    if gain > _MIN_CORRELATION_GAIN or signal.topics == (trial.joints_topic,):
        draft.put(key, offset or None, "likely", "the same offset as the joints", corrects=True)
    elif gain > -_MIN_CORRELATION_GAIN:
        is_taken = offset < 0 < gain  # late contacts harm the filter, but early ones do not
        reason = f"0 if they are on the IMU's clock, or {offset} if on the joints'"
        draft.put(key, offset if is_taken else None, "unsure", reason, corrects=is_taken)


def _record_thresholds(draft: ConfigDraft, loads: Loads, best: ContactMatch) -> None:
    """Choose force thresholds that suit all feet, even while they all share the weight."""
    if draft.is_given("contacts.make", "contacts.break"):
        return
    reason = "the robot takes no steps"
    if loads.are_steps:
        swing, stance = loads.levels(best.signal.values[..., np.argsort(best.order)])
        low, span = swing.max(), stance.min() - swing.max()
        if span > 0.6 * np.abs(stance - swing).max():
            reason = f"feet read {low:.3g} in swing, {stance.min():.3g} in stance"
            draft.put(
                "contacts.make", significant(low + _MAKE_FRACTION * span, 3), "likely", reason
            )
            draft.put(
                "contacts.break",
                significant(low + _BREAK_FRACTION * span, 3),
                "likely",
                "from the same levels",
            )
            return
        reason = "no single pair of thresholds suits all feet"
    draft.put("contacts.make", None, "likely", f"{reason}, so the filter learns each foot's levels")
