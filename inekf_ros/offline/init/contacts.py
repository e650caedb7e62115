"""Chooses what tells that a foot is down, by holding each signal against how the feet move."""

from dataclasses import dataclass, replace

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.init.anatomy import orders, strangeness
from inekf_ros.offline.init.excerpts import Recording
from inekf_ros.offline.init.loads import Loads, loads_of
from inekf_ros.offline.init.names import sounds_like_touch, sounds_planned
from inekf_ros.offline.init.sheet import Sheet, Sureness, listed, significant
from inekf_ros.offline.init.signals import ContactSensors, Signal, in_the_legs
from inekf_ros.offline.init.streams import Trial
from inekf_ros.offline.init.windows import MOST_OFFSET

_USABLE, _TIE, _CLEAR = 0.6, 0.03, 0.3  # of a match
_PREFERENCE = {"force": 0.1, "flag": 0.0, "effort": -0.15, "spring": -0.15}
_MAKE, _BREAK = 0.3, 0.2  # of the way from the swing's level to the stance's
_HARMLESS = 0.008  # s; the loads cannot tell a smaller offset, and it costs little
_STILL_TO_SWINGING = 0.01, 0.3  # m/s
_LEAD, _GAIN = 0.0025, 0.01  # s by which a load comes and goes before its foot; of a correlation


@dataclass(frozen=True, eq=False)
class Match:
    signal: Signal
    claims: list[int]  # the leg of each entry, going by names or by their order
    order: list[int]  # and by the loads
    rivals: list[list[int]]  # orders that match as well
    match: float
    merit: float


def guess_contacts(sheet: Sheet, recording: Recording, trial: Trial) -> None:
    wanted, loads = sheet.given.get("contacts.source"), loads_of(trial.agreement, trial.fit)
    if wanted not in (None, "flag", "force"):
        return
    topics = [absolute(topic) for topic in dict.fromkeys(sheet.given.get("contacts.topics", ()))]
    offset = sheet.get("contacts.time_offset")
    sensors = ContactSensors(recording, trial, offset * (abs(offset) < MOST_OFFSET))
    found = [*sensors.signals(topics)]
    if not (is_told := sheet.gives("contacts.source", "contacts.topics", "contacts.field")):
        found += in_the_legs(recording, trial)
    elif not found:
        raise InekfError(
            f"There are no contacts of {len(trial.agreement.legs)} feet in "
            f"{listed(topics or ['the bag'], 'and')}. Check the contacts that --config gives."
        )
    matches = sorted((_match(sheet, trial, loads, one) for one in found), key=lambda m: -m.merit)
    if not (usable := [match for match in matches if is_told or _is_usable(match, loads)]):
        tried = listed([str(match.signal) for match in matches[:4]] or ["any sensor"])
        reason = f"the feet's motion has to do, as no steps show in {tried}"
        sheet.put("contacts.source", "kinematic", "likely" if loads.are_steps else "unsure", reason)
        return
    _state_source(sheet, loads, usable)
    if (best := usable[0]).signal.topics:
        _state_order(sheet, trial, loads, best)
        if abs(trial.fit.setup.offset - sensors.offset) > _HARMLESS:
            _state_offset(sheet, sensors, loads, best)
    if sheet.get("contacts.source") == "force":
        _state_thresholds(sheet, loads, best)


def _match(sheet: Sheet, trial: Trial, loads: Loads, signal: Signal) -> Match:
    legs = trial.agreement.legs
    feet, count = [leg.foot for leg in legs], len(legs)
    stated = [feet.index(foot) for foot in sheet.get("contacts.feet") if foot in feet]
    claims = stated if len(stated) == count else signal.claims or list(range(count))
    changes = orders(legs) if signal.topics else orders(legs)[:1]
    tried = [[change[leg] for leg in claims] for change in changes]
    sign = -1 if signal.values.mean() < 0 else 1  # whichever way a force is counted
    scores = loads.matches(sign * signal.values)[range(count), tried].mean(axis=1)
    # A lean tells less than a step, so it must speak clearly to overrule the names.
    doubt = _TIE if loads.are_steps or scores[0] < scores.max() - _CLEAR else _CLEAR
    tied = np.flatnonzero(scores >= scores.max() - doubt)
    merit = scores[tied[0]] + _PREFERENCE[signal.source] - 0.3 * sounds_planned(str(signal))
    merit += 0.05 * (signal.is_usual_field + sounds_like_touch(str(signal)) + bool(signal.claims))
    merit -= 0.01 * strangeness(legs, changes[tied[0]]) * bool(signal.claims)
    merit -= 0.5 * (signal.source != sheet.given.get("contacts.source", signal.source))
    order, *rivals = (tried[i] for i in tied)
    return Match(signal, claims, order, rivals, scores[tied[0]], merit)


def _is_usable(match: Match, loads: Loads) -> bool:
    signal = match.signal
    if loads.are_steps:
        return match.match > _USABLE
    is_pressed = np.abs(signal.values.mean(axis=(0, 1))).min() > 0.25
    is_plausible = signal.claims or sounds_like_touch(str(signal)) or match.match > _USABLE
    return is_pressed and bool(is_plausible)


def _state_source(sheet: Sheet, loads: Loads, usable: list[Match]) -> None:
    best, signal = usable[0], usable[0].signal
    others = [str(other.signal) for other in usable[1:4] if other.signal.topics != signal.topics]
    sureness: Sureness = "sure" if best.match > 0.8 else "likely"
    reason = f"its match with the steps is {best.match:.0%}"
    if not loads.are_steps:
        sureness = "unsure"
        reason = f"no steps to try it on. It could be {listed([*others, 'kinematic'])}"
    elif best.match < _USABLE:
        sureness = "unsure"
        reason = f"{reason} only. Try kinematic"
    elif others:
        reason += f"; next best is {others[0]}"
    sheet.put("contacts.source", signal.source, sureness, reason)
    if signal.topics and signal.is_usual_field:
        sheet.put("contacts.field", signal.field, "sure", "its type's usual field")
    elif signal.topics:
        sheet.put("contacts.field", signal.field, sureness, "it matches the steps best")


def _state_order(sheet: Sheet, trial: Trial, loads: Loads, best: Match) -> None:
    """By the key that says it most plainly, of those that the user has left open."""
    signal, feet = best.signal, tuple(leg.foot for leg in trial.agreement.legs)
    order, said = (tuple(feet[leg] for leg in legs) for legs in (best.order, best.claims))
    is_listed = not signal.topics[1:] or sheet.gives("contacts.topics")
    is_named = bool(signal.claims) or sheet.gives("contacts.feet", *["robot.feet"] * is_listed)
    corrects = is_named and order != said
    sureness: Sureness = "sure"
    if corrects:
        reason = f"contacts are swapped: those meant for {listed([said])} are of {listed([order])}"
    elif signal.claims:
        reason = "named after the feet" + ", and the loads agree" * bool(best.match > _CLEAR)
    else:
        reason = "in the order of the contacts, by the loads"
        reason += "; swapped against the URDF's" * (order != said and not signal.topics[1:])
    if not loads.are_known:
        sureness, reason = "unsure", "no load shifts, so the contacts may be of any feet"
    elif best.rivals and (corrects or not is_named or not loads.are_steps):
        alike = {tuple(sorted({*legs})) for legs in zip(best.order, *best.rivals, strict=True)}
        groups = (listed([feet[i] for i in legs], "and") for legs in sorted(alike) if legs[1:])
        sureness = "unsure"
        reason += f". Feet that are loaded alike may be exchanged: {'; '.join(groups)}"

    if signal.topics[1:] and not sheet.gives("contacts.topics", "contacts.feet"):
        topics = tuple(signal.topics[order.index(foot)] for foot in feet)
        sheet.put("contacts.topics", topics, sureness, reason, corrects)
        return
    sheet.put("contacts.topics", signal.topics, "sure", "one value for each foot")
    if not (signal.names or signal.topics[1:] or sheet.gives("robot.feet", "contacts.feet")):
        sheet.put("robot.feet", order, sureness, reason, corrects)
        return
    entries = iter(order)
    has_more = len(signal.names) > len(feet)
    stated = tuple(next(entries) if n in feet else n for n in signal.names) if has_more else order
    is_needless = stated == (signal.names or feet) and not corrects
    sheet.put("contacts.feet", None if is_needless else stated, sureness, reason, corrects)


def _state_offset(sheet: Sheet, sensors: ContactSensors, loads: Loads, best: Match) -> None:
    """Whether the contacts are stamped as the joints are, or as the IMU is."""
    signal, trial, by_leg = best.signal, sensors.trial, np.argsort(best.order)

    def timing(offset: float) -> float:
        signals = replace(sensors, offset=offset + _LEAD).signals(signal.topics)
        values = next(one.values for one in signals if one.field == signal.field)
        swing, stance = loads.levels(signal.values[..., by_leg])
        load = np.clip((values[..., by_leg] - swing) / (stance - swing + 1e-12), 0, 0.5)
        stillness = -np.log(np.clip(trial.fit.speeds, *_STILL_TO_SWINGING))
        return np.corrcoef(load.ravel(), stillness.ravel())[0, 1]

    offset, key = round(trial.fit.setup.offset, 4), "contacts.time_offset"
    gain = timing(offset) - timing(sensors.offset) if loads.are_steps and best.match > 0 else 0
    if gain > _GAIN or signal.topics == (trial.joints,):
        sheet.put(key, offset or None, "likely", "stamped as the joints are", corrects=True)
    elif gain > -_GAIN:
        is_taken = offset < 0 < gain  # late contacts harm the filter, and early ones do not
        reason = f"0 if they are stamped as the IMU is, {offset} if as the joints are"
        sheet.put(key, offset if is_taken else None, "unsure", reason, corrects=is_taken)


def _state_thresholds(sheet: Sheet, loads: Loads, best: Match) -> None:
    """One pair has to serve all feet, also while all of them share the weight."""
    if sheet.gives("contacts.make", "contacts.break"):
        return
    reason = "the robot takes no steps"
    if loads.are_steps:
        swing, stance = loads.levels(best.signal.values[..., np.argsort(best.order)])
        low, span = swing.max(), stance.min() - swing.max()
        if span > 0.6 * np.abs(stance - swing).max():
            reason = f"feet read {low:.3g} in swing, {stance.min():.3g} in stance"
            sheet.put("contacts.make", significant(low + _MAKE * span, 3), "likely", reason)
            sheet.put("contacts.break", significant(low + _BREAK * span, 3), "likely", "likewise")
            return
        reason = "no one pair suits all feet"
    sheet.put("contacts.make", None, "likely", f"{reason}, so the filter learns each foot's levels")
