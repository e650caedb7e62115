"""Short windows of a recording, with every signal resampled on one regular grid.

Arrays are indexed by window, then by time. Within a window, integrating the IMU gives the motion up
to a slowly varying velocity error.
"""

from collections.abc import Sequence
from copy import copy
from functools import lru_cache, partial
from typing import Literal, NamedTuple

import numpy as np

from inekf_ros.lie.arrays import exp, rotate, unrotate
from inekf_ros.offline.init.excerpts import BagExcerpts, Column, Label

STEP = 0.02  # s, of the grid
MAX_OFFSET = 0.1  # s; the filter itself corrects a larger offset, from the arrival times
_STEPS = 100  # in a window, so 2 s
_MAX_WINDOWS = 16  # bounds the time of a fit
_SUBSTEPS = 10  # of the IMU's integration, in each step of the grid
_MAX_GAP = 0.15  # s; no window spans a longer gap in a topic
_DETRENDED_SHARE = 0.2  # RMS of a random walk less its quadratic trend, over its final deviation
_SMOOTH_DEGREE = 6  # of the polynomial that stands for a joint that hardly moves
_MAX_JOINT_NOISE = 0.005  # rad

Kind = Literal["imu", "joints", "contacts"]


class ImuMotion(NamedTuple):
    """The IMU's attitude and position in a non-rotating, freely falling frame."""

    R: np.ndarray
    p: np.ndarray
    omega: np.ndarray  # rad/s, its angular velocity in that frame


class Windows:
    """The windows in which both topics have data, preferring those with the most rotation."""

    def __init__(self, recording: BagExcerpts, imu: str, joints: str) -> None:
        self._excerpts, self._imu = recording.excerpts, imu
        self._imu_paths = recording.candidates[imu].imu
        self._starts = [
            (index, start)
            for index, excerpt in enumerate(self._excerpts)
            if imu in excerpt and joints in excerpt
            for start in _starts([excerpt[topic].times(excerpt[imu]) for topic in (imu, joints)])
        ]
        if len(self) > _MAX_WINDOWS:
            rates = self.sample(imu, self._imu_paths[0], range(3), "imu").std(axis=1).sum(axis=1)
            active = np.flatnonzero(rates >= min(np.sort(rates)[-_MAX_WINDOWS], rates.max() / 4))
            chosen = active[np.linspace(0, len(active) - 1, _MAX_WINDOWS).round().astype(int)]
            self._starts = [self._starts[i] for i in chosen]
        if self._starts:
            self._integrate()

    def __len__(self) -> int:
        return len(self._starts)

    @property
    def seconds(self) -> float:
        return len(self) * _STEPS * STEP

    def sample(
        self, topic: str, path: str, labels: Sequence[Label], kind: Kind, shift: float = 0.0
    ) -> np.ndarray:
        """The mean over each step, ``shift`` seconds later.

        NaN where an excerpt lacks the value.
        """
        edges = STEP * (np.arange(_STEPS + 1) - 0.5) + shift
        return np.diff(self._integrals(topic, path, labels, kind, edges), axis=1) / STEP

    def has_message(self, topic: str, shift: float) -> np.ndarray:
        """Whether a message of the topic arrived in each step."""
        counts = np.zeros((len(self), _STEPS))
        for row, (index, start) in zip(counts, self._starts, strict=True):
            if topic in (excerpt := self._excerpts[index]):
                times = excerpt[topic].times(excerpt[self._imu]) - start - shift + STEP / 2
                row[:] = np.histogram(times, _STEPS, (0, _STEPS * STEP))[0]
        return counts > 0

    def motion(self, offset: float) -> ImuMotion:
        """The IMU's motion at each joint sample, whose true time is its stamp plus ``offset``."""
        return self._motion(offset)

    def scaled(self, gyroscope: float = 1.0, accelerometer: float = 1.0) -> "Windows":
        """A copy with the IMU's recorded values multiplied by these factors."""
        other = copy(self)
        other._integrate(gyroscope, accelerometer)
        return other

    def specific_forces(self) -> np.ndarray:
        """The accelerometer's recorded values in m/s², by window, time and axis."""
        return np.nan_to_num(self.sample(self._imu, self._imu_paths[1], range(3), "imu"))

    def aliasing(self) -> float:
        """The typical error in m/s of a window's integrated accelerometer, from undersampling.

        What differs between neighbouring samples is taken as white noise, which sums to a random
        walk. It is large only where impacts are sampled slowly, without a low-pass filter.
        """
        errors = []
        for index, start in self._starts:
            series = self._excerpts[index][self._imu]
            is_inside = np.abs(series.times(series) - start - _STEPS * STEP / 2) < _STEPS * STEP / 2
            axes = (c.values[is_inside[c.rows]] for c in series.fields[self._imu_paths[1]].values())
            variance_sum = sum(np.sum(np.diff(values, 2) ** 2) / 6 for values in axes)
            errors.append(np.sqrt(variance_sum) * _STEPS * STEP / max(is_inside.sum(), 1))
        return _DETRENDED_SHARE * float(np.mean(errors))

    def _integrate(self, gyroscope_scale: float = 1.0, accelerometer_scale: float = 1.0) -> None:
        dt, margin = STEP / _SUBSTEPS, MAX_OFFSET + STEP / 2
        edges = np.arange(-margin, _STEPS * STEP + margin, dt)
        delta_angles, delta_velocities = (
            np.nan_to_num(np.diff(self._integrals(self._imu, path, range(3), "imu", edges), axis=1))
            for path in self._imu_paths
        )
        steps = exp(gyroscope_scale * delta_angles)
        R = np.tile(np.eye(3), (len(self), len(edges), 1, 1))
        for k in range(len(edges) - 1):
            R[:, k + 1] = R[:, k] @ steps[:, k]
        delta_velocities = rotate(
            (R[:, 1:] + R[:, :-1]) / 2, accelerometer_scale * delta_velocities
        )
        mean = delta_velocities.mean(axis=1, keepdims=True)
        self.up = mean / (np.linalg.norm(mean, axis=2, keepdims=True) + 1e-12)
        self.up_in_imu = unrotate(R, self.up).mean(axis=1)
        self.up_in_imu /= np.linalg.norm(self.up_in_imu, axis=1, keepdims=True) + 1e-12
        v = np.cumsum(np.pad(delta_velocities - mean, ((0, 0), (1, 0), (0, 0))), axis=1)
        self.velocity_spread = float(np.linalg.norm(v.std(axis=1), axis=1).mean())  # m/s
        p = (np.cumsum(v, axis=1) - v / 2) * dt
        self._motion = lru_cache(8)(partial(_motion_at, _step_means(R), _step_means(p)))

    def _integrals(
        self, topic: str, path: str, labels: Sequence[Label], kind: Kind, edges: np.ndarray
    ) -> np.ndarray:
        integrals = np.full((len(self), len(edges), len(labels)), np.nan)
        indices, starts = np.array(self._starts).reshape(-1, 2).T
        for index, excerpt in enumerate(self._excerpts):
            if topic not in excerpt or index not in indices:
                continue
            times, columns = excerpt[topic].times(excerpt[self._imu]), excerpt[topic].fields[path]
            at = starts[indices == index, None] + edges
            for k, label in enumerate(labels):
                if label in columns:
                    integrals[indices == index, :, k] = integral(times, columns[label], at, kind)
        return integrals


def denoised(positions: np.ndarray) -> np.ndarray:
    """Replace each joint that is a polynomial plus white noise by that polynomial.

    Otherwise, on a robot that hardly moves, the best fit would be whichever wrong hypothesis
    propagates the least encoder noise to the feet.
    """
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _STEPS), _SMOOTH_DEGREE + 1))[0]
    slow = basis @ (basis.T @ positions)
    rest = positions - slow
    is_noise = rest.std(axis=1) < np.minimum(
        1.2 * np.diff(rest, axis=1).std(axis=1), _MAX_JOINT_NOISE
    )
    return np.where(is_noise[:, None], slow, positions)


def _starts(times: list[np.ndarray]) -> list[float]:
    """The start times of the windows that fit between the gaps of all these streams."""
    first, last = max(t.min() for t in times), min(t.max() for t in times)
    gaps = [(-np.inf, first), (last, np.inf)]
    for t in map(np.sort, times):
        gaps += [(t[i], t[i + 1]) for i in np.flatnonzero(np.diff(t) > _MAX_GAP)]
    starts, length, begin = [], _STEPS * STEP, -np.inf
    for end, resumes in sorted(gaps):
        if np.isfinite(begin) and (span := end - begin - 2 * MAX_OFFSET) > length:
            starts += list(begin + MAX_OFFSET + np.linspace(0, span - length, round(span / length)))
        begin = max(begin, resumes)
    return starts


def integral(times: np.ndarray, column: Column, at: np.ndarray, kind: Kind) -> np.ndarray:
    """The integral of a column up to the times ``at``.

    An IMU sample holds over the interval before it, and a contact sample over the interval after
    it. Joint positions are interpolated linearly.
    """
    t, first = np.unique(times[column.rows], return_index=True)
    t = np.r_[min(t[0], at.min()) - 1, t, max(t[-1], at.max()) + 1]
    x = np.pad(column.values[first], 1, "edge")
    begins, ends = x[1:] if kind == "imu" else x[:-1], x[:-1] if kind == "contacts" else x[1:]
    areas = np.r_[0, np.cumsum((begins + ends) / 2 * np.diff(t))]
    i = np.searchsorted(t, at) - 1
    into = at - t[i]
    return areas[i] + into * (begins[i] + (ends[i] - begins[i]) * into / (2 * (t[i + 1] - t[i])))


def _motion_at(fine_R: np.ndarray, fine_p: np.ndarray, offset: float) -> ImuMotion:
    place = (np.clip(offset + MAX_OFFSET, 0, 2 * MAX_OFFSET) / STEP + 0.5) * _SUBSTEPS
    rows, part = int(place) + _SUBSTEPS * np.arange(_STEPS), place % 1
    R, p = ((1 - part) * x[:, rows] + part * x[:, rows + 1] for x in (fine_R, fine_p))
    omega_hat = np.gradient(R, STEP, axis=1) @ R.swapaxes(-1, -2)
    omega = (omega_hat[..., [2, 0, 1], [1, 2, 0]] - omega_hat[..., [1, 2, 0], [2, 0, 1]]) / 2
    return ImuMotion(R, p, omega)


def _step_means(x: np.ndarray) -> np.ndarray:
    """The mean over one grid step around each instant, to smooth the IMU as the joints are."""
    padded = np.pad(x, [(0, 0), (_SUBSTEPS // 2, _SUBSTEPS // 2)] + [(0, 0)] * (x.ndim - 2), "edge")
    areas = np.cumsum(padded, axis=1) - padded / 2
    return (areas[:, _SUBSTEPS:] - areas[:, :-_SUBSTEPS]) / _SUBSTEPS
