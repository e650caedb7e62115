"""Finds the setup in which legs and IMU agree best, changing only what the data call for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from operator import attrgetter

import numpy as np

from inekf_ros.offline.init.agreement import Agreement, Fit, Setup
from inekf_ros.offline.init.anatomy import imu_links, orders, rest_pose, rigid_body
from inekf_ros.offline.init.windows import exp

_MOST_CHANGES, _MOST_ORDERS = 8, 24
# Legs flex and feet slip, so a fit of a sound robot may end this far from the truth.
_SLIGHT_TURN, _SMALL_TURN, _LEANING = np.radians([3, 8, 20])
_SLIGHT_SHIFT, SLIGHT_OFFSET, _SMALL_OFFSET = 0.02, 0.0035, 0.008  # m, s, s
_OFFSET_OF_NOTE = 0.015  # s
CLEAR_GAIN, _FAINT_GAIN = 0.15, 0.002
_SQUARE_TURNS = [
    R
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3))
    if np.linalg.det(R := np.eye(3)[list(order)] * signs) > 0
]
_cost = attrgetter("cost")


@dataclass(frozen=True, eq=False)
class HypothesisSearch:
    agreement: Agreement
    start: Setup  # as the URDF and the user have it
    layouts: Sequence[tuple[str, ...]]  # the orders of the joints to choose from, if unnamed
    unknowns: tuple[str, ...] = ("R", "offset")

    @property
    def is_a_guess(self) -> bool:
        """Whether the start has no link of the IMU's own."""
        return "xyz" in self.unknowns or self.start.frame == self.agreement.base

    def aligned(self, setup: Setup) -> Fit:
        """Gravity leaves the IMU's heading open, so each is tried."""
        setup = replace(setup, R=self._levelled(), xyz=self.start.xyz, offset=self.start.offset)
        plain, *turned = map(self.agreement.fit, [setup, *self.headings(setup)])
        held = min([plain, *(fit for fit in turned if fit.beats(plain))], key=_cost)
        refined = min(map(self._refined, sorted([plain, *turned], key=_cost)[:2]), key=_cost)
        return refined if refined.beats(held) else self._refined(held)

    def mended(self, fit: Fit) -> Fit:
        """Makes the best change of a sign or of the order, until none helps."""
        for _ in range(_MOST_CHANGES):
            tried = sorted(map(self.agreement.fit, changes := self._changes(fit.setup)), key=_cost)
            # Of changes that the data cannot tell apart, take the likeliest.
            tied = [other for other in tried if not tried[0].beats(other)]
            better = self._refined(min(tied, key=lambda other: changes.index(other.setup)))
            if not better.beats(fit):  # the IMU may have been turned to make up for the fault
                turns = self.headings(fit.setup)
                if not self.is_round(fit.setup, _SMALL_TURN):
                    level = replace(fit.setup, R=self._levelled(), xyz=self.start.xyz)
                    turns += [level, *self.headings(level)]
                changes = [other for turn in turns for other in self._changes(turn)]
                better = self._refined(min(map(self.agreement.fit, changes), key=_cost))
            if not better.beats(fit):
                break
            realigned = self.aligned(better.setup)
            fit = better if better.beats(realigned) else realigned
        return fit

    def placed(self, fit: Fit) -> Fit:
        """With the IMU where the start has it, unless it is plainly elsewhere."""
        shifted = self.agreement.fit(fit.setup, ("R", "offset", "xyz"))
        if "xyz" in self.unknowns:
            held = self.agreement.fit(replace(fit.setup, xyz=self.start.xyz))
            fit = replace(self, unknowns=("R", "offset"))._refined(held)
        is_far = np.linalg.norm(shifted.setup.xyz - self.start.xyz) > _SLIGHT_SHIFT
        is_better = shifted.beats(fit) if self.is_a_guess else shifted.beats(fit, CLEAR_GAIN)
        return shifted if is_far and is_better else fit

    def rounded(self, fit: Fit) -> Fit:
        """With a round turn and the start's offset, where the fit cannot tell itself from them."""
        R = self._nearest_round(fit.setup)
        turn = angle(R, fit.setup.R)
        squared = self.agreement.fit(replace(fit.setup, R=R), ["offset"])
        fit = self.agreement.fit(fit.setup, ["offset"])
        is_real = fit.beats(squared, CLEAR_GAIN) if turn < _SMALL_TURN else fit.beats(squared)
        if turn < _SLIGHT_TURN or (turn < _LEANING and not is_real):
            fit = squared
        plain = self.agreement.fit(replace(fit.setup, offset=self.start.offset))
        shift = abs(fit.setup.offset - self.start.offset)
        gain = CLEAR_GAIN if shift < _SMALL_OFFSET else _FAINT_GAIN
        is_real = shift > SLIGHT_OFFSET and fit.beats(plain, gain) and self.shows_offset(fit)
        return fit if is_real else plain

    def shows_offset(self, fit: Fit) -> bool:
        """Slow motion gains little from the right offset, but its windows still agree on it."""
        offsets = fit.setup.offset + np.array([-_OFFSET_OF_NOTE, _OFFSET_OF_NOTE])
        others = (self.agreement.fit(replace(fit.setup, offset=offset)) for offset in offsets)
        return all(fit.beats(other, _FAINT_GAIN) for other in others)

    def is_round(self, setup: Setup, within: float = 1e-3) -> bool:
        return angle(setup.R, self._nearest_round(setup)) < within

    def flips(self, setup: Setup) -> list[Setup]:
        """With the sign of one more joint changed."""
        return [replace(setup, flipped=setup.flipped ^ {n}) for n in self.agreement.joints(setup)]

    def reorderings(self, setup: Setup) -> list[Setup]:
        legs, found = self.agreement.legs, []
        layouts = [*self.layouts, setup.names] if self.layouts else []
        for names, order in product(layouts, orders(legs)[:_MOST_ORDERS]):
            pairs = [(leg.joints, legs[i].joints) for leg, i in zip(legs, order, strict=True)]
            if all(len(old) == len(new) for old, new in pairs):
                new_name = {a: b for old, new in pairs for a, b in zip(old, new, strict=True)}
                found.append(tuple(new_name.get(name, name) for name in names))
        others = [n for n in dict.fromkeys(found) if n != setup.names and len({*n}) == len(n)]
        return [replace(setup, names=names) for names in others]

    def headings(self, setup: Setup) -> list[Setup]:
        """With the IMU turned about the vertical, by each further quarter."""
        upright = self.agreement.upright(setup.frame)
        return [replace(setup, R=exp(upright * k * np.pi / 2) @ setup.R) for k in (1, 2, 3)]

    def _changes(self, setup: Setup) -> list[Setup]:
        return self.flips(setup) + self.reorderings(setup)

    def _refined(self, held: Fit) -> Fit:
        """Without motion the unknowns would follow the noise."""
        fit = self.agreement.fit(held.setup, self.unknowns)
        return fit if fit.beats(held) else held

    def _levelled(self) -> np.ndarray:
        """The least turn of the IMU with which the base is about upright."""
        upright, turns = self.agreement.upright(self.start.frame), self._round_turns(self.start.xyz)
        up = self.agreement.windows.up_in_imu.mean(axis=0)
        up /= np.linalg.norm(up) + 1e-12
        tilts = np.arccos(np.clip(upright @ turns @ up, -1, 1))
        near = turns[tilts < max(tilts.min() + _SLIGHT_TURN, _SMALL_TURN)]
        R = min(near, key=lambda R: round(angle(R, self.start.R), 3))
        if tilts.min() < _LEANING:
            return R
        axis = np.cross(R @ up, upright)
        return exp(axis * tilts.min() / (np.linalg.norm(axis) + 1e-12)) @ R

    def _nearest_round(self, setup: Setup) -> np.ndarray:
        return min(self._round_turns(setup.xyz), key=lambda R: round(angle(R, setup.R), 3))

    def _round_turns(self, xyz: np.ndarray) -> np.ndarray:
        """Quarter turns from the start, its link, and others at ``xyz`` or named for an IMU."""
        model, frame, attitudes = self.agreement.model, self.start.frame, [self.start.R]
        named = [frame, *imu_links(model)]
        for link in rigid_body(model, frame):
            pose = rest_pose(model, frame, link)
            if link in named or np.linalg.norm(pose.p - xyz) < _SLIGHT_SHIFT:
                attitudes.append(pose.R[0])
        return np.array([R @ turn for R in attitudes for turn in _SQUARE_TURNS])


def best_fit(searches: Sequence[HypothesisSearch], is_placed: bool) -> tuple[HypothesisSearch, Fit]:
    """Of one search for each link that may carry the IMU, the likeliest first."""
    search, *others = searches
    fit = search.aligned(search.start)
    for other in others:
        if (its_fit := other.aligned(other.start)).beats(fit):
            search, fit = other, its_fit
    if (mended := search.mended(fit)) is not fit:  # the fault may have hidden the right link
        fit, names, flipped = mended, mended.setup.names, mended.setup.flipped
        for other in [other for other in searches if other is not search]:
            if {*other.agreement.joints(other.start)} <= {*names}:
                its_fit = other.aligned(replace(other.start, names=names, flipped=flipped))
                if its_fit.beats(fit) or (other is searches[0] and not fit.beats(its_fit)):
                    search, fit = other, other.mended(its_fit)
    return search, search.rounded(fit if is_placed else search.placed(fit))


def angle(R_a: np.ndarray, R_b: np.ndarray) -> float:
    return float(np.arccos(np.clip((np.sum(R_a * R_b) - 1) / 2, -1, 1)))
