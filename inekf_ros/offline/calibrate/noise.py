"""The noise levels of the config, from what a calibrated robot's residuals still hold."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from inekf_ros.config.schema import Config, ImuConfig
from inekf_ros.offline.calibrate.fit import Fit
from inekf_ros.offline.calibrate.segment import MAD_TO_SIGMA, STEP
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.stance import steadiness

_LEAST_ENCODER_NOISE = 1e-5  # rad; a simulator may have none, and the filter needs some
_STILL_RATE = 0.03  # rad/s that the gyroscope reads at most, bias included, while standing
_STILL_MARGIN = 25  # steps, so 0.5 s, that have to be still about each one that counts
_LEAST_STILL = 50  # steps
_NOISE_FREE = 0.1  # of the default density; less is a simulator's or a filtered signal's


def noise_levels(fit: Fit, config: Config) -> dict[str, float]:
    """By config key. The IMU's densities are left out where the robot never stands still."""
    encoders = float(np.median([part.segment.encoder_noise for part in fit.parts]))
    # The fit keeps the stillest part of each stance, so its slip is only a lower bound.
    slip = max(_slip_density(fit), config.contacts.slip_noise_density)
    levels = {
        "joints.position_noise": max(encoders, _LEAST_ENCODER_NOISE),
        "contacts.slip_noise_density": slip,
    }
    names = "gyroscope_noise_density", "accelerometer_noise_density"
    for name, density in zip(names, _imu_densities(fit.parts), strict=False):
        if density > _NOISE_FREE * getattr(ImuConfig(), name):
            levels[f"imu.{name}"] = density
    return levels


def _slip_density(fit: Fit) -> float:
    """Of a random walk that moves a foot as far in a stance as the planted feet did."""
    squares = seconds = 0.0
    for part in fit.parts:
        steady = part.weights.planted * steadiness(part.feet, fit.noise)
        planted = (steady > 0.5) & part.counted[:, None]
        # One number for each stance of each foot.
        stances = np.cumsum(~np.pad(planted, ((1, 0), (0, 0))).T).reshape(planted.shape[1], -1)
        stance, moved = stances.T[1:][planted], part.feet.velocity[planted] * STEP
        squares += sum((np.bincount(stance, axis) ** 2).sum() for axis in moved.T) / 3
        seconds += planted.sum() * STEP
    return float(np.sqrt(squares / (seconds + STEP)))


def _imu_densities(parts: Sequence[SegmentFit]) -> list[float]:
    """By Allan's deviation while the robot stands."""
    changes = []
    for part in parts:
        segment = part.segment
        moves = part.walking | (np.abs(segment.rotation).max(axis=1) > _STILL_RATE * STEP)
        still = ~maximum_filter1d(moves, _STILL_MARGIN)[1:-1]
        increments = np.stack([segment.rotation, segment.velocity], axis=1)
        changes.append((increments[2:] - increments[:-2])[still])
    change = np.concatenate(changes)
    if len(change) < _LEAST_STILL:
        return []
    # An increment of a signal that is averaged over one step has a variance of 2/3 N² dt.
    return (MAD_TO_SIGMA * np.median(np.abs(change), axis=(0, 2)) / np.sqrt(4 / 3 * STEP)).tolist()
