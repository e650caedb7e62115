"""A bag through the same intake and estimator as the node's, into a folder of results."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from inekf_ros.config.schema import CameraConfig, Config
from inekf_ros.errors import Finding, InekfError, suggest
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.intake import Intake, Reader
from inekf_ros.messages.mounting import TF_STATIC, Mounting
from inekf_ros.messages.stage import Stage
from inekf_ros.offline.bag.base import Message, Topic, absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import mounted, urdf_of
from inekf_ros.offline.progress import progress
from inekf_ros.offline.results import Results, Summary
from inekf_ros.offline.truth import read_truth
from inekf_ros.perception.ply import write_ply

if TYPE_CHECKING:
    from inekf_ros.messages.mapping import Mapping

_MESSAGES_A_RUN = 8192


def replay(
    path: Path, config: Config, out: Path, truth: str | None = None, report: bool = True
) -> Summary:
    """Write the results to ``out``, and return the content of its summary.json."""
    with Bag(path) as bag:
        playback = None
        try:
            true_poses = None if truth is None else read_truth(truth, bag)
            with Results(out, config.robot.feet, str(path), report) as results:
                playback = Playback(bag, config)
                for estimates in playback.run():
                    results.add(estimates)
                results.add_landmarks(_map_at_risk(config, out) | playback.landmarks())
                playback.write_lidar_map(results.path("map.ply"))
                return results.finish(playback.findings, playback.health(), true_poses)
        except InekfError as error:
            findings = (playback or bag).findings  # they often hold the cause
            raise InekfError("\n".join(map(str, [error, *findings]))) from None


def _map_at_risk(config: Config, out: Path) -> dict[int, np.ndarray]:
    """A known map that is among the results in ``out`` is written again, with the new landmarks."""
    results = {(out / name).resolve() for name in ("landmarks.txt", "landmarks.ply")}
    for path in filter(None, (config.landmarks.map, config.camera.map)):
        if path.resolve() in results:
            from inekf_ros.aiding.known_map import read_map

            return read_map(path)
    return {}


class Playback:
    """The estimates that a bag gives, and what was found on the way."""

    def __init__(self, bag: Bag, config: Config) -> None:
        urdf = urdf_of(bag, config)
        config = mounted(bag, config, urdf).with_topics(absolute)
        self._bag, self._imu_topic = bag, bag.topic(config.imu.topic).name
        with progress("starting; the first run compiles the filter, in under a minute"):
            self._estimator = BufferedEstimator(config, urdf)
        self._intake = Intake(config, self._estimator)
        self._readers: dict[str, Reader] = {}
        self._stages: list[Stage] = []
        self._mapping: Mapping | None = None
        if config.lidar.topic:
            self._start_mapping(config)
        self._connect_intake(config.camera)

    def run(self) -> Iterator[Estimates]:
        readers, count = self._readers, 0
        with progress("replaying", self._bag.count_blocks(readers)) as step:
            for batch in self._bag.batches(readers):
                for first, end in pairwise(self._pauses(batch)):
                    for topic, arrival_ns, data in batch[first:end]:
                        readers[topic](data, arrival_ns)
                    estimates = self._estimator.run()
                    count += len(estimates)
                    for stage in self._stages:
                        stage.check_silence(batch[end - 1][1])
                    if self._mapping:
                        self._mapping.add_estimates(estimates)
                    yield estimates
                step()
        self._finish()
        if not count:
            raise InekfError(
                f"The bag {self._bag.path} gives no estimate: it is too short, "
                f"{self._imu_topic} holds no usable samples, or the config does not fit it."
            )

    @property
    def findings(self) -> list[Finding]:
        """Where the tracker names a cause, the estimator need not name its symptom."""
        causes = [finding for stage in self._stages for finding in stage.findings]
        named = {cause.code for cause in causes}
        symptoms = [finding for finding in self._estimator.findings if finding.code not in named]
        return [*self._bag.findings, *causes, *self._intake.findings, *symptoms]

    def landmarks(self) -> dict[int, np.ndarray]:
        return self._estimator.landmarks()

    def write_lidar_map(self, path: Path) -> None:
        if self._mapping and len(self._mapping.largest_map):
            write_ply(path, self._mapping.largest_map.cloud())

    def health(self) -> dict[str, float]:
        sources: list[Any] = [self._estimator, self._intake, *self._stages]
        return {name: value for source in sources for name, value in source.health().items()}

    def _connect_intake(self, camera: CameraConfig) -> None:
        """The odometry can go on without the camera's topics, but not without the others."""
        topics = list(self._intake.topics)
        if camera.image_topic and self._start_tracking(camera):
            topics.remove(str(camera.topic))
        for topic in topics:
            is_cameras = topic in (camera.topic, camera.info_topic, camera.right_info_topic)
            if is_cameras and topic not in self._bag.topics:
                self._intake.report_silence(topic, self._absence(topic))
            else:
                self._readers[topic] = self._intake.reader(topic, schema_of(self._bag.topic(topic)))

    def _start_tracking(self, camera: CameraConfig) -> bool:
        """False where the bag has tracks in place of the images."""
        tracks = str(camera.topic)
        if camera.image_topic not in self._bag.topics and tracks in self._bag.topics:
            return False
        from inekf_ros.messages.tracking import Tracking

        schema = schema_of(Topic(tracks, "sensor_msgs/msg/PointCloud2", "cdr", ""))
        self._connect(Tracking(camera, self._intake.reader(tracks, schema)))
        self._intake.silent.add(tracks)  # the images' topic tells why
        return True

    def _start_mapping(self, config: Config) -> None:
        from inekf_ros.messages.mapping import Mapping

        mounting = Mounting(config, self._estimator.model)
        for _, _, data in self._bag.messages([TF_STATIC]):
            mounting.add(schema_of(self._bag.topics[TF_STATIC]), data)
        self._mapping = Mapping(config, mounting)
        self._connect(self._mapping)

    def _connect(self, stage: Stage) -> None:
        self._stages.append(stage)
        for topic in stage.topics:
            if topic not in self._bag.topics:
                stage.report(topic, stage.silent_code, self._absence(topic))
                continue
            try:
                self._readers[topic] = stage.reader(topic, schema_of(self._bag.topics[topic]))
            except InekfError as error:
                stage.report(topic, stage.unreadable_code, str(error))

    def _absence(self, topic: str) -> str:
        near = suggest(topic, self._bag.topics)
        return f"it is not in the bag, and replay goes on without it. {near}"

    def _pauses(self, batch: list[Message]) -> list[int]:
        """Where the estimator runs. It does before each scan, so that few wait for their poses."""
        pauses = {*range(0, len(batch), _MESSAGES_A_RUN), len(batch)}
        if self._mapping:
            pauses |= {i for i, (topic, _, _) in enumerate(batch) if topic in self._mapping.topics}
        return sorted(pauses)

    def _finish(self) -> None:
        self._estimator.finish()
        for stage in self._stages:
            stage.finish()
        for topic in self._intake.topics:
            if not self._bag.count_blocks([topic]):
                self._intake.report_silence(topic)
