"""The IMU's white noise, from where the robot stands still."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.config.loading import key_table
from inekf_ros.offline.init.excerpts import Excerpt, Recording
from inekf_ros.offline.init.sheet import Sheet, Sureness, significant
from inekf_ros.offline.init.windows import Kind, integral

_BLOCK, _MEANS = 0.5, 25  # s, and the means that it is cut into
_STEADY_RATE, _LARGEST_BIAS = 0.01, 0.05  # rad/s
_STEADY_FORCE, _STEADY_JOINT = 0.2, 0.002  # m/s², rad
_KEYS = ("imu.gyroscope_noise_density", "imu.accelerometer_noise_density")
_QUIETEST = 0.1  # of the default: less is a simulator without noise, or a filtered signal


def guess_noise(sheet: Sheet, recording: Recording, imu: str, joints: str | None) -> None:
    blocks = [
        block for excerpt in recording.excerpts for block in _still(recording, excerpt, imu, joints)
    ]
    seconds = len(blocks) * _BLOCK
    for sensor, key in enumerate(_KEYS):
        if not blocks:
            reason = "the robot never stands still. Keep the default, or give the data sheet's"
            sheet.put(key, None, "unsure", reason)
            continue
        # Allan's deviation, which a slow sway does not enter.
        variances = np.mean(np.diff(np.array(blocks)[:, sensor], axis=1) ** 2, axis=(1, 2)) / 2
        density = np.sqrt(np.median(variances) * _BLOCK / _MEANS)
        if density < _QUIETEST * key_table()[key].default:
            sheet.put(key, None, "likely", "the IMU shows next to no noise, so the default stays")
        else:
            sureness: Sureness = "sure" if seconds >= 2 else "likely"
            sheet.put(key, significant(density), sureness, f"in {seconds:g} s of standing")


def _still(
    recording: Recording, excerpt: Excerpt, imu: str, joints: str | None
) -> Iterator[np.ndarray]:
    """Rates and forces, by time and axis."""
    if imu not in excerpt:
        return
    times = np.sort(excerpt[imu].times(excerpt[imu]))
    starts = np.unique(times // _BLOCK)[:, None] * _BLOCK + times[0] % _BLOCK
    edges = starts + np.linspace(0, _BLOCK, _MEANS + 1)
    counts = np.diff(np.searchsorted(times, edges[:, ::5]))
    edges = edges[counts.min(axis=1) > max(np.median(counts) / 2, 4)]

    def means(topic: str, path: str, kind: Kind) -> np.ndarray:
        series = excerpt[topic]
        its_times, columns = series.times(excerpt[imu]), series.fields[path].values()
        areas = np.stack([integral(its_times, column, edges, kind) for column in columns], axis=2)
        return np.diff(areas, axis=1) * _MEANS / _BLOCK

    paths = recording.candidates[imu].imu
    if not len(edges) or any(len(excerpt[imu].fields[path]) != 3 for path in paths):
        return
    rates, forces = (means(imu, path, "imu") for path in paths)
    still = (_wander(rates) < _STEADY_RATE) & (_wander(forces) < _STEADY_FORCE)
    still &= np.abs(rates.mean(axis=1)).max(axis=1) < _LARGEST_BIAS
    if joints in excerpt and excerpt[joints].fields[path := recording.candidates[joints].joints[0]]:
        still &= _wander(means(joints, path, "joints")) < _STEADY_JOINT
    yield from np.stack([rates, forces], axis=1)[still]


def _wander(means: np.ndarray) -> np.ndarray:
    """By block: how far the means over tenths of a second differ, on the worst axis."""
    return means.reshape(len(means), 5, -1, means.shape[2]).mean(axis=2).std(axis=1).max(axis=1)
