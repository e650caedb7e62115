"""Search for the hypothesis under which the legs and the IMU agree best.

The search starts from the URDF and the given keys, and changes only what the data require.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from operator import attrgetter

import numpy as np

from inekf_ros.lie.arrays import exp
from inekf_ros.offline.init.stance_fit import Hypothesis, StanceFit, StanceProblem
from inekf_ros.offline.init.urdf_legs import imu_links, orders

MORE_MOTION = "Record a walk with turns"  # the remedy where hypotheses fit equally well

_MAX_CHANGES = 8  # of joint signs or order, in one search
_MAX_ATTITUDES = 20  # of the links at the IMU, whose axes it may share
_MAX_ORDERS = 24  # of the legs; all those of a quadruped

# Legs flex and feet slip, so even a correct robot's fit ends near its true values, not at them.
# A "slight" deviation is always dropped. A "small" one is dropped unless the gain is clear.
_SLIGHT_ROTATION = np.radians(3)  # rad
_SMALL_ROTATION = np.radians(8)  # rad
_MAX_LEAN = np.radians(20)  # rad; a base may really lean this far
_MAX_ALIASING = 0.2  # m/s; with more, any rotation up to that lean counts as small
_SLIGHT_SHIFT = 0.02  # m
SLIGHT_OFFSET = 0.0035  # s
_SMALL_OFFSET = 0.008  # s
_PROBE_OFFSET = 0.015  # s; the time offset is observable if an error of this size fits worse
CLEAR_GAIN = 0.15  # in mean cost
_RENAMING_GAIN = 0.06  # in mean cost; on a noisy log, swapped legs can gain half of it by chance
_FAINT_GAIN = 0.002  # in mean cost

# The 24 rotations that map coordinate axes onto coordinate axes.
_AXIS_ALIGNED = [
    R
    for order, signs in product(permutations(range(3)), product((1, -1), repeat=3))
    if np.linalg.det(R := np.eye(3)[list(order)] * signs) > 0
]
_cost = attrgetter("cost")


@dataclass(frozen=True, eq=False)
class HypothesisSearch:
    problem: StanceProblem
    start: Hypothesis  # from the URDF and the given keys
    layouts: Sequence[
        tuple[str, ...]
    ]  # the candidate joint orders, each also with its legs swapped
    unknowns: tuple[str, ...] = ("R", "offset")
    is_named: bool = False  # whether the messages' names give the order at the start

    @property
    def is_position_unknown(self) -> bool:
        """Whether the IMU's position at the start is only assumed, for want of an IMU link."""
        return "xyz" in self.unknowns or self.start.frame == self.problem.base

    def fit_rotation(self, hypothesis: Hypothesis) -> StanceFit:
        """Fit the IMU's rotation. Gravity does not determine its yaw, so four yaws are tried."""
        hypothesis = replace(
            hypothesis, R=self._levelled(), xyz=self.start.xyz, offset=self.start.offset
        )
        plain, *rotated = map(self.problem.fit, [hypothesis, *self.headings(hypothesis)])
        unrefined = min([plain, *(fit for fit in rotated if fit.beats(plain))], key=_cost)
        refined = min(map(self._refined, sorted([plain, *rotated], key=_cost)[:2]), key=_cost)
        return refined if refined.beats(unrefined) else self._refined(unrefined)

    def fix_joints(self, fit: StanceFit) -> StanceFit:
        """Greedily apply the best change of a joint's sign or of the order, until none helps."""
        for _ in range(_MAX_CHANGES):
            tried = sorted(
                map(self.problem.fit, changes := self._changes(fit.hypothesis)), key=_cost
            )
            # Among changes that fit equally well, take the most likely one.
            tied = [other for other in tried if not tried[0].beats(other)]
            better = self._refined(min(tied, key=lambda other: changes.index(other.hypothesis)))
            if not better.beats(fit):  # the fitted IMU rotation may be compensating for the fault
                rotations = self.headings(fit.hypothesis)
                if not self.is_axis_aligned(fit.hypothesis, _SMALL_ROTATION):
                    level = replace(fit.hypothesis, R=self._levelled(), xyz=self.start.xyz)
                    rotations += [level, *self.headings(level)]
                # Names are rarely wrong together with an IMU rotation that hides it.
                is_plain = self.is_named and angle(fit.hypothesis.R, self.start.R) < _MAX_LEAN
                varied = (replace(self, layouts=()) if is_plain else self)._changes
                changes = [other for rotation in rotations for other in varied(rotation)]
                better = self._refined(min(map(self.problem.fit, changes), key=_cost))
            if not better.beats(fit):
                break
            realigned = self.fit_rotation(better.hypothesis)
            fit = better if better.beats(realigned) else realigned
        return fit

    def fit_position(self, fit: StanceFit) -> StanceFit:
        """Fit the IMU's position, but keep the initial one unless the fit is clearly elsewhere."""
        shifted = self.problem.fit(fit.hypothesis, ("R", "offset", "xyz"))
        if "xyz" in self.unknowns:
            unrefined = self.problem.fit(replace(fit.hypothesis, xyz=self.start.xyz))
            fit = replace(self, unknowns=("R", "offset"))._refined(unrefined)
        is_far = np.linalg.norm(shifted.hypothesis.xyz - self.start.xyz) > _SLIGHT_SHIFT
        is_better = (
            shifted.beats(fit) if self.is_position_unknown else shifted.beats(fit, CLEAR_GAIN)
        )
        return shifted if is_far and is_better else fit

    def snapped(self, fit: StanceFit) -> StanceFit:
        """Snap to an axis-aligned rotation and the initial offset, if they fit as well."""
        R = self._nearest_axis_aligned(fit.hypothesis)
        rotation = angle(R, fit.hypothesis.R)
        axis_aligned = self.problem.fit(replace(fit.hypothesis, R=R), ["offset"])
        fit = self.problem.fit(fit.hypothesis, ["offset"])
        is_vague = rotation < _SMALL_ROTATION or self.problem.windows.aliasing() > _MAX_ALIASING
        is_significant = (
            fit.beats(axis_aligned, CLEAR_GAIN) if is_vague else fit.beats(axis_aligned)
        )
        if rotation < _SLIGHT_ROTATION or (rotation < _MAX_LEAN and not is_significant):
            fit = axis_aligned
        plain = self.problem.fit(replace(fit.hypothesis, offset=self.start.offset))
        shift = abs(fit.hypothesis.offset - self.start.offset)
        gain = CLEAR_GAIN if shift < _SMALL_OFFSET else _FAINT_GAIN
        is_significant = (
            shift > SLIGHT_OFFSET and fit.beats(plain, gain) and self.is_offset_observable(fit)
        )
        return fit if is_significant else plain

    def is_offset_observable(self, fit: StanceFit) -> bool:
        """Whether the time offset is observable.

        In slow motion the gain is faint but consistent.
        """
        offsets = fit.hypothesis.offset + np.array([-_PROBE_OFFSET, _PROBE_OFFSET])
        others = (self.problem.fit(replace(fit.hypothesis, offset=offset)) for offset in offsets)
        return all(fit.beats(other, _FAINT_GAIN) for other in others)

    def equally_good(self, fit: StanceFit, hypotheses: Sequence[Hypothesis]) -> list[Hypothesis]:
        return [other for other in hypotheses if not fit.beats(self.problem.fit(other))]

    def is_axis_aligned(self, hypothesis: Hypothesis, within: float = 1e-3) -> bool:
        return angle(hypothesis.R, self._nearest_axis_aligned(hypothesis)) < within

    def flips(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        """The hypotheses that differ from this one in the sign of one joint."""
        return [
            replace(hypothesis, flipped=hypothesis.flipped ^ {n})
            for n in self.problem.joints(hypothesis)
        ]

    def reorderings(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        legs, found = self.problem.legs, []
        layouts = dict.fromkeys([*self.layouts, hypothesis.names] if self.layouts else [])
        for names, order in product(layouts, orders(legs)[:_MAX_ORDERS]):
            pairs = [(leg.joints, legs[i].joints) for leg, i in zip(legs, order, strict=True)]
            if all(len(old) == len(new) for old, new in pairs):
                new_name = {a: b for old, new in pairs for a, b in zip(old, new, strict=True)}
                found.append(tuple(new_name.get(name, name) for name in names))
        others = [n for n in dict.fromkeys(found) if n != hypothesis.names and len({*n}) == len(n)]
        return [replace(hypothesis, names=names) for names in others]

    def headings(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        """The hypotheses with the IMU rotated about the vertical by 90°, 180° and 270°."""
        upright = self.problem.upright(hypothesis.frame)
        return [
            replace(hypothesis, R=exp(upright * k * np.pi / 2) @ hypothesis.R) for k in (1, 2, 3)
        ]

    def _changes(self, hypothesis: Hypothesis) -> list[Hypothesis]:
        changes = self.flips(hypothesis) + self.reorderings(hypothesis)
        # Wheels with a wrong sign agree with each other, so flipping only one gains nothing.
        left, right = (
            {leg.wheel for leg in self.problem.legs if leg.wheel and (leg.stance[1] > 0) == is_left}
            for is_left in (True, False)
        )
        groups = [wheels for wheels in (left, right, left | right) if len(wheels) > 1]
        return changes + [replace(hypothesis, flipped=hypothesis.flipped ^ g) for g in groups]

    def _refined(self, unrefined: StanceFit) -> StanceFit:
        """The refined fit if it is better. Without motion, refining would only fit the noise."""
        fit = self.problem.fit(unrefined.hypothesis, self.unknowns)
        return fit if fit.beats(unrefined) else unrefined

    def _levelled(self) -> np.ndarray:
        """The IMU rotation nearest to the initial one that makes the base roughly upright."""
        upright, rotations = (
            self.problem.upright(self.start.frame),
            self._axis_aligned_rotations(self.start.xyz),
        )
        up = self.problem.windows.up_in_imu.mean(axis=0)
        up /= np.linalg.norm(up) + 1e-12
        tilts = np.arccos(np.clip(upright @ rotations @ up, -1, 1))
        near = rotations[tilts < max(tilts.min() + _SLIGHT_ROTATION, _SMALL_ROTATION)]
        R = min(near, key=lambda R: round(angle(R, self.start.R), 3))
        if tilts.min() < _MAX_LEAN:
            return R
        axis = np.cross(R @ up, upright)
        return exp(axis * tilts.min() / (np.linalg.norm(axis) + 1e-12)) @ R

    def _nearest_axis_aligned(self, hypothesis: Hypothesis) -> np.ndarray:
        return min(
            self._axis_aligned_rotations(hypothesis.xyz),
            key=lambda R: round(angle(R, hypothesis.R), 3),
        )

    def _axis_aligned_rotations(self, xyz: np.ndarray) -> np.ndarray:
        """Axis-aligned rotations of the initial frame, IMU links and links at ``xyz``."""
        model, frame = self.problem.model, self.start.frame
        links, poses = self.problem.rigid_body(frame)
        is_named = np.isin(links, [frame, *imu_links(model)])
        is_near = np.linalg.norm(poses[:, :3, 3] - xyz, axis=1) < _SLIGHT_SHIFT
        attitudes = {R.round(9).tobytes(): R for R in poses[is_named | is_near, :3, :3]}
        likely = [self.start.R, *attitudes.values()][:_MAX_ATTITUDES]
        return np.array([R @ rotation for R in likely for rotation in _AXIS_ALIGNED])


def best_fit(
    searches: Sequence[HypothesisSearch], is_position_given: bool
) -> tuple[HypothesisSearch, StanceFit]:
    """The best fit. The messages' names are overruled only if that is clearly better."""
    search, fit = _best_mount(searches, is_position_given)
    if search.is_named and fit.hypothesis.names != search.start.names:
        named = _best_mount([replace(one, layouts=()) for one in searches], is_position_given)
        if not fit.beats(named[1], _RENAMING_GAIN):
            return replace(named[0], layouts=search.layouts), named[1]
    return search, fit


def _best_mount(
    searches: Sequence[HypothesisSearch], is_position_given: bool
) -> tuple[HypothesisSearch, StanceFit]:
    """Run one search for each link that may carry the IMU, the most likely first; keep the best."""
    search, *others = searches
    fit = search.fit_rotation(search.start)
    for other in others:
        if (other_fit := other.fit_rotation(other.start)).beats(fit):
            search, fit = other, other_fit
    if (
        fix_joints := search.fix_joints(fit)
    ) is not fit:  # the fault may have made the wrong link fit best
        fit, names, flipped = fix_joints, fix_joints.hypothesis.names, fix_joints.hypothesis.flipped
        for other in [other for other in searches if other is not search]:
            if {*other.problem.joints(other.start)} <= {*names}:
                other_fit = other.fit_rotation(replace(other.start, names=names, flipped=flipped))
                if other_fit.beats(fit) or (other is searches[0] and not fit.beats(other_fit)):
                    search, fit = other, other.fix_joints(other_fit)
    return search, search.snapped(fit if is_position_given else search.fit_position(fit))


def angle(R_a: np.ndarray, R_b: np.ndarray) -> float:
    return float(np.arccos(np.clip((np.sum(R_a * R_b) - 1) / 2, -1, 1)))
