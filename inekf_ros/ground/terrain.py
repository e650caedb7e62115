"""The kinds of ground, as the modes of a Markov chain, and how each moves the ground's plane."""

from typing import NamedTuple

import numpy as np

from inekf_ros.ground import imm
from inekf_ros.ground.imm import FilterBank
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Vec, norm, vec

# The ground's states. The others are in drift.py.
HEIGHT = 1  # m, under the IMU
SLOPE = 2  # the gradient along the world's x and y

# The three kinds of ramp differ only in their age. Merged, the many ramps that may just have begun
# would outweigh one that the evidence has favoured for a while, and its climb would be lost.
MODES = 6
LEVEL, FIRST_RAMP, NEW_RAMP, RAMP, UNDULATING, STEPS = range(MODES)

# How often the ground changes.
_LEVEL_LENGTH = 100.0  # m that a level floor lasts on average
_RAMP_LENGTH = 30.0  # m, likewise
_UNDULATING_LENGTH = 5.0  # m, likewise
_NEW_RAMP_LENGTH = 1.5  # m, about what it takes to recognise a ramp
_RAMP_SHARE = 0.8  # of the ground that begins to slope, this much is a ramp and the rest undulates
_SLOPED_START_PROBABILITY = 0.05  # that a run starts on a slope
_STEP_PROBABILITY = 3e-4  # that a footfall is the first on a kerb, stairs or rubble
_UNEVEN_STEP_PROBABILITY = 0.1  # the same on undulating ground, which low treads look like at first
_NEXT_STEP_PROBABILITY = 0.5  # that the next one is at a new height too
_LONGEST_STRIDE = 1.0  # m; over more, the probabilities are no longer linear in the distance

# How much it changes.
_SLOPE_SIGMA = 0.05  # ramps for people rise by up to 0.08
_GENTLE_SLOPE_SIGMA = 0.02  # of a new ramp; a steeper one is first recognised as undulating
_SLOPE_WALK = 0.03  # 1/√m, of undulating ground
_TREAD_WALK = 0.1  # √m: times its slope, a random walk of its height, since it may rise in steps
STEP_SIGMA = 0.15  # m; stairs rise by 0.17 m
UNKNOWN_VARIANCE = 10.0**2  # m², of a height of which nothing is known


class TerrainChain(NamedTuple):
    initial: np.ndarray  # the probability of each mode
    # The transition probabilities [from, to] are the sum of these.
    per_footfall: np.ndarray
    per_metre: np.ndarray


def new_chain() -> TerrainChain:
    sloped = np.array([_RAMP_SHARE, 1.0 - _RAMP_SHARE])
    initial, (per_footfall, per_metre) = np.zeros(MODES), np.zeros((2, MODES, MODES))
    initial[[FIRST_RAMP, UNDULATING]] = _SLOPED_START_PROBABILITY * sloped
    initial[LEVEL] = 1.0 - _SLOPED_START_PROBABILITY

    per_metre[LEVEL, [NEW_RAMP, UNDULATING]] = sloped / _LEVEL_LENGTH
    per_metre[NEW_RAMP, RAMP] = 1.0 / _NEW_RAMP_LENGTH
    per_metre[np.ix_([FIRST_RAMP, RAMP], [LEVEL, UNDULATING])] = 0.5 / _RAMP_LENGTH
    per_metre[UNDULATING, [LEVEL, RAMP]] = 0.5 / _UNDULATING_LENGTH
    per_metre -= np.diag(per_metre.sum(axis=1))

    per_footfall[:STEPS, STEPS] = _STEP_PROBABILITY
    per_footfall[UNDULATING, STEPS] = _UNEVEN_STEP_PROBABILITY
    per_footfall[STEPS, LEVEL] = 0.5 * (1.0 - _NEXT_STEP_PROBABILITY)
    per_footfall[STEPS, [RAMP, UNDULATING]] = 0.5 * (1.0 - _NEXT_STEP_PROBABILITY) * sloped
    per_footfall += np.diag(1.0 - per_footfall.sum(axis=1))
    return TerrainChain(initial, per_footfall, per_metre)


@kernel
def start(chain: TerrainChain, bank: FilterBank, height: float) -> None:
    """Set the priors of the ground, in a bank that is zero."""
    for mode in range(MODES):
        bank.probabilities[mode], bank.means[mode, HEIGHT] = chain.initial[mode], height
        _inflate_slope(bank, mode, _SLOPE_SIGMA**2)
    imm.inflate(bank, HEIGHT, UNKNOWN_VARIANCE)


@kernel
def predict(chain: TerrainChain, bank: FilterBank, moved: Vec) -> None:
    """Change the modes, and follow the ground over a horizontal displacement."""
    distance = norm(moved)
    for i in range(MODES):
        for j in range(MODES):
            along = chain.per_metre[i, j] * min(distance, _LONGEST_STRIDE)
            bank.transitions[i, j] = chain.per_footfall[i, j] + along
    imm.mix(bank)

    for mode in range(NEW_RAMP, STEPS):
        is_new = imm.share(bank, LEVEL, mode) + imm.share(bank, STEPS, mode)
        sigma = _GENTLE_SLOPE_SIGMA if mode == NEW_RAMP else _SLOPE_SIGMA
        _inflate_slope(bank, mode, sigma**2 * is_new)
    _inflate_slope(bank, UNDULATING, _SLOPE_WALK**2 * distance)
    steepness = bank.means[UNDULATING, SLOPE] ** 2 + bank.means[UNDULATING, SLOPE + 1] ** 2
    bank.covariances[UNDULATING, HEIGHT, HEIGHT] += _TREAD_WALK**2 * steepness * distance
    bank.covariances[STEPS, HEIGHT, HEIGHT] += STEP_SIGMA**2
    for k in range(2):
        imm.set_to_zero(bank, LEVEL, SLOPE + k)
        imm.integrate(bank, HEIGHT, moved[k], SLOPE + k)


@kernel
def normal(bank: FilterBank) -> Vec:
    """Of the ground under a foot. Only ramps count, since any other slope may rise in steps."""
    upward = vec(0.0, 0.0, 1.0)
    for mode in range(FIRST_RAMP, RAMP + 1):
        slope = vec(bank.means[mode, SLOPE], bank.means[mode, SLOPE + 1], 0.0)
        upward = upward - slope * bank.probabilities[mode]
    return upward / norm(upward)


@kernel
def _inflate_slope(bank: FilterBank, mode: int, variance: float) -> None:
    for k in range(SLOPE, SLOPE + 2):
        bank.covariances[mode, k, k] += variance
