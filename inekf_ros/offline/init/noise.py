"""Measure the IMU's noise densities while the robot stands still."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from inekf_ros.config.loading import key_table
from inekf_ros.offline.init.draft import Confidence, ConfigDraft, significant
from inekf_ros.offline.init.excerpts import BagExcerpts, Excerpt
from inekf_ros.offline.init.windows import Kind, integral

_ALLAN_TIME = 0.02  # s; rounded to a whole number of samples, and at least one
_PART = 0.1  # s; likewise rounded, to at least two of those times
_PARTS_PER_BLOCK = 5  # each block is either still or not
_MAX_STRETCH = 2.0  # a part that lasts this many times too long has a gap

# A block is still if the means of its parts have standard deviations below these.
_MAX_RATE_VARIATION = 0.01  # rad/s
_MAX_FORCE_VARIATION = 0.2  # m/s²
_MAX_JOINT_VARIATION = 0.002  # rad
_MAX_BIAS = 0.05  # rad/s; a larger mean rate is a steady rotation

_KEYS = ("imu.gyroscope_noise_density", "imu.accelerometer_noise_density")
_MIN_NOISE = 0.1  # fraction of the default; less means a noise-free simulator or a filtered signal


def measure_noise(draft: ConfigDraft, recording: BagExcerpts, imu: str, joints: str | None) -> None:
    rate = max(recording.rate(imu), 1.0)
    samples = max(round(_ALLAN_TIME * rate), 1)
    allan_time = samples / rate
    per_part = max(round(_PART / allan_time), 2)
    blocks = [
        block
        for excerpt in recording.excerpts
        for block in _still_blocks(recording, excerpt, imu, joints, samples, per_part)
    ]
    seconds = round(len(blocks) * _PARTS_PER_BLOCK * per_part * allan_time, 1)
    for sensor, key in enumerate(_KEYS):
        if not blocks:
            reason = (
                "the robot never stands still. Keep the default, or give the data sheet's value"
            )
            draft.put(key, None, "unsure", reason)
            continue
        # The Allan deviation, which slow swaying does not affect.
        variances = np.mean(np.diff(np.array(blocks)[:, sensor], axis=1) ** 2, axis=(1, 2)) / 2
        density = np.sqrt(np.median(variances) * allan_time)
        if density < _MIN_NOISE * key_table()[key].default:
            draft.put(key, None, "likely", "the IMU has almost no noise, so the default is kept")
        else:
            confidence: Confidence = "sure" if seconds >= 2 else "likely"
            draft.put(
                key, significant(density), confidence, f"measured in {seconds:g} s of standing"
            )


def _still_blocks(
    recording: BagExcerpts,
    excerpt: Excerpt,
    imu: str,
    joints: str | None,
    samples: int,
    per_part: int,
) -> Iterator[np.ndarray]:
    """Yields the angular rates and specific forces of each still block, by time and axis.

    Each value is the mean of that many ``samples``, and a part has ``per_part`` values.
    """
    if imu not in excerpt:
        return
    times, size = (
        np.unique(excerpt[imu].times(excerpt[imu]))[::samples],
        _PARTS_PER_BLOCK * per_part,
    )
    if len(times) <= size:
        return
    edges = sliding_window_view(times, size + 1)[::size]
    parts = np.diff(edges[:, ::per_part])
    edges = edges[parts.max(axis=1) < _MAX_STRETCH * np.median(parts)]

    def means(topic: str, path: str, kind: Kind) -> np.ndarray:
        series = excerpt[topic]
        topic_times, columns = series.times(excerpt[imu]), series.fields[path].values()
        areas = np.stack([integral(topic_times, column, edges, kind) for column in columns], axis=2)
        return np.diff(areas, axis=1) / np.diff(edges)[..., None]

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
    """For each block, the standard deviation of its parts' means, on the worst axis."""
    parts = means.reshape(len(means), _PARTS_PER_BLOCK, -1, means.shape[2])
    return parts.mean(axis=2).std(axis=1).max(axis=1)
