"""Short windows of a recording, with every signal on one regular grid.

Arrays are indexed by window, then by time. Within a window the IMU alone gives the motion, but for
a velocity that changes slowly.
"""

from collections.abc import Sequence
from copy import copy
from typing import Literal, NamedTuple

import numpy as np

from inekf_ros.offline.init.excerpts import Column, Label, Recording
from inekf_ros.sim.curves import rotate, unrotate

STEP = 0.02  # s
MOST_OFFSET = 0.1  # s; the filter itself shifts a topic that is further off
_STEPS, _MOST_WINDOWS = 100, 16
_FINE = 10  # steps of the IMU's integration in one of the grid
_LONGEST_GAP = 0.15  # s
_SLOW_DEGREE, _MOST_NOISE = 6, 0.005  # rad
_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)

Kind = Literal["imu", "joints", "contacts"]


class ImuMotion(NamedTuple):
    """Of the IMU, in axes that stand still and fall freely."""

    R: np.ndarray
    p: np.ndarray


class Windows:
    """Where both an IMU and the joints were heard, and the joints moved most."""

    def __init__(self, recording: Recording, imu: str, joints: str) -> None:
        self._excerpts, self._imu = recording.excerpts, imu
        self._imu_paths = recording.candidates[imu].imu
        self._starts = [
            (index, start)
            for index, excerpt in enumerate(self._excerpts)
            if imu in excerpt and joints in excerpt
            for start in _starts([excerpt[topic].times(excerpt[imu]) for topic in (imu, joints)])
        ]
        if len(self) > _MOST_WINDOWS:
            rates = self.sample(imu, self._imu_paths[0], range(3), "imu").std(axis=1).sum(axis=1)
            lively = np.flatnonzero(rates >= min(np.sort(rates)[-_MOST_WINDOWS], rates.max() / 4))
            chosen = lively[np.linspace(0, len(lively) - 1, _MOST_WINDOWS).round().astype(int)]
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
        """Means over each step, ``shift`` seconds on. NaN where an excerpt lacks the value."""
        edges = STEP * (np.arange(_STEPS + 1) - 0.5) + shift
        return np.diff(self._integrals(topic, path, labels, kind, edges), axis=1) / STEP

    def heard(self, topic: str, shift: float) -> np.ndarray:
        """Whether a message came in each step."""
        counts = np.zeros((len(self), _STEPS))
        for row, (index, start) in zip(counts, self._starts, strict=True):
            if topic in (excerpt := self._excerpts[index]):
                times = excerpt[topic].times(excerpt[self._imu]) - start - shift + STEP / 2
                row[:] = np.histogram(times, _STEPS, (0, _STEPS * STEP))[0]
        return counts > 0

    def motion(self, offset: float) -> ImuMotion:
        """At the true time of each step of the joints, whose stamps lack ``offset``."""
        place = (np.clip(offset + MOST_OFFSET, 0, 2 * MOST_OFFSET) / STEP + 0.5) * _FINE
        rows, part = int(place) + _FINE * np.arange(_STEPS), place % 1
        return ImuMotion(*((1 - part) * x[:, rows] + part * x[:, rows + 1] for x in self._motion))

    def negated(self) -> "Windows":
        """As if the accelerometer had the other sign."""
        other = copy(self)
        other.up, other.up_in_imu = -self.up, -self.up_in_imu
        other._motion = [self._motion[0], -self._motion[1]]
        return other

    def _integrate(self) -> None:
        dt, margin = STEP / _FINE, MOST_OFFSET + STEP / 2
        edges = np.arange(-margin, _STEPS * STEP + margin, dt)
        turns, pushes = (
            np.nan_to_num(np.diff(self._integrals(self._imu, path, range(3), "imu", edges), axis=1))
            for path in self._imu_paths
        )
        steps = exp(turns)
        R = np.tile(np.eye(3), (len(self), len(edges), 1, 1))
        for k in range(len(edges) - 1):
            R[:, k + 1] = R[:, k] @ steps[:, k]
        pushes = rotate((R[:, 1:] + R[:, :-1]) / 2, pushes)
        mean = pushes.mean(axis=1, keepdims=True)
        self.up = mean / (np.linalg.norm(mean, axis=2, keepdims=True) + 1e-12)
        self.up_in_imu = unrotate(R, self.up).mean(axis=1)
        self.up_in_imu /= np.linalg.norm(self.up_in_imu, axis=1, keepdims=True) + 1e-12
        v = np.cumsum(np.pad(pushes - mean, ((0, 0), (1, 0), (0, 0))), axis=1)
        p = (np.cumsum(v, axis=1) - v / 2) * dt
        self._motion = [_step_means(R), _step_means(p)]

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
    """A joint that is a polynomial but for white noise becomes that polynomial.

    Or a robot that hardly moves would fit best in whichever contortion passes on the least noise.
    """
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, _STEPS), _SLOW_DEGREE + 1))[0]
    slow = basis @ (basis.T @ positions)
    rest = positions - slow
    is_noise = rest.std(axis=1) < np.minimum(1.2 * np.diff(rest, axis=1).std(axis=1), _MOST_NOISE)
    return np.where(is_noise[:, None], slow, positions)


def hat(vectors: np.ndarray) -> np.ndarray:
    """The matrices that take the cross product with these."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape, 3)


def exp(turns: np.ndarray) -> np.ndarray:
    """Rotation matrices of rotation vectors."""
    K = hat(turns)
    angle = np.linalg.norm(turns, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(angle) * K + np.sinc(angle / 2) ** 2 / 2 * (K @ K)


def _starts(times: list[np.ndarray]) -> list[float]:
    """Of the windows that fit between the gaps of all these streams."""
    first, last = max(t.min() for t in times), min(t.max() for t in times)
    gaps = [(-np.inf, first), (last, np.inf)]
    for t in map(np.sort, times):
        gaps += [(t[i], t[i + 1]) for i in np.flatnonzero(np.diff(t) > _LONGEST_GAP)]
    starts, length, begin = [], _STEPS * STEP, -np.inf
    for end, resumes in sorted(gaps):
        if np.isfinite(begin) and (span := end - begin - 2 * MOST_OFFSET) > length:
            starts += list(
                begin + MOST_OFFSET + np.linspace(0, span - length, round(span / length))
            )
        begin = max(begin, resumes)
    return starts


def integral(times: np.ndarray, column: Column, at: np.ndarray, kind: Kind) -> np.ndarray:
    """An IMU's sample covers the interval before it, a contact's the next; joints move evenly."""
    t, first = np.unique(times[column.rows], return_index=True)
    t = np.r_[min(t[0], at.min()) - 1, t, max(t[-1], at.max()) + 1]
    x = np.pad(column.values[first], 1, "edge")
    begins, ends = x[1:] if kind == "imu" else x[:-1], x[:-1] if kind == "contacts" else x[1:]
    areas = np.r_[0, np.cumsum((begins + ends) / 2 * np.diff(t))]
    i = np.searchsorted(t, at) - 1
    into = at - t[i]
    return areas[i] + into * (begins[i] + (ends[i] - begins[i]) * into / (2 * (t[i + 1] - t[i])))


def _step_means(x: np.ndarray) -> np.ndarray:
    """Over one step about each instant, so that the IMU is smoothed just as the joints are."""
    padded = np.pad(x, [(0, 0), (_FINE // 2, _FINE // 2)] + [(0, 0)] * (x.ndim - 2), "edge")
    areas = np.cumsum(padded, axis=1) - padded / 2
    return (areas[:, _FINE:] - areas[:, :-_FINE]) / _FINE
