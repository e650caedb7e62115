"""Measure the IMU's noise densities while the robot stands still."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.config.loading import key_table
from inekf_ros.offline.init.draft import Confidence, ConfigDraft, significant
from inekf_ros.offline.init.excerpts import BagExcerpts, Excerpt
from inekf_ros.offline.init.windows import Kind, integral

_BLOCK = 0.5  # s; each block is either still or not
_MEANS_PER_BLOCK = 25  # so the Allan deviation is taken at 20 ms

# A block is still if its 0.1 s means have standard deviations below these.
_MAX_RATE_VARIATION = 0.01  # rad/s
_MAX_FORCE_VARIATION = 0.2  # m/s²
_MAX_JOINT_VARIATION = 0.002  # rad
_MAX_BIAS = 0.05  # rad/s; a larger mean rate is a steady rotation

_KEYS = ("imu.gyroscope_noise_density", "imu.accelerometer_noise_density")
_MIN_NOISE = 0.1  # fraction of the default; less means a noise-free simulator or a filtered signal


def measure_noise(draft: ConfigDraft, recording: BagExcerpts, imu: str, joints: str | None) -> None:
    blocks = [
        block
        for excerpt in recording.excerpts
        for block in _still_blocks(recording, excerpt, imu, joints)
    ]
    seconds = len(blocks) * _BLOCK
    for sensor, key in enumerate(_KEYS):
        if not blocks:
            reason = (
                "the robot never stands still. Keep the default, or give the data sheet's value"
            )
            draft.put(key, None, "unsure", reason)
            continue
        # The Allan deviation, which slow swaying does not affect.
        variances = np.mean(np.diff(np.array(blocks)[:, sensor], axis=1) ** 2, axis=(1, 2)) / 2
        density = np.sqrt(np.median(variances) * _BLOCK / _MEANS_PER_BLOCK)
        if density < _MIN_NOISE * key_table()[key].default:
            draft.put(key, None, "likely", "the IMU has almost no noise, so the default is kept")
        else:
            confidence: Confidence = "sure" if seconds >= 2 else "likely"
            draft.put(
                key, significant(density), confidence, f"measured in {seconds:g} s of standing"
            )


def _still_blocks(
    recording: BagExcerpts, excerpt: Excerpt, imu: str, joints: str | None
) -> Iterator[np.ndarray]:
    """Yields the angular rates and specific forces of each still block, by time and axis."""
    if imu not in excerpt:
        return
    times = np.sort(excerpt[imu].times(excerpt[imu]))
    starts = np.unique(times // _BLOCK)[:, None] * _BLOCK + times[0] % _BLOCK
    edges = starts + np.linspace(0, _BLOCK, _MEANS_PER_BLOCK + 1)
    counts = np.diff(np.searchsorted(times, edges[:, ::5]))
    edges = edges[counts.min(axis=1) > max(np.median(counts) / 2, 4)]

    def means(topic: str, path: str, kind: Kind) -> np.ndarray:
        series = excerpt[topic]
        topic_times, columns = series.times(excerpt[imu]), series.fields[path].values()
        areas = np.stack([integral(topic_times, column, edges, kind) for column in columns], axis=2)
        return np.diff(areas, axis=1) * _MEANS_PER_BLOCK / _BLOCK

    paths = recording.candidates[imu].imu
    if not len(edges) or any(len(excerpt[imu].fields[path]) != 3 for path in paths):
        return
    rates, forces = (means(imu, path, "imu") for path in paths)
    still = (_variation(rates) < _MAX_RATE_VARIATION) & (_variation(forces) < _MAX_FORCE_VARIATION)
    still &= np.abs(rates.mean(axis=1)).max(axis=1) < _MAX_BIAS
    if joints in excerpt and excerpt[joints].fields[path := recording.candidates[joints].joints[0]]:
        still &= _variation(means(joints, path, "joints")) < _MAX_JOINT_VARIATION
    yield from np.stack([rates, forces], axis=1)[still]


def _variation(means: np.ndarray) -> np.ndarray:
    """For each block, the standard deviation of its 0.1 s means, on the worst axis."""
    return means.reshape(len(means), 5, -1, means.shape[2]).mean(axis=2).std(axis=1).max(axis=1)
