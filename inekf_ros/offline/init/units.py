"""Detect an IMU driver that publishes g or degrees per second, and convert its readings."""

import math

import numpy as np

from inekf_ros.offline.init.draft import ConfigDraft
from inekf_ros.offline.init.excerpts import BagExcerpts
from inekf_ros.offline.init.windows import Windows

SCALE_KEYS = "imu.gyroscope_scale", "imu.accelerometer_scale"
_DEGREE = round(math.pi / 180, 8)  # rad
_STANDARD_GRAVITY = 9.80665  # m/s² per g
_GRAVITY_IN_G = 0.7, 1.3  # range of the median reading; vibration and scale errors widen it

# The mean magnitude of the rates decides the unit, except between these two.
_MIN_MEAN_DEGREES = 1.0  # deg/s; a robot that rotates less does not show its unit
_MAX_MEAN_RADIANS = 5.0  # rad/s; no robot keeps rotating faster
# Rates that are 57 times too large rotate gravity into the horizontal, where it integrates to a
# large velocity.
_MAX_VELOCITY_SPREAD = 0.5  # m/s within a window; more than running or a gyroscope's bias gives
_MIN_IMPROVEMENT = 2.0  # factor by which reading the rates as degrees must reduce that velocity

Scales = dict[str, float]  # by config key


def in_si_units(
    draft: ConfigDraft, recording: BagExcerpts
) -> tuple[BagExcerpts, dict[str, Scales]]:
    """The recording with every IMU in rad/s and m/s², and the scales detected for each topic.

    A scale that the user has given is applied first, and is never replaced.
    """
    gyroscope_key, accelerometer_key = SCALE_KEYS
    detected: dict[str, Scales] = {}
    for topic, candidate in recording.candidates.items():
        scales = detected[topic] = {}
        if not candidate.imu:
            continue
        paths = dict(zip(SCALE_KEYS, candidate.imu, strict=True))
        for key, path in paths.items():
            recording = recording.scaled(topic, path, draft.get(key))
        for key, scale, is_needed in (
            (accelerometer_key, _STANDARD_GRAVITY, _is_in_g),
            (gyroscope_key, _DEGREE, _is_in_degrees),
        ):
            if not draft.is_given(key) and is_needed(recording, topic):
                recording, scales[key] = recording.scaled(topic, paths[key], [scale] * 3), scale
    return recording, detected


def record_units(draft: ConfigDraft, scales: Scales) -> None:
    reasons = (
        "the rates are too large for rad/s, so the unit is deg/s",
        "gravity reads about 1, so the unit is g",
    )
    for key, reason in zip(SCALE_KEYS, reasons, strict=True):
        if key in scales:
            draft.put(key, (scales[key],) * 3, "likely", reason, corrects=True)


def measured_gravity(recording: BagExcerpts, topic: str) -> float:
    """The length of the accelerometer's typical reading."""
    path = recording.candidates[topic].imu[1]
    axes = [np.abs(recording.values(topic, path, [axis])) for axis in range(3)]
    return float(np.linalg.norm([np.median(axis) for axis in axes if len(axis)]))


def _is_in_g(recording: BagExcerpts, topic: str) -> bool:
    return _GRAVITY_IN_G[0] < measured_gravity(recording, topic) < _GRAVITY_IN_G[1]


def _is_in_degrees(recording: BagExcerpts, topic: str) -> bool:
    if not (windows := Windows(recording, topic, topic)):
        return False
    rates = windows.sample(topic, recording.candidates[topic].imu[0], range(3), "imu")
    mean_rate = np.linalg.norm(rates, axis=2).mean()
    if not _MIN_MEAN_DEGREES < mean_rate < _MAX_MEAN_RADIANS:
        return bool(mean_rate >= _MAX_MEAN_RADIANS)
    as_degrees = windows.scaled(gyroscope=_DEGREE).velocity_spread
    return windows.velocity_spread > max(_MAX_VELOCITY_SPREAD, _MIN_IMPROVEMENT * as_degrees)
