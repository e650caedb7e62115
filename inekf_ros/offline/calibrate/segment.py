"""A stretch of a recording without gaps, on a regular grid, with the IMU preintegrated.

Every signal is first averaged over one step, so that the IMU and the joints pass the same
low-pass filter. A grid of K + 1 instants has K steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import Config
from inekf_ros.offline.calibrate.geometry import apply, exp
from inekf_ros.offline.calibrate.recording import Recording, Samples

STEP = 0.02  # s; a running robot's stance still has several, and every usual rate reaches it
SUBSTEPS = 5  # of the preintegration, and of the signals that a time offset shifts
MAD_TO_SIGMA = 1.4826  # a Gaussian's standard deviation over its median absolute value
_LONGEST_GAP = 0.1  # s; a longer one in the IMU or a joint ends a segment
_MARGIN = 0.06  # s at each end, into which a time offset may shift the joints
_PADDING = round(_MARGIN / STEP) * SUBSTEPS  # the margin in substeps
_SHORTEST = 1.0  # s
_ABSURD = 1e5  # no sensor reads this, in any unit that a driver uses
# The part of an IMU's sample-to-sample variance that does not cancel when it is integrated.
_ALIASED = 0.1
_BLOCK = 12  # readings, few enough to fit in a stance
_WHITE_QUARTILE = 6.1  # the lower quartile of such blocks' RMS, for white noise of variance 1


@dataclass(frozen=True, eq=False)
class Signal:
    """Means over one step, at every substep from one margin before the grid to one after it."""

    values: np.ndarray

    def at(self, delay: float = 0.0) -> np.ndarray:
        """At the instants of the grid, if the signal is delayed by so many seconds."""
        place = np.arange(_PADDING, len(self.values) - _PADDING, SUBSTEPS) - delay / STEP * SUBSTEPS
        place = place.clip(0, len(self.values) - 1)
        before = np.minimum(place.astype(int), len(self.values) - 2)
        part = (place - before)[:, None]
        return (1 - part) * self.values[before] + part * self.values[before + 1]

    def part(self, first: int, end: int) -> "Signal":
        return Signal(self.values[first * SUBSTEPS : end * SUBSTEPS + 2 * _PADDING + 1])

    def rate(self, delay: float = 0.0) -> np.ndarray:
        half = STEP / SUBSTEPS / 2
        return (self.at(delay - half) - self.at(delay + half)) / (2 * half)


@dataclass(frozen=True, eq=False)
class WalkSegment:
    """The config's scales and time offsets have been applied."""

    start_ns: int
    # By step, in the IMU's frame at its start, without gravity or biases.
    rotation: np.ndarray  # a rotation vector
    velocity: np.ndarray
    position: np.ndarray
    imu_variance: np.ndarray  # [step, rotation or velocity]
    encoder_noise: float  # rad, the standard deviation of one reading
    joints: Signal
    efforts: Signal  # zero for a joint that reports none
    contacts: Signal | None

    @property
    def steps(self) -> int:
        return len(self.rotation)

    @property
    def stamp_ns(self) -> np.ndarray:
        return self.start_ns + round(STEP * 1e9) * np.arange(self.steps + 1)

    def part(self, first: int, end: int) -> "WalkSegment":
        """The steps from ``first`` up to ``end``."""
        by_step = self.rotation, self.velocity, self.position, self.imu_variance
        rotation, velocity, position, variance = (array[first:end] for array in by_step)
        signals = self.joints.part(first, end), self.efforts.part(first, end)
        contacts = self.contacts and self.contacts.part(first, end)
        start_ns = int(self.stamp_ns[first])
        return WalkSegment(
            start_ns, rotation, velocity, position, variance, self.encoder_noise, *signals, contacts
        )


def cut_segments(recording: Recording, config: Config) -> Iterator[WalkSegment]:
    imu = _usable_imu(recording, config)
    if len(imu.stamp_ns) < 3:
        return
    origin_ns = int(imu.stamp_ns[0])
    imu_t = (imu.stamp_ns - origin_ns) * 1e-9
    joints, efforts = (
        _columns(samples, origin_ns, config.joints.time_offset)
        for samples in (recording.positions, recording.efforts)
    )
    joints = [(t, np.unwrap(q)) for t, q in joints]  # a wheel's angle may wrap
    contacts = _columns(recording.contacts, origin_ns, config.contacts.time_offset)
    vibration = _vibration(imu_t, imu.values)
    encoder_noise = float(np.median([_white_noise(values) for _, values in joints]))
    floor = np.square([config.imu.gyroscope_noise_density, config.imu.accelerometer_noise_density])
    for start, steps in _spans([imu_t, *(t for t, _ in joints)]):
        substeps = steps * SUBSTEPS
        fine = start + STEP / SUBSTEPS * np.arange(substeps + 1)
        wide = start + STEP / SUBSTEPS * np.arange(-_PADDING, substeps + _PADDING + 1)
        integrals = _means([(imu_t, x) for x in _integral(imu_t, imu.values).T], fine, "linear")
        noise = _means([(imu_t, x) for x in vibration.T], fine[::SUBSTEPS][1:] - STEP / 2, "linear")
        has_contacts = all(len(t) for t, _ in contacts)
        yield WalkSegment(
            origin_ns + round(start * 1e9),
            *_preintegrate(np.diff(integrals, axis=0).reshape(steps, SUBSTEPS, 6)),
            (floor + noise.clip(0)) * STEP,
            encoder_noise,
            Signal(_means(joints, wide, "linear")),
            Signal(_means(efforts, wide, "linear")),
            Signal(_means(contacts, wide, "held")) if has_contacts else None,
        )


def _usable_imu(recording: Recording, config: Config) -> Samples:
    """Scaled and in order, without the zeros of a driver that is starting."""
    stamp_ns, values = recording.imu
    usable = (np.abs(values) < _ABSURD).all(axis=1) & values.any(axis=1)
    stamp_ns, first = np.unique(stamp_ns[usable], return_index=True)
    scale = np.r_[config.imu.gyroscope_scale, config.imu.accelerometer_scale]
    return Samples(stamp_ns, values[usable][first] * scale)


def _columns(
    samples: Samples, origin_ns: int, offset: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times (s) and the values of each column, in order, where it has a value."""
    series = []
    for values in samples.values.T:
        usable = np.abs(values) < _ABSURD
        stamp_ns, first = np.unique(samples.stamp_ns[usable], return_index=True)
        series.append(((stamp_ns - origin_ns) * 1e-9 + offset, values[usable][first]))
    return series


def _spans(times: list[np.ndarray]) -> Iterator[tuple[float, int]]:
    """The start and the number of steps of each stretch in which all these streams arrive."""
    if not all(map(len, times)):
        return
    gaps = [(-np.inf, max(t[0] for t in times)), (min(t[-1] for t in times), np.inf)]
    gaps += [(t[i], t[i + 1]) for t in times for i in np.flatnonzero(np.diff(t) > _LONGEST_GAP)]
    start = -np.inf
    for (_, resumes), (stops, _) in pairwise(sorted(gaps)):
        start = max(start, resumes)
        if (length := stops - start - 2 * _MARGIN) >= _SHORTEST:
            yield start + _MARGIN, int(length / STEP)


def _integral(t: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """An IMU's sample covers the interval that ends at its stamp."""
    return np.cumsum(readings * np.diff(t, prepend=t[0])[:, None], axis=0)


def _means(
    series: list[tuple[np.ndarray, np.ndarray]], at: np.ndarray, kind: Literal["linear", "held"]
) -> np.ndarray:
    """[time, series]: the mean over one step about each time. Zero for an empty series."""
    means = np.zeros((len(at), len(series)))
    edges = at + STEP / 2 * np.array([[-1], [1]])
    for mean, (t, x) in zip(means.T, series, strict=True):
        if len(t):
            t, x = np.r_[min(t[0], at[0]) - 1, t, max(t[-1], at[-1]) + 1], np.pad(x, 1, "edge")
            change = np.diff(x) * (kind == "linear")
            areas = np.r_[0, np.cumsum((x[:-1] + change / 2) * np.diff(t))]
            i = np.searchsorted(t, edges) - 1
            into = edges - t[i]
            area = areas[i] + into * (x[i] + change[i] * into / (2 * (t[i + 1] - t[i])))
            mean[:] = (area[1] - area[0]) / STEP
    return means


def _vibration(t: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """[sample, sensor]: the squared noise density of what changes too fast to be sampled."""
    variances = np.pad(np.diff(readings, 2, axis=0) ** 2 / 6, ((1, 1), (0, 0)), "edge")
    variances = uniform_filter1d(variances.reshape(-1, 2, 3).mean(axis=2), 3, axis=0)
    return _ALIASED * variances * np.median(np.diff(t))


def _white_noise(readings: np.ndarray) -> float:
    """From fourth differences, in which smooth motion cancels, in the quieter blocks of them."""
    differences = np.diff(readings[np.diff(readings, prepend=np.nan) != 0], 4)  # without repeats
    blocks = differences[: len(differences) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    if not len(blocks):
        return 0.0
    return float(np.percentile(np.sqrt((blocks**2).mean(axis=1)), 25)) / _WHITE_QUARTILE


def _preintegrate(increments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the angle and velocity increments of each [step, substep], by the midpoint rule."""
    R = np.tile(np.eye(3), (len(increments), 1, 1))
    velocity, position = np.zeros((2, len(increments), 3))
    for increment in increments.swapaxes(0, 1):
        half = exp(increment[:, :3] / 2)
        gain = apply(R @ half, increment[:, 3:])
        position = position + (velocity + gain / 2) * STEP / SUBSTEPS
        velocity, R = velocity + gain, R @ half @ half
    return Rotation.from_matrix(R).as_rotvec(), velocity, position
