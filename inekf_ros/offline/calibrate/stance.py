"""Which feet are planted, and how much they move even so, by expectation-maximisation.

A foot's velocity in the world comes from a narrow Student's t distribution while it is planted, and
from a wide one while it swings or slides. No contact sensor is used, since none tells of a slip.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.offline.calibrate.geometry import apply, dot, hat, outer, transposed

_DEGREES_OF_FREEDOM = 4.0  # of the t distributions; impacts give the residuals heavy tails
_SWING_SPEED = 0.4  # m/s on each axis; the least scale of the wide distribution
_SWING_RATIO = 3.0  # it is also at least this much wider than the narrow one
_LOWEST_IS_PLANTED = 0.8  # prior probability for the lowest foot
_CLEARANCE = 0.05  # m above the lowest foot, over which that probability falls by a factor e
_NEXT_TO_SWING = 0.25  # factor on the probability for each neighbouring step that is not planted
_HALF_SOLE = 0.1  # m from a sole's middle to the heel or toe that it rocks on
_STEEPEST_RAMP = 0.3  # rad; a large value, since a ramp's error lasts for many steps
_LEAST_NOISE = 1e-3  # m/s, rad/s and m; no floor or foot is more exact
_LEAST_VERTICAL = 0.5  # of the horizontal noise, or a noisy IMU would absorb all vertical error
# The axes of a foot's frame that lie on the ground.
_SOLE_AXES = {"flat": [0, 1], "line": [2]}


class StanceNoise(NamedTuple):
    """Standard deviations for a planted foot. The defaults are wide, to start from."""

    horizontal: float = 0.15  # m/s
    vertical: float = 0.15  # m/s
    rotation: float = 0.3  # rad/s, of a flat or line foot
    height: float = 0.1  # m above a level floor

    @property
    def speed(self) -> float:
        """On each axis (m/s)."""
        return float(np.sqrt((2 * self.horizontal**2 + self.vertical**2) / 3))


class FootMotion(NamedTuple):
    """By step and foot."""

    velocity: np.ndarray  # m/s in the world, in the IMU's axes; rolling is not included
    spin: np.ndarray  # rad/s about the axes that its shape holds
    height: np.ndarray  # m; above the floor, if that is known to be level
    whitener: np.ndarray  # of the velocity
    up: np.ndarray  # [step, 1]


class StanceWeights(NamedTuple):
    """By step and foot: the probability that it is planted, and the weight of each residual."""

    planted: np.ndarray
    velocity: np.ndarray
    spin: np.ndarray
    height: np.ndarray


def lowest_feet(heights: np.ndarray) -> StanceWeights:
    """A first guess."""
    planted = _lowness(heights) ** 5
    return StanceWeights(planted, planted, 0 * planted, planted)


def held_axes(shape: str, R_foot: np.ndarray) -> np.ndarray:
    """Projects a foot's rotation onto the axes about which it cannot turn while it is planted."""
    if shape == "line":
        return np.eye(3) - R_foot[..., 2:] @ transposed(R_foot[..., 2:])
    return np.broadcast_to(np.eye(3) * (shape == "flat"), R_foot.shape)


def rocking(shape: str, R_foot: np.ndarray, spin: np.ndarray) -> np.ndarray:
    """In columns, the velocities that a sole has if it turns about its edges."""
    return _HALF_SOLE * hat(spin) @ R_foot[..., _SOLE_AXES.get(shape, [])]


def climbing(up: np.ndarray, rolling: np.ndarray) -> np.ndarray:
    """In a column, the velocity by which a wheel that rolls so fast rises on a slope."""
    return (_STEEPEST_RAMP * np.linalg.norm(rolling, axis=-1, keepdims=True) * up)[..., None]


def velocity_whitener(noise: StanceNoise, up: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The inverse square root of the covariance. Each column of ``unknown`` adds to that."""
    vertical = outer(up, up) / dot(up, up)[..., None, None]
    covariance = noise.horizontal**2 * (np.eye(3) - vertical) + noise.vertical**2 * vertical
    return np.linalg.inv(np.linalg.cholesky(covariance + unknown @ transposed(unknown)))


def stance_weights(feet: FootMotion, noise: StanceNoise) -> StanceWeights:
    """The expectation step."""
    whitened = apply(feet.whitener, feet.velocity)
    squares, wide = dot(whitened, whitened), max(_SWING_SPEED, _SWING_RATIO * noise.speed)
    prior = _LOWEST_IS_PLANTED * _lowness(feet.height)
    if_planted = prior * _density(squares) * _determinant(feet.whitener)
    if_swinging = (1 - prior) * _density(dot(feet.velocity, feet.velocity) / wide**2) / wide**3
    planted = if_planted / (if_planted + if_swinging)
    support = np.pad(_NEXT_TO_SWING + (1 - _NEXT_TO_SWING) * planted, ((1, 1), (0, 0)), "edge")
    planted = planted * support[:-2] * support[2:]
    weight = planted * robust_weight(squares, 3)
    spin = weight * robust_weight(dot(feet.spin, feet.spin) / noise.rotation**2, 3)
    height = weight * robust_weight(feet.height**2 / noise.height**2, 1)
    return StanceWeights(planted, weight, spin, height)


def noise_statistics(
    feet: FootMotion, weights: StanceWeights, noise: StanceNoise, counted: np.ndarray
) -> np.ndarray:
    """[field of `StanceNoise`]: the weighted sum of squares, and of weights, over some steps."""
    # Of a foot that rocks or climbs, only the expected rest of its velocity counts.
    weighed = apply(transposed(feet.whitener) @ feet.whitener, feet.velocity)
    upward = dot(weighed, feet.up) ** 2
    speeds = noise.horizontal**4 * (dot(weighed, weighed) - upward) / 2, noise.vertical**4 * upward
    squares = *speeds, dot(feet.spin, feet.spin) / 3, feet.height**2
    by_field = *[weights.velocity * steadiness(feet, noise)] * 2, weights.spin, weights.height
    return np.array(
        [((w * s)[counted].sum(), w[counted].sum()) for w, s in zip(by_field, squares, strict=True)]
    )


def steadiness(feet: FootMotion, noise: StanceNoise) -> np.ndarray:
    """By step and foot: 1 if it neither rocks nor climbs, and towards 0 the more it does."""
    return _determinant(feet.whitener) * noise.horizontal**2 * noise.vertical


def stance_noise(statistics: Sequence[np.ndarray]) -> StanceNoise:
    """The maximisation step."""
    squares, weights = np.sum(statistics, axis=0).T
    noise = StanceNoise(*np.maximum(np.sqrt(squares.clip(0) / (weights + 1e-12)), _LEAST_NOISE))
    return noise._replace(vertical=max(noise.vertical, _LEAST_VERTICAL * noise.horizontal))


def robust_weight(squares: np.ndarray, dimensions: int) -> np.ndarray:
    """Of the t distribution, for squared Mahalanobis distances."""
    return (_DEGREES_OF_FREEDOM + dimensions) / (_DEGREES_OF_FREEDOM + squares)


def _density(squares: np.ndarray) -> np.ndarray:
    return (1 + squares / _DEGREES_OF_FREEDOM) ** (-(_DEGREES_OF_FREEDOM + 3) / 2)


def _determinant(triangular: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...i", triangular).prod(axis=-1)


def _lowness(heights: np.ndarray) -> np.ndarray:
    return np.exp((heights.min(axis=1, keepdims=True) - heights) / _CLEARANCE)
