"""Sensor models: the readings that a given motion produces."""

from collections.abc import Callable

import numpy as np

from inekf_ros.lie.arrays import unrotate
from inekf_ros.sim.curves import Z, small_rotation
from inekf_ros.sim.options import Sensors

Poses = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_HALF_STEP = 1e-5  # s, half the step of the central differences
_CHATTER_TIME = 0.03  # s before and after a transition in which a contact flag can chatter


def twist(poses: Poses, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A moving frame's attitude, and its linear and angular velocity in its own axes."""
    before, after = t - _HALF_STEP, t + _HALF_STEP
    (R_before, p_before), (R_after, p_after), (R, _) = poses(before), poses(after), poses(t)
    dt = (after - before)[:, None]
    return (
        R,
        unrotate(R, p_after - p_before) / dt,
        unrotate(R, small_rotation(R_before, R_after)) / dt,
    )


def mean_imu(poses: Poses, edges: np.ndarray, gravity: float) -> tuple[np.ndarray, np.ndarray]:
    """A frame's mean angular velocity and specific force between consecutive times ``edges``."""
    R, v, omega = twist(poses, np.sort(np.append(edges, (edges[:-1] + edges[1:]) / 2)))

    def simpson(values: np.ndarray) -> np.ndarray:
        return (values[:-2:2] + 4 * values[1::2] + values[2::2]) / 6

    # Specific force is v' + ω × v + Rᵀ g, and the mean of v' needs no quadrature.
    mean_v_dot = np.diff(v[::2], axis=0) / np.diff(edges)[:, None]
    return simpson(omega), mean_v_dot + simpson(np.cross(omega, v) + unrotate(R, gravity * Z))


def low_pass(samples: np.ndarray, cutoff_hz: float, rate: float) -> np.ndarray:
    """Each column through an analogue second-order Butterworth filter, starting in steady state."""
    if np.isinf(cutoff_hz):
        return samples
    from scipy import signal  # slow to import, and most walks have no filter

    analogue = signal.butter(2, 2 * np.pi * cutoff_hz / rate, analog=True)
    # A first-order hold keeps the filter's delay, even with a cutoff above the Nyquist frequency.
    numerator, denominator, _ = signal.cont2discrete(analogue, 1.0, "foh")
    return samples[0] + signal.lfilter(numerator.ravel(), denominator, samples - samples[0], axis=0)


def random_walk(
    rng: np.random.Generator, shape: tuple[int, ...], first: float, step: float
) -> np.ndarray:
    """A random walk in each column. ``first`` and ``step`` are the initial and per-row sigmas."""
    return rng.normal(0, first, shape[1:]) + np.cumsum(rng.normal(0, step, shape), axis=0)


def flags(
    rng: np.random.Generator, planted: np.ndarray, rate: float, sensors: Sensors
) -> np.ndarray:
    """Contact flags that switch on early, and chatter near their transitions."""
    flag, near_transition = planted.copy(), np.zeros_like(planted)
    for row, foot in np.argwhere(planted[1:] & ~planted[:-1]):
        early = round(rng.uniform(*sensors.early_flags) * rate)
        flag[max(row + 1 - early, 0) : row + 1, foot] = True
    half_width = round(_CHATTER_TIME * rate)
    for row, foot in np.argwhere(flag[1:] != flag[:-1]):
        near_transition[max(row + 1 - half_width, 0) : row + 1 + half_width, foot] = True
    return flag ^ (near_transition & (rng.random(flag.shape) < sensors.chatter))


def force_counts(
    rng: np.random.Generator, forces: np.ndarray, rate: float, sensors: Sensors
) -> np.ndarray:
    offsets = rng.uniform(0, sensors.force_offset, forces.shape[1])
    wander = random_walk(rng, forces.shape, 0, sensors.force_wander / np.sqrt(rate))
    return sensors.force_gain * rng.normal(forces, sensors.force_noise) + offsets + wander
