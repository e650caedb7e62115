"""The way in for aiding measurements, with their counts and findings. Loaded only where needed."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from inekf_ros.aiding.sensor import Sensor
from inekf_ros.aiding.suite import Suite
from inekf_ros.core.dense import compile_update
from inekf_ros.estimator.aided.timeline import LATEST_NS, Timeline
from inekf_ros.estimator.aided.updates import Aided, Measurement
from inekf_ros.estimator.memory import Memory

_EVIDENCE = 20  # measurements
_VERDICTS = "used", "rejected", "recoveries"


class Aiding:
    def __init__(self, memory: Memory, process: Callable[[int], int], suite: Suite) -> None:
        self._memory, self._suite = memory, suite
        self.timeline = Timeline(memory, process, Aided(memory, suite))
        compile_update(memory.state)
        self.names = tuple(suite.sensors)
        self._counts = {name: Counter[str]() for name in suite.sensors}
        self._intervals: dict[str, int] = {}

    def add(self, name: str, stamp_ns: int, values: tuple[Any, ...]) -> None:
        sensor, counts = self._suite.sensors[name], self._counts[name]
        counts["samples"] += 1
        interval = round(stamp_ns / (sensor.interval * 1e9) + 0.25)
        if interval == self._intervals.get(name):
            return
        counts["offered"] += 1
        reading = sensor.receive(stamp_ns, values)
        if reading is None:
            counts["unusable"] += 1
        elif not sensor.wants(stamp_ns, reading):
            counts["offered"] -= 1
        elif self.timeline.add(Measurement(stamp_ns, sensor, reading)):
            self._intervals[name] = interval
        else:
            counts["late"] += 1

    def calibrate(self, is_right: bool, *info: Any) -> None:
        assert self._suite.camera
        self._suite.camera.feed.calibrate(is_right, *info)

    def landmarks(self) -> dict[int, np.ndarray]:
        """Where a track and a tag have one id, the tag is meant."""
        ids, points = self.landmarks_in_odom()
        R, origin = self._suite.map_in_odom(self._memory.state) or (np.eye(3), np.zeros(3))
        return dict(sorted(dict(zip(ids, (points - origin) @ R, strict=True)).items()))

    def landmarks_in_odom(self) -> tuple[list[int], np.ndarray]:
        ids, points = [], [np.zeros((0, 3))]
        for sensor in reversed(self._suite.mappers):
            names, places = sensor.map.mapped(self._memory.state)
            ids += names
            points.append(places)
        return ids, np.concatenate(points)

    def figures(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        for name, sensor in self._suite.sensors.items():
            for count in ("samples", "unusable", "late"):
                figures[f"{name}_{count}"] = self._counts[name][count]
            for count in _VERDICTS:
                figures[f"{name}_{count}"] = getattr(sensor.gate, count)
            figures |= sensor.figures()
        if stereo := self._suite.stereo:
            figures |= {f"stereo_{count}": getattr(stereo.gate, count) for count in _VERDICTS}
        return figures

    def faults(self, finished: bool) -> Iterator[tuple[str, str]]:
        for name, sensor in self._suite.sensors.items():
            counts = self._counts[name]
            most = max(0.5 * counts["offered"], 0 if finished else _EVIDENCE)
            topic = f"{name}.{sensor.topic_key}"
            yield from sensor.faults()
            if sensor.unusable and counts["unusable"] > most:
                yield (
                    "aiding-unusable",
                    f"{topic} mostly {sensor.unusable}. Such messages are counted and left out. "
                    "Check the sensor and its driver.",
                )
            if counts["late"] > 0.4 * most:
                yield (
                    "aiding-late",
                    f"{topic} comes more than {LATEST_NS / 1e9:g} s after the IMU, or is "
                    "stamped far ahead of it, and is dropped. Shorten its way, or mend its stamps.",
                )
            yield from _disagreement(sensor, topic)
        if self._suite.stereo:
            yield from _disagreement(self._suite.stereo, "camera.features_topic")


def _disagreement(sensor: Sensor, topic: str) -> Iterator[tuple[str, str]]:
    gate = sensor.gate
    if gate.rejected > max(gate.used, _EVIDENCE):
        yield (
            "aiding-rejected",
            f"Most of {topic} disagrees with the estimate, and is left out. " + sensor.advice,
        )
    elif gate.recoveries:
        yield (
            "aiding-rejected",
            f"{topic} disagreed with the estimate for so long that it was believed, "
            f"and the estimate has moved to it. If that recurs: {sensor.advice}",
        )
