"""The residuals of a segment, and their Jacobians.

The state of each instant is in the IMU's own frame, so neither position nor heading appears. Over a
step, the IMU turns by ΔR and moves by d = v dt - g u dt²/2 + Δp, where u points up.
"""

from typing import NamedTuple

import numpy as np

from inekf_ros.offline.calibrate.geometry import (
    apply,
    dot,
    exp,
    hat,
    inverse_left_jacobian,
    left_jacobian,
    log,
    outer,
    transposed,
)
from inekf_ros.offline.calibrate.segment import STEP, WalkSegment
from inekf_ros.offline.calibrate.unknowns import LinkPoses, Unknowns

# The state's columns. The height is the IMU's, above where a planted foot's point is.
VELOCITY, UP, GYROSCOPE_BIAS, ACCELEROMETER_BIAS = (slice(k, k + 3) for k in (0, 3, 6, 9))
HEIGHT, STATE_SIZE = slice(12, 13), 13
# A Jacobian's columns are the state at the step's start, that at its end, and the unknowns.
START, END, UNKNOWNS = slice(STATE_SIZE), slice(STATE_SIZE, 26), slice(26, None)
_I = np.eye(3)


class Linearized(NamedTuple):
    value: np.ndarray  # [step, ..., row]
    jacobian: np.ndarray  # [step, ..., row, column]

    def times(self, matrices: np.ndarray) -> "Linearized":
        return Linearized(apply(matrices, self.value), matrices @ self.jacobian)

    def scaled(self, factors: np.ndarray | float) -> "Linearized":
        return Linearized(self.value * factors, self.jacobian * np.asarray(factors)[..., None])


class StepMotion:
    """Of the IMU over each step, for given states and unknowns."""

    def __init__(
        self, unknowns: Unknowns, segment: WalkSegment, states: np.ndarray, x: np.ndarray
    ) -> None:
        self.start, self.end = states[:-1], states[1:]
        self.up, self.gravity = self.start[:, UP], unknowns.config.filter.gravity
        self._columns = UNKNOWNS.start + unknowns.size
        gyroscope, accelerometer = unknowns["gyroscope_scale"], unknowns["accelerometer_scale"]

        phi = segment.rotation * (1 + x[gyroscope]) - self.start[:, GYROSCOPE_BIAS] * STEP
        self.R = exp(phi)
        self.R_jacobian, J = self.zeros(3), left_jacobian(phi)  # of δ in exp(δ) ΔR
        self.R_jacobian[..., GYROSCOPE_BIAS] = -STEP * J
        self.R_jacobian[..., UNKNOWNS][..., gyroscope] = J * segment.rotation[:, None]

        def integral(of_force: np.ndarray, of_one: float, of_velocity: float) -> Linearized:
            constant = self.gravity * self.up + self.start[:, ACCELEROMETER_BIAS]
            value = of_force * (1 + x[accelerometer]) - of_one * constant
            J = self.zeros(3)
            J[..., VELOCITY] = of_velocity * _I
            J[..., UP] = -of_one * self.gravity * _I
            J[..., ACCELEROMETER_BIAS] = -of_one * _I
            J[..., UNKNOWNS][..., accelerometer] = of_force[:, None] * _I
            return Linearized(value + of_velocity * self.start[:, VELOCITY], J)

        self.final_velocity = integral(segment.velocity, STEP, 1.0)
        self.displacement = integral(segment.position, STEP**2 / 2, STEP)

    def zeros(self, *rows: int) -> np.ndarray:
        return np.zeros((len(self.start), *rows, self._columns))

    def carried_back(self, part: slice) -> Linearized:
        """A vector of the state at the step's end, in the frame of its start."""
        value = apply(self.R, self.end[:, part])
        J = -hat(value) @ self.R_jacobian
        J[..., END][..., part] = self.R
        return Linearized(value, J)


def process(motion: StepMotion) -> Linearized:
    """By how much the state at each step's end differs from the IMU's prediction."""
    value, J = motion.end - motion.start, motion.zeros(STATE_SIZE)
    J[..., START], J[..., END] = -np.eye(STATE_SIZE), np.eye(STATE_SIZE)
    velocity, up, moved = (
        motion.carried_back(VELOCITY),
        motion.carried_back(UP),
        motion.displacement,
    )
    value[:, VELOCITY] = velocity.value - motion.final_velocity.value
    J[:, VELOCITY] = velocity.jacobian - motion.final_velocity.jacobian
    value[:, UP], J[:, UP] = up.value - motion.up, up.jacobian
    J[:, UP, UP] -= _I
    value[:, HEIGHT] -= dot(motion.up, moved.value)[:, None]
    J[:, HEIGHT] -= motion.up[:, None] @ moved.jacobian
    J[:, HEIGHT, UP] -= moved.value[:, None]
    return Linearized(value, J)


def state_prior(motion: StepMotion) -> Linearized:
    """The state itself, but in place of u, by how much its length exceeds 1."""
    value, J = motion.start.copy(), motion.zeros(STATE_SIZE)
    J[..., START] = np.eye(STATE_SIZE)
    value[:, UP] = (dot(motion.up, motion.up)[:, None] - 1) / 2
    J[:, UP, UP] = motion.up[:, None]
    return Linearized(value, J)


def foot_rotation(motion: StepMotion, feet: LinkPoses) -> Linearized:
    """[step, foot]: how far each foot turns in the world."""
    R = motion.R[:, None]
    turn = R @ feet.R[1:] @ transposed(feet.R[:-1])
    J = np.repeat(motion.R_jacobian[:, None], feet.p.shape[1], axis=1)
    J[..., UNKNOWNS] += R @ feet.jacobian[1:, :, 3:] - turn @ feet.jacobian[:-1, :, 3:]
    phi = log(turn)
    return Linearized(phi, inverse_left_jacobian(phi) @ J)


def link_displacement(motion: StepMotion, links: LinkPoses) -> Linearized:
    """[step, link]: d + ΔR p' - p, how far each link moves in the world."""
    R, moved = motion.R[:, None], motion.displacement
    carried = apply(R, links.p[1:])
    J = moved.jacobian[:, None] - hat(carried) @ motion.R_jacobian[:, None]
    J[..., UNKNOWNS] += R @ links.jacobian[1:, :, :3] - links.jacobian[:-1, :, :3]
    return Linearized(moved.value[:, None] + carried - links.p[:-1], J)


def foot_slip(
    motion: StepMotion, feet: LinkPoses, turned: Linearized, unknowns: Unknowns, x: np.ndarray
) -> Linearized:
    """[step, foot]: how far each foot moves, less the r φ × n that a round one rolls.

    n points from the contact to the centre: u for a sphere, and its nearest in a wheel's plane.
    """
    moved, J = link_displacement(motion, feet)
    if not unknowns.rolls:
        return Linearized(moved, J)
    radius, up, axle = unknowns.radius(x), motion.up[:, None], feet.R[:-1, ..., 2]
    axle = axle * (unknowns.shape == "wheel")
    in_plane = _I - outer(axle, axle)
    length = np.linalg.norm(apply(in_plane, up), axis=-1, keepdims=True) + 1e-9
    normal = apply(in_plane, up) / length
    rolled = np.cross(turned.value, normal)
    by_normal = radius * hat(turned.value) @ (_I - outer(normal, normal)) / length[..., None]
    J += radius * hat(normal) @ turned.jacobian
    J[..., UP] -= by_normal @ in_plane
    if unknowns.shape == "wheel":
        by_axle = by_normal @ (outer(axle, up) + dot(axle, up)[..., None, None] * _I)
        J[..., UNKNOWNS] -= by_axle @ hat(axle) @ feet.jacobian[:-1, :, 3:]
    J[..., UNKNOWNS][..., unknowns["foot_size"]] -= rolled[..., None]
    return Linearized(moved - radius * rolled, J)


def base_travel(motion: StepMotion, base: LinkPoses, forward: np.ndarray) -> Linearized:
    """[step]: how far the base moves along the directions ``forward``, and how far it rises."""
    moved = Linearized(*(part[:, 0] for part in link_displacement(motion, base)))
    travel = moved.times(np.stack([forward, motion.up], axis=1))
    travel.jacobian[:, 1, UP] += moved.value
    return travel


def foot_height(motion: StepMotion, feet: LinkPoses) -> Linearized:
    """[step, foot]: h + u · p, which is zero for a foot that stands on a level floor."""
    up, p = motion.up[:, None], feet.p[:-1]
    J = motion.zeros(p.shape[1], 1)
    J[..., HEIGHT], J[..., 0, UP] = 1.0, p
    J[..., UNKNOWNS] = up[..., None, :] @ feet.jacobian[:-1, :, :3]
    return Linearized(motion.start[:, None, HEIGHT] + dot(up, p)[..., None], J)
