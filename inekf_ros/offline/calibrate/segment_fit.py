"""One segment's share of the fit: its states, its weights and its whitened residuals."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from inekf_ros.config.schema import AdvancedConfig
from inekf_ros.offline.calibrate import residuals, stance
from inekf_ros.offline.calibrate.geometry import apply, dot, exp, log, transposed
from inekf_ros.offline.calibrate.residuals import (
    ACCELEROMETER_BIAS,
    GYROSCOPE_BIAS,
    HEIGHT,
    STATE_SIZE,
    UNKNOWNS,
    UP,
    VELOCITY,
    Linearized,
    StepMotion,
)
from inekf_ros.offline.calibrate.segment import STEP, Signal, WalkSegment
from inekf_ros.offline.calibrate.smoother import eliminate_states
from inekf_ros.offline.calibrate.stance import FootMotion, StanceNoise
from inekf_ros.offline.calibrate.unknowns import Unknowns

_LEVELLING_TIME = 2.0  # s over which the mean specific force points up, for the first guess
_WALKING_SPEED = 0.05  # m/s of a foot against the others, on average over ...
_WALKING_TIME = 0.6  # ... this many seconds, which span a double support
_SWING_STEPS = 5  # over which that speed is averaged first, so that noise does not count as walking
_HEIGHT_CORRELATION = 15  # steps, so about one stance, over which a foot's height error is the same
_PROBE = 1e-4  # rad of noise that shows how the residuals pass the encoders' noise on

# Standard deviations that only keep the equations well conditioned.
_ANY_VELOCITY = 100.0  # m/s
_ANY_HEIGHT = 10.0  # m
_UNIT_LENGTH = 1e-4  # of the vector that points up
_HEIGHT_WALK = 3e-5  # m in a step
_LEAST_BIAS_WALK = 1e-5  # rad/s²/√Hz and m/s³/√Hz


class Travel(NamedTuple):
    """What the truth says of each step."""

    forward: np.ndarray  # the direction of travel, in the IMU's frame
    distances: np.ndarray  # m along it and upward
    inverse_sigmas: np.ndarray  # 1/m; zero where the truth says nothing


class SegmentFit:
    """``used`` marks the steps whose legs enter the fit. The IMU bridges the others."""

    def __init__(self, unknowns: Unknowns, segment: WalkSegment, level: bool) -> None:
        self.unknowns, self.segment, self.level = unknowns, segment, level
        self.used = np.ones(segment.steps, bool)
        self.travel: Travel | None = None
        self.states = np.zeros((segment.steps + 1, STATE_SIZE))
        self.states[:, UP] = up = _first_guess_of_up(segment)
        feet = unknowns.feet(segment, unknowns.mean)
        heights = dot(up[:, None], feet.p)
        self.states[:, HEIGHT] = -heights.min(axis=1, keepdims=True)
        self.weights = stance.lowest_feet(heights[:-1])
        self.up_in_foot = np.einsum("kfji,kj,kf->i", feet.R[:-1], up[:-1], self.weights.planted)
        self.leg_length = float(np.linalg.norm(feet.p, axis=2).mean())
        self.walking = self._foot_speed(feet.R, feet.p) > _WALKING_SPEED
        self._noise_gain = np.zeros((feet.p.shape[1], unknowns.size))

    @property
    def counted(self) -> np.ndarray:
        """The steps from which the noise is estimated. A robot that stands would understate it."""
        return self.used & self.walking

    def part(self, first: int, end: int) -> "SegmentFit":
        """A new fit of some of the steps."""
        part = SegmentFit(self.unknowns, self.segment.part(first, end), self.level)
        part.travel = self.travel and Travel(*(array[first:end] for array in self.travel))
        return part

    def solve(self, x: np.ndarray, noise: StanceNoise, inflation: float = 1.0) -> np.ndarray:
        """Update the states and `feet`, and return `Reduced.rows`.

        The caller inflates the variance of all rows. The prior of the biases is spared that.
        """
        motion = StepMotion(self.unknowns, self.segment, self.states, x)
        velocity, spin, height, whitener = self._foot_residuals(self.segment, motion, x, noise)
        slip, weights = velocity.times(whitener), self.weights
        slip.jacobian[..., UNKNOWNS] -= slip.value[..., None] * self._noise_gain[:, None]

        def weighted(residual: Linearized, weight: np.ndarray) -> Linearized:
            return residual.scaled(np.sqrt(weight * self.used[:, None])[..., None])

        process, prior = self._inertial_residuals(motion)
        rows = [process, prior.scaled(np.sqrt(inflation)), weighted(slip, weights.velocity)]
        if self.unknowns.shape in ("flat", "line"):
            rows.append(weighted(spin, weights.spin / noise.rotation**2))
        if self.level:  # standing for long tells no more of the floor than one step does
            share = np.where(self.walking, 1.0, 0.01)[:, None] / _HEIGHT_CORRELATION
            rows.append(weighted(height, weights.height * share / noise.height**2))
        if self.travel:
            rows.append(self._truth_residual(motion, x, self.travel))
        reduced = eliminate_states(rows)
        velocities, spins, heights = map(reduced.predicted, (velocity, spin, height))
        self.states += reduced.state_change[..., -1]
        self.feet = FootMotion(velocities, spins, heights[..., 0], whitener, motion.up[:, None])
        return reduced.rows

    @property
    def normalising_gradient(self) -> np.ndarray:
        """What `measure_noise_gain` adds to the gradient of the cost."""
        whitened = apply(self.feet.whitener, self.feet.velocity)
        squares = self.weights.velocity * dot(whitened, whitened)
        return squares[self.used].sum(axis=0) @ self._noise_gain

    def measure_noise_gain(self, x: np.ndarray, noise: StanceNoise) -> None:
        """Find how the logarithm of each foot's noise depends on the unknowns.

        Shorter legs pass on less of the encoders' noise, so plain least squares would shrink the
        robot. The likelihood's normalising factor cancels that, and this is its gradient.
        """
        motion, joints = (
            StepMotion(self.unknowns, self.segment, self.states, x),
            self.segment.joints,
        )
        probe = np.random.default_rng(0).normal(0, _PROBE, joints.values.shape)
        noisy = replace(self.segment, joints=Signal(joints.values + probe))
        plain, _, _, whitener = self._foot_residuals(self.segment, motion, x, noise)
        probed = self._foot_residuals(noisy, motion, x, noise)[0]
        change = Linearized(probed.value - plain.value, probed.jacobian - plain.jacobian)
        r, J = change.times(whitener).scaled(np.sqrt(self.weights.velocity)[..., None])
        variance = np.einsum("kfi,kfi->f", r, r)[:, None] + 1e-30
        self._noise_gain = np.einsum("kfi,kfip->fp", r, J[..., UNKNOWNS]) / variance
        self._noise_gain[:, self.unknowns["time_offset"]] = 0.0  # a delay changes no noise

    def _foot_residuals(
        self, segment: WalkSegment, motion: StepMotion, x: np.ndarray, noise: StanceNoise
    ) -> tuple[Linearized, Linearized, Linearized, np.ndarray]:
        """The first four fields of `FootMotion`."""
        feet, shape = self.unknowns.feet(segment, x), self.unknowns.shape
        turned = residuals.foot_rotation(motion, feet)
        velocity = residuals.foot_slip(motion, feet, turned, self.unknowns, x).scaled(1 / STEP)
        spin = turned.times(stance.held_axes(shape, feet.R[:-1]) / STEP)
        up = motion.up[:, None]
        unknown = stance.rocking(shape, feet.R[:-1], spin.value)
        if shape == "wheel" and not self.level:
            unknown = stance.climbing(up, self.unknowns.radius(x) * turned.value / STEP)
        whitener = stance.velocity_whitener(noise, up, unknown)
        return velocity, spin, residuals.foot_height(motion, feet), whitener

    def _inertial_residuals(self, motion: StepMotion) -> tuple[Linearized, Linearized]:
        segment, imu = self.segment, self.unknowns.config.imu
        sigma = np.empty((segment.steps, STATE_SIZE))
        sigma[:, UP], sigma[:, VELOCITY] = np.sqrt(segment.imu_variance.T[..., None])
        walks = imu.gyroscope_random_walk, imu.accelerometer_random_walk
        for bias, walk in zip((GYROSCOPE_BIAS, ACCELEROMETER_BIAS), walks, strict=True):
            sigma[:, bias] = max(walk, _LEAST_BIAS_WALK) * np.sqrt(STEP)
        sigma[:, HEIGHT] = _HEIGHT_WALK if self.level else _ANY_HEIGHT
        process = residuals.process(motion).scaled(1 / sigma)
        # The accelerometer's noise grows with its scale, as in `measure_noise_gain`.
        by_scale = process.jacobian[:, VELOCITY, UNKNOWNS][
            ..., self.unknowns["accelerometer_scale"]
        ]
        by_scale -= process.value[:, VELOCITY, None] * np.eye(3)

        given, usual = self.unknowns.config.advanced, AdvancedConfig()
        prior = np.empty(STATE_SIZE)
        prior[VELOCITY], prior[UP], prior[HEIGHT] = _ANY_VELOCITY, _UNIT_LENGTH, _ANY_HEIGHT
        prior[GYROSCOPE_BIAS] = given.gyroscope_bias_sigma or usual.gyroscope_bias_sigma
        prior[ACCELEROMETER_BIAS] = given.accelerometer_bias_sigma or usual.accelerometer_bias_sigma
        return process, residuals.state_prior(motion).scaled(1 / prior / np.sqrt(segment.steps))

    def _truth_residual(self, motion: StepMotion, x: np.ndarray, travel: Travel) -> Linearized:
        base = self.unknowns.base(self.segment, x)
        distances, J = residuals.base_travel(motion, base, travel.forward)
        error = Linearized(distances - travel.distances, J).scaled(travel.inverse_sigmas)
        return error.scaled(np.sqrt(stance.robust_weight(error.value**2, 1) * self.used[:, None]))

    def _foot_speed(self, R: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Of the fastest foot against the others' mean, plus that of its rolling (m/s)."""
        spread = p - p.mean(axis=1, keepdims=True) * (p.shape[1] > 1)
        turn = exp(self.segment.rotation)[:, None]
        moved = apply(turn, spread[1:]) - spread[:-1]
        rolled = self.unknowns.config.robot.foot_radius * log(turn @ R[1:] @ transposed(R[:-1]))
        smooth = uniform_filter1d(np.stack([moved, rolled]), _SWING_STEPS, axis=1)
        fastest = np.linalg.norm(smooth, axis=3).sum(axis=0).max(axis=1)
        return uniform_filter1d(fastest, round(_WALKING_TIME / STEP)) / STEP


def attitudes(rotations: np.ndarray) -> np.ndarray:
    """Of each instant in the frame of the first, from the rotation matrix of each step."""
    return np.array(list(accumulate(rotations, np.matmul, initial=np.eye(3))))


def _first_guess_of_up(segment: WalkSegment) -> np.ndarray:
    R = attitudes(exp(segment.rotation))
    force = gaussian_filter1d(apply(R[:-1], segment.velocity), _LEVELLING_TIME / STEP, axis=0)
    up = apply(transposed(R), np.vstack([force, force[-1:]]))
    return up / (np.linalg.norm(up, axis=1, keepdims=True) + 1e-30)
