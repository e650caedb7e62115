"""Receives the aiding measurements, counts them, and reports their findings."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.sensor import AidingSensor
from inekf_ros.aiding.sensor_set import SensorSet
from inekf_ros.core.dense import compile_kernels
from inekf_ros.estimator.aided.timeline import MAX_LATENCY_NS, Timeline
from inekf_ros.estimator.aided.updates import AidingMeasurement, AidingUpdater
from inekf_ros.estimator.memory import Memory

_MIN_MESSAGES_FOR_FINDING = 20  # while running; a driver's first few messages are often invalid
_MAX_UNUSABLE_FRACTION = 0.5  # of the messages; with more, the sensor mostly does not work
_MAX_LATE_FRACTION = 0.2  # of the messages; with more, the latency is not just occasional
_INTERVAL_PHASE = 0.25  # intervals; keeps their edges off round timestamps, which jitter

_GATE_COUNTS = "used", "rejected", "recoveries"


class Aiding:
    """The estimator's interface to aiding. It is imported only if a config has an aiding sensor."""

    def __init__(self, memory: Memory, process: Callable[[int], int], sensors: SensorSet) -> None:
        self._memory, self._sensors = memory, sensors
        self.timeline = Timeline(memory, process, AidingUpdater(memory, sensors))
        compile_kernels(memory.state)
        self.names = tuple(sensors.by_name)
        self._counts = {name: Counter[str]() for name in self.names}
        self._last_interval: dict[str, int] = {}  # in which each sensor had a measurement

    def add(self, name: str, stamp_ns: int, arguments: tuple[Any, ...]) -> None:
        """Throttle a sensor to its highest useful rate, validate the message, and queue it."""
        sensor, counts = self._sensors.by_name[name], self._counts[name]
        counts["samples"] += 1
        interval = round(stamp_ns / (sensor.interval * 1e9) + _INTERVAL_PHASE)
        if interval == self._last_interval.get(name):
            return
        reading = sensor.receive(stamp_ns, arguments)
        if reading is None:
            counts["unusable"] += 1
        elif not sensor.is_needed(stamp_ns, reading):
            return
        elif self.timeline.add(AidingMeasurement(stamp_ns, sensor, reading)):
            counts["queued"] += 1
            self._last_interval[name] = interval
        else:
            counts["late"] += 1

    def set_camera_info(self, is_right: bool, *info: Any) -> None:
        assert self._sensors.camera
        self._sensors.camera.front_end.set_camera_info(is_right, *info)

    def landmarks(self) -> dict[int, np.ndarray]:
        """In the map, or else in odom. If a track and a tag have the same id, it is the tag's."""
        ids, points = self.landmarks_in_odom()
        R, origin = self._sensors.map_in_odom(self._memory.state) or (np.eye(3), np.zeros(3))
        return dict(sorted(dict(zip(ids, (points - origin) @ R, strict=True)).items()))

    def landmarks_in_odom(self) -> tuple[list[int], np.ndarray]:
        all_ids, all_points = [], [np.zeros((0, 3))]
        for sensor in reversed(self._sensors.landmark_sensors):
            ids, points = sensor.map.in_odom(self._memory.state)
            all_ids += ids
            all_points.append(points)
        return all_ids, np.concatenate(all_points)

    def figures(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        for name, sensor in self._sensors.by_name.items():
            for count in ("samples", "unusable", "late"):
                figures[f"{name}_{count}"] = self._counts[name][count]
            for count in _GATE_COUNTS:
                figures[f"{name}_{count}"] = getattr(sensor.gate, count)
            figures |= sensor.figures()
        if stereo := self._sensors.stereo:
            figures |= {f"stereo_{count}": getattr(stereo.gate, count) for count in _GATE_COUNTS}
        return figures

    def faults(self, finished: bool) -> Iterator[tuple[str, str]]:
        for name, sensor in self._sensors.by_name.items():
            counts, topic = self._counts[name], f"{name}.{sensor.topic_key}"
            total: float = counts["queued"] + counts["unusable"] + counts["late"]
            if not finished:
                total = max(total, _MIN_MESSAGES_FOR_FINDING / _MAX_UNUSABLE_FRACTION)
            yield from sensor.faults()
            if sensor.unusable_reason and counts["unusable"] > _MAX_UNUSABLE_FRACTION * total:
                yield (
                    "aiding-unusable",
                    f"{topic} mostly {sensor.unusable_reason}. Such messages are counted and "
                    "ignored. Check the sensor and its driver.",
                )
            if counts["late"] > _MAX_LATE_FRACTION * total:
                yield (
                    "aiding-late",
                    f"{topic} arrives more than {MAX_LATENCY_NS / 1e9:g} s after the IMU, or is "
                    "stamped far ahead of it, so it is dropped. Reduce its latency, or fix its "
                    "timestamps.",
                )
            yield from _rejection_findings(sensor, topic)
        if self._sensors.stereo:
            yield from _rejection_findings(self._sensors.stereo, "camera.features_topic")


def _rejection_findings(sensor: AidingSensor, topic: str) -> Iterator[tuple[str, str]]:
    gate = sensor.gate
    if gate.rejected > max(gate.used, _MIN_MESSAGES_FOR_FINDING):
        yield (
            "aiding-rejected",
            f"Most measurements on {topic} disagree with the estimate, and are rejected as "
            f"outliers. {sensor.remedy}",
        )
    elif gate.has_refused_recovery and not gate.recoveries and sensor.observes_motion:
        yield (
            "aiding-rejected",
            f"{topic} contradicted the other measurements for a long time, and was rejected. "
            f"Check that it is not frozen, and that the ground does not move. {sensor.remedy}",
        )
    elif gate.recoveries:
        yield (
            "aiding-rejected",
            f"{topic} was rejected for so long that the filter was assumed to be wrong, and was "
            f"reset to agree with it. If that recurs: {sensor.remedy}",
        )
