"""What sensors make of a motion."""

from collections.abc import Callable

import numpy as np

from inekf_ros.sim.curves import Z, small_turn, unrotate
from inekf_ros.sim.options import Sensors

Poses = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_HALF_STEP = 1e-5  # s, of the central differences
_CHATTER_TIME = 0.03  # s


def twist(poses: Poses, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A moving frame's attitude, and its linear and angular velocity in its own axes."""
    before, after = t - _HALF_STEP, t + _HALF_STEP
    (R_before, p_before), (R_after, p_after), (R, _) = poses(before), poses(after), poses(t)
    dt = (after - before)[:, None]
    return R, unrotate(R, p_after - p_before) / dt, unrotate(R, small_turn(R_before, R_after)) / dt


def mean_imu(poses: Poses, edges: np.ndarray, gravity: float) -> tuple[np.ndarray, np.ndarray]:
    """Mean angular velocity and specific force of a frame between each two ``edges`` in time."""
    R, v, omega = twist(poses, np.sort(np.append(edges, (edges[:-1] + edges[1:]) / 2)))

    def simpson(values: np.ndarray) -> np.ndarray:
        return (values[:-2:2] + 4 * values[1::2] + values[2::2]) / 6

    # Specific force is v' + ω × v + Rᵀ g, and the mean of v' needs no quadrature.
    mean_v_dot = np.diff(v[::2], axis=0) / np.diff(edges)[:, None]
    return simpson(omega), mean_v_dot + simpson(np.cross(omega, v) + unrotate(R, gravity * Z))


def random_walk(
    rng: np.random.Generator, shape: tuple[int, ...], first: float, step: float
) -> np.ndarray:
    """Columns that start with the deviation ``first`` and move by ``step`` with each row."""
    return rng.normal(0, first, shape[1:]) + np.cumsum(rng.normal(0, step, shape), axis=0)


def flags(
    rng: np.random.Generator, planted: np.ndarray, rate: float, sensors: Sensors
) -> np.ndarray:
    """Contact flags that come on early and chatter."""
    flag, unsure = planted.copy(), np.zeros_like(planted)
    for row, foot in np.argwhere(planted[1:] & ~planted[:-1]):
        early = round(rng.uniform(*sensors.early_flags) * rate)
        flag[max(row + 1 - early, 0) : row + 1, foot] = True
    reach = round(_CHATTER_TIME * rate)
    for row, foot in np.argwhere(flag[1:] != flag[:-1]):
        unsure[max(row + 1 - reach, 0) : row + 1 + reach, foot] = True
    return flag ^ (unsure & (rng.random(flag.shape) < sensors.chatter))


def force_counts(
    rng: np.random.Generator, forces: np.ndarray, rate: float, sensors: Sensors
) -> np.ndarray:
    offsets = rng.uniform(0, sensors.force_offset, forces.shape[1])
    wander = random_walk(rng, forces.shape, 0, sensors.force_wander / np.sqrt(rate))
    return sensors.force_gain * rng.normal(forces, sensors.force_noise) + offsets + wander
