"""Finds the setup in which legs and IMU agree best, changing only what the data call for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import Any

import numpy as np

from inekf_ros.offline.init.agreement import Agreement, Fit, Setup
from inekf_ros.offline.init.anatomy import imu_links, orders, rest_pose, rigid_body
from inekf_ros.offline.init.windows import exp
from inekf_ros.sim.curves import unrotate

_MOST_CHANGES, _MOST_ORDERS = 8, 24
# Legs flex and feet slip, so a fit of a sound robot may end this far from the truth.
_SLIGHT_TURN, _SMALL_TURN, _LEANING = np.radians([3, 8, 20])
_SLIGHT_SHIFT, SLIGHT_OFFSET = 0.02, 0.0035  # m, s
_CLEAR_GAIN, _OFFSET_GAIN = 0.15, 0.02
_SQUARE_TURNS = [
    R
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3))
    if np.linalg.det(R := np.eye(3)[list(order)] * signs) > 0
]
_KEYS = {"R": "imu.rpy", "xyz": "imu.xyz", "offset": "joints.time_offset"}


@dataclass(frozen=True, eq=False)
class Search:
    agreement: Agreement
    base: str
    given: Mapping[str, Any]
    layouts: Sequence[tuple[str, ...]]  # the orders of the joints to choose from, if unnamed

    def best(self, starts: Sequence[Setup]) -> Fit:
        """``starts`` has one setup for each link that may carry the IMU, the likeliest first."""
        fit = self._mended(self._aligned(starts[0]))
        for start in starts[1:]:
            other = self._aligned(replace(start, names=fit.setup.names, flipped=fit.setup.flipped))
            if other.beats(fit):
                fit = self._mended(other)
        return fit

    def tidied(self, fit: Fit) -> Fit:
        """With round numbers in the place of all that the fit cannot tell from them."""
        free = self._free("R", "offset")
        if "imu.xyz" not in self.given:
            shifted = self.agreement.fit(fit.setup, [*free, "xyz"])
            is_far = np.linalg.norm(shifted.setup.xyz - fit.setup.xyz) > _SLIGHT_SHIFT
            is_a_guess = fit.setup.frame == self.base  # and no link of the IMU's own
            if is_far and shifted.beats(fit) and (is_a_guess or shifted.beats(fit, _CLEAR_GAIN)):
                fit = shifted
        if "R" in free:
            R = min(self._round_turns(fit.setup), key=lambda R: angle(R, fit.setup.R))
            squared = self.agreement.fit(replace(fit.setup, R=R), self._free("offset"))
            turn = angle(R, fit.setup.R)
            is_real = fit.beats(squared, _CLEAR_GAIN) if turn < _SMALL_TURN else fit.beats(squared)
            if turn < _SLIGHT_TURN or (turn < _LEANING and not is_real):
                fit = squared
        if "offset" in free:
            synchronous = self.agreement.fit(replace(fit.setup, offset=0.0))
            if abs(fit.setup.offset) < SLIGHT_OFFSET or not fit.beats(synchronous, _OFFSET_GAIN):
                fit = synchronous
        return fit

    def flips(self, setup: Setup) -> dict[str, Setup]:
        """With the sign of one more joint changed, by its name."""
        names = [] if "joints.flipped" in self.given else self.agreement.joints(setup)
        return {name: replace(setup, flipped=setup.flipped ^ {name}) for name in names}

    def reorderings(self, setup: Setup) -> list[Setup]:
        legs, found = self.agreement.legs, []
        for names, order in product(self.layouts, orders(legs)[:_MOST_ORDERS]):
            pairs = [(leg.joints, legs[i].joints) for leg, i in zip(legs, order, strict=True)]
            if all(len(old) == len(new) for old, new in pairs):
                new_name = {a: b for old, new in pairs for a, b in zip(old, new, strict=True)}
                found.append(tuple(new_name.get(name, name) for name in names))
        return [replace(setup, names=n) for n in dict.fromkeys(found) if n != setup.names]

    def headings(self, setup: Setup) -> list[Setup]:
        """With the IMU turned about the vertical, by each further quarter."""
        quarters = () if "imu.rpy" in self.given else (1, 2, 3)
        turns = [exp(self._upright(setup) * k * np.pi / 2) for k in quarters]
        return [replace(setup, R=turn @ setup.R) for turn in turns]

    def _aligned(self, setup: Setup) -> Fit:
        """Gravity leaves the IMU's heading open, so each is tried."""
        if "imu.rpy" not in self.given:
            setup = replace(setup, R=self._levelled(setup))
        plain, *turned = map(self.agreement.fit, [setup, *self.headings(setup)])
        held = min([plain, *(fit for fit in turned if fit.beats(plain))], key=_cost)
        refined = min(map(self._refined, sorted([plain, *turned], key=_cost)[:2]), key=_cost)
        return refined if refined.beats(held) else self._refined(held)

    def _mended(self, fit: Fit) -> Fit:
        """Makes the best single change until none helps. A wrong heading may hide it."""
        for _ in range(_MOST_CHANGES):
            changed = [*self.flips(fit.setup).values(), *self.reorderings(fit.setup)]
            tried = sorted(map(self.agreement.fit, changed), key=_cost)
            if not tried:
                break
            # Of changes that the data cannot tell apart, take the likeliest.
            tied = [other for other in tried if not tried[0].beats(other)]
            choice = min(tied, key=lambda other: changed.index(other.setup))
            better = self._refined(choice)
            if not better.beats(fit):
                turned = (s for other in tried for s in self.headings(other.setup))
                better = self._refined(min([choice, *map(self.agreement.fit, turned)], key=_cost))
            if not better.beats(fit):
                break
            realigned = self._aligned(replace(better.setup, offset=self._first_offset))
            fit = better if better.beats(realigned) else realigned
        return fit

    def _refined(self, held: Fit) -> Fit:
        """Without motion the unknowns would follow the noise."""
        fit = self.agreement.fit(held.setup, self._free("R", "offset"))
        return fit if fit.beats(held) else held

    @property
    def _first_offset(self) -> float:
        return float(self.given.get("joints.time_offset", 0.0))

    def _free(self, *unknowns: str) -> list[str]:
        return [name for name in unknowns if _KEYS[name] not in self.given]

    def _upright(self, setup: Setup) -> np.ndarray:
        """The base's z in the IMU's link."""
        return rest_pose(self.agreement.model, setup.frame, self.base).R[0, :, 2]

    def _levelled(self, setup: Setup) -> np.ndarray:
        """The least turn of the IMU with which the base is about upright."""
        windows, upright = self.agreement.windows, self._upright(setup)
        up = unrotate(windows.motion(0.0).R, windows.up).mean(axis=(0, 1))
        up /= np.linalg.norm(up) + 1e-12
        turns = self._round_turns(setup)
        tilts = np.arccos(np.clip([upright @ R @ up for R in turns], -1, 1))
        near = [
            R for R, tilt in zip(turns, tilts, strict=True) if tilt < tilts.min() + _SLIGHT_TURN
        ]
        R = min(near, key=lambda R: round(angle(R, np.eye(3)), 3))
        if tilts.min() < _LEANING:
            return R
        axis = np.cross(R @ up, upright)
        return exp(axis * tilts.min() / (np.linalg.norm(axis) + 1e-12)) @ R

    def _round_turns(self, setup: Setup) -> list[np.ndarray]:
        """Quarter turns from the IMU's link, and from others that may be meant for an IMU."""
        model, attitudes = self.agreement.model, [np.eye(3)]
        for link in rigid_body(model, setup.frame):
            pose = rest_pose(model, setup.frame, link)
            if link in imu_links(model) or np.linalg.norm(pose.p - setup.xyz) < _SLIGHT_SHIFT:
                attitudes.append(pose.R[0])
        return [R @ turn for R in attitudes for turn in _SQUARE_TURNS]


def angle(R_a: np.ndarray, R_b: np.ndarray) -> float:
    return float(np.arccos(np.clip((np.sum(R_a * R_b) - 1) / 2, -1, 1)))


def _cost(fit: Fit) -> float:
    return fit.cost
