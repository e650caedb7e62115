"""Chooses what tells that a foot is down, by holding each signal against how the feet move."""

from dataclasses import dataclass

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.offline.init import signals
from inekf_ros.offline.init.anatomy import orders, strangeness
from inekf_ros.offline.init.excerpts import Recording
from inekf_ros.offline.init.names import sounds_like_touch, sounds_planned
from inekf_ros.offline.init.sheet import Sheet, Sureness, listed, significant
from inekf_ros.offline.init.signals import Signal
from inekf_ros.offline.init.streams import Trial
from inekf_ros.offline.storage.base import absolute

_LEAST_SAMPLES = 8  # of each foot's stance and swing
_LEAN = 0.005  # m
# A match goes from -1 to 1: how much more often a signal is higher in stance than in swing.
_USABLE, _TIE, _CLEAR = 0.6, 0.03, 0.3
_PREFERENCE = {"force": 0.1, "flag": 0.0, "effort": -0.15, "spring": -0.15}
_MAKE, _BREAK = 0.35, 0.25  # of the way from the swing's level to the stance's


@dataclass(frozen=True)
class Loads:
    """When each foot must bear more and less weight, by window, time and foot."""

    more: np.ndarray
    less: np.ndarray
    are_steps: bool

    @property
    def are_known(self) -> bool:
        return (
            min(self.more.sum(axis=(0, 1)).min(), self.less.sum(axis=(0, 1)).min())
            >= _LEAST_SAMPLES
        )


@dataclass(frozen=True, eq=False)
class Match:
    signal: Signal
    order: list[int]  # the leg of each entry
    rivals: list[list[int]]  # orders that match as well
    match: float
    merit: float


def guess_contacts(sheet: Sheet, recording: Recording, trial: Trial) -> None:
    given, loads = sheet.given, _loads(trial)
    topics = [absolute(topic) for topic in dict.fromkeys(given.get("contacts.topics", ()))]
    wanted = given.get("contacts.source")
    found: list[Signal] = []
    if wanted in (None, "flag", "force"):
        found += signals.on_topics(recording, trial, topics)
    if wanted is None and not topics and "contacts.field" not in given:
        found += signals.in_the_legs(recording, trial)
    elif wanted not in (None, "flag", "force"):
        return
    elif not found:
        raise InekfError(
            f"{listed(topics) if topics else 'The bag'} holds no contacts of "
            f"{len(trial.search.agreement.legs)} feet. Check the contacts that --config gives."
        )
    matches = sorted((_match(sheet, trial, loads, one) for one in found), key=lambda m: -m.merit)
    is_told = bool(wanted or topics or "contacts.field" in given)
    usable = [match for match in matches if is_told or _is_usable(match, loads)]
    if not usable:
        tried = f" Tried: {'; '.join(str(m.signal) for m in matches[:4])}." if matches else ""
        reason = f"nothing in the bag follows the steps, so the feet's motion has to do.{tried}"
        sheet.put("contacts.source", "kinematic", "likely" if loads.are_steps else "unsure", reason)
        return
    _state_source(sheet, loads, usable)
    if usable[0].signal.topics:
        _state_order(sheet, trial, loads, usable[0])
    if sheet.get("contacts.source") == "force" and not {"contacts.make", "contacts.break"} & {
        *given
    }:
        _state_thresholds(sheet, loads, usable[0])


def _loads(trial: Trial) -> Loads:
    """By the steps. Without any, a foot bears more while the base leans towards it."""
    agreement, fit, base = trial.search.agreement, trial.fit, trial.search.base
    stepping = fit.swinging.any(axis=(1, 2), keepdims=True)
    if (steps := Loads(fit.planted & stepping, fit.swinging, True)).are_known:
        return steps
    up = agreement.up(fit.setup, base)
    feet = [agreement.pose(fit.setup, base, leg.foot).p for leg in agreement.legs]
    distances = np.stack([np.linalg.norm(np.cross(p, up), axis=-1) for p in feet], axis=2)
    distances -= distances.mean(axis=2, keepdims=True)
    distances -= np.median(distances, axis=(0, 1))
    return Loads(distances < -_LEAN, distances > _LEAN, False)


def _match(sheet: Sheet, trial: Trial, loads: Loads, signal: Signal) -> Match:
    legs = trial.search.agreement.legs
    feet, count = [leg.foot for leg in legs], len(legs)
    # Whichever way a force is counted, it is larger in stance.
    values = signal.values * (-1 if signal.values.mean() < 0 else 1)
    table = np.zeros((count, count))
    for entry, leg in np.ndindex(count, count) if loads.are_known else ():
        more, less = (values[..., entry][when[..., leg]] for when in (loads.more, loads.less))
        below, not_above = (
            np.searchsorted(np.sort(less), more, side) for side in ("left", "right")
        )
        table[entry, leg] = np.mean(below + not_above) / len(less) - 1

    claims, changes = signal.claims or list(range(count)), orders(legs)
    if stated := [feet.index(f) for f in sheet.given.get("contacts.feet", ()) if f in feet]:
        claims, changes = stated, changes[:1]
    elif not signal.topics:
        changes = changes[:1]
    tried = [[change[leg] for leg in claims] for change in changes]
    scores = table[range(count), tried].mean(axis=1)
    tied = np.flatnonzero(scores >= scores.max() - (_TIE if loads.are_steps else _CLEAR))
    name = " ".join([*signal.topics, signal.field])
    merit = scores[tied[0]] + _PREFERENCE[signal.source] - 0.3 * sounds_planned(name)
    merit += 0.05 * (signal.is_usual_field + sounds_like_touch(name) + bool(signal.claims))
    merit -= 0.01 * strangeness(legs, changes[tied[0]]) * bool(signal.claims)
    return Match(signal, tried[tied[0]], [tried[i] for i in tied[1:]], scores[tied[0]], merit)


def _is_usable(match: Match, loads: Loads) -> bool:
    signal = match.signal
    if loads.are_steps:
        return match.match > _USABLE
    is_pressed = np.abs(signal.values.mean(axis=(0, 1))).min() > 0.25
    name = " ".join([*signal.topics, signal.field])
    return is_pressed and bool(signal.claims or sounds_like_touch(name) or match.match > _USABLE)


def _state_source(sheet: Sheet, loads: Loads, usable: list[Match]) -> None:
    best, signal = usable[0], usable[0].signal
    others = [str(other.signal) for other in usable[1:4] if other.signal.topics != signal.topics]
    sureness: Sureness = "sure" if best.match > 0.8 else "likely"
    reason = f"it follows the steps, with a match of {best.match:.2f} out of 1"
    if not loads.are_steps:
        choices = "; ".join([*others, "kinematic"])
        sureness, reason = "unsure", f"the robot takes no steps to try it on. Others: {choices}"
    elif best.match < _USABLE:
        sureness, reason = (
            "unsure",
            f"it hardly follows the steps ({best.match:.2f}). Try kinematic",
        )
    elif others:
        reason += f". Next best: {others[0]}"
    sheet.put("contacts.source", signal.source, sureness, reason)
    if signal.topics and not signal.is_usual_field:
        sheet.put("contacts.field", signal.field, sureness, "the field that follows the steps best")
    elif signal.topics:
        sheet.put("contacts.field", signal.field, "sure", "its type's usual field")


def _state_order(sheet: Sheet, trial: Trial, loads: Loads, best: Match) -> None:
    """By the key that says it most plainly, of those that the user has left open."""
    signal, given = best.signal, sheet.given
    feet = [leg.foot for leg in trial.search.agreement.legs]
    order = tuple(feet[leg] for leg in best.order)
    is_as_named = best.order == signal.claims
    sureness: Sureness = "sure"
    if is_as_named:
        reason = "its names give the feet" + (
            ", and the loads agree" if best.match > _CLEAR else ""
        )
    else:
        said = listed([[feet[leg] for leg in signal.claims or range(len(feet))]])
        reason = f"by the loads, its values are of {listed([order])}"
        if signal.claims or best.order != sorted(best.order):
            reason += f", and not of {said}"
        if not loads.are_known:
            sureness = "unsure"
            reason = f"its values have no names, and no load shifts: {said}, or any other order"
        elif best.rivals:
            sureness = "unsure"
            rivals = listed([feet[leg] for leg in rival] for rival in best.rivals[:3])
            reason += f". Some feet step together, so {rivals} would fit too"

    if signal.topics[1:] and not {"contacts.topics", "contacts.feet"} & {*given}:
        topics = tuple(signal.topics[best.order.index(leg)] for leg in range(len(feet)))
        if not is_as_named and signal.claims:
            reason = f"the feet are mixed up: taken as {listed([signal.topics])}, {reason}"
        sheet.put("contacts.topics", topics, sureness, reason)
        return
    sheet.put("contacts.topics", signal.topics, "sure", "see contacts.source")
    if (
        not signal.names
        and not signal.topics[1:]
        and not {"robot.feet", "contacts.feet"} & {*given}
    ):
        sheet.put("robot.feet", order, sureness, f"in the order of {signal.topics[0]}: {reason}")
        return
    entries = iter(order)
    has_more = len(signal.names) > len(feet)
    stated = tuple(next(entries) if n in feet else n for n in signal.names) if has_more else order
    sheet.put(
        "contacts.feet",
        None if stated == (signal.names or tuple(feet)) else stated,
        sureness,
        reason,
    )


def _state_thresholds(sheet: Sheet, loads: Loads, best: Match) -> None:
    """One pair has to serve all feet, also while all of them share the weight."""
    reason = "the robot takes no steps"
    if loads.are_steps:
        values = best.signal.values[..., np.argsort(best.order)]
        feet = range(values.shape[2])
        swing = np.array([np.median(values[..., i][loads.less[..., i]]) for i in feet])
        # Where it can be had, the load while another foot swings.
        weighty = loads.more & loads.less.any(axis=2, keepdims=True)
        weighty |= loads.more & ~weighty.any(axis=(0, 1))
        stance = np.array([np.median(values[..., i][weighty[..., i]]) for i in feet])
        low, span = swing.max(), stance.min() - swing.max()
        if span > 0.6 * np.abs(stance - swing).max():
            reason = f"a foot reads up to {low:.3g} in swing, and from {stance.min():.3g} in stance"
            sheet.put("contacts.make", significant(low + _MAKE * span, 3), "likely", reason)
            sheet.put("contacts.break", significant(low + _BREAK * span, 3), "likely", "likewise")
            return
        reason = "no one pair suits all feet"
    sheet.put("contacts.make", None, "likely", f"{reason}, so the filter learns each foot's levels")
