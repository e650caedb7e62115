"""Run a bag through the node's own message handling and estimator."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from inekf_ros.config.schema import CameraConfig, Config
from inekf_ros.errors import Finding, InekfError, suggest
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.bulk import BulkIntake
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.stage import Stage
from inekf_ros.offline.bag.base import Message, Topic, absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import urdf_of, with_extrinsics
from inekf_ros.offline.progress import progress
from inekf_ros.perception.ply import write_ply

if TYPE_CHECKING:
    from inekf_ros.messages.mapping import Mapping
    from inekf_ros.offline.viewing.mcap_file import Write
    from inekf_ros.offline.viewing.publisher import BagPublisher
    from inekf_ros.smoother.estimator import SmoothingEstimator

_MESSAGES_PER_RUN = 8192  # buffered before the estimator runs; amortises the call into the kernel


class Playback:
    """Runs the estimator over a bag, and collects the findings and health counters.

    With a ``smoothing_folder`` for temporary files, the estimator is also the `smoother`, which the
    caller must close. ``write`` gets the messages that the node would publish.
    """

    def __init__(
        self,
        bag: Bag,
        config: Config,
        smoothing_folder: Path | None = None,
        write: "Write | None" = None,
    ) -> None:
        urdf = self.urdf = urdf_of(bag, config)
        self.config = with_extrinsics(bag, config, urdf)
        config = self.config.with_topics(absolute)
        self._bag, self._imu_topic = bag, bag.topic(config.imu.topic).name
        self.smoother: SmoothingEstimator | None = None
        with progress("starting (the first run compiles the filter, which takes under a minute)"):
            if smoothing_folder:
                from inekf_ros.smoother import estimator

                self.smoother = estimator.SmoothingEstimator(config, urdf, smoothing_folder)
            self._estimator = self.smoother or BufferedEstimator(config, urdf)
        self._intake = BulkIntake(config, self._estimator)
        self._publisher: BagPublisher | None = None
        if write:
            from inekf_ros.offline.viewing import publisher

            self._publisher = publisher.BagPublisher(write, config, self._estimator, urdf)
        self._readers: dict[str, Reader] = {}
        self._stages: list[Stage] = []
        self._mapping: Mapping | None = None
        self._lidar_topic = config.lidar.topic
        self._count = self._arrival_ns = 0  # of the estimates, and of the last message
        self._counts_at_scans: list[int] = []
        if self._lidar_topic and self.smoother:  # its scans wait for the smoothed poses
            self._readers[self._lidar_topic] = lambda *_: self._counts_at_scans.append(self._count)
        elif self._lidar_topic:
            self._start_mapping()
        self._connect_intake(config.camera)

    def run(self) -> Iterator[Estimates]:
        readers = self._readers
        with progress("replaying", self._bag.count_blocks(readers)) as step:
            for batch in self._bag.batches(readers):
                for first, end in pairwise(self._run_boundaries(batch)):
                    for topic, arrival_ns, data in self._intake.remaining(batch[first:end]):
                        readers[topic](data, arrival_ns)
                    estimates = self._estimator.run()
                    self._count, self._arrival_ns = self._count + len(estimates), arrival_ns
                    for stage in self._stages:
                        stage.check_silence(arrival_ns)
                    if self._mapping:
                        self._mapping.add_estimates(estimates)
                    if self._publisher:
                        self._publisher.add(estimates)
                    yield estimates
                step()
        self._finish()
        if not self._count:
            raise InekfError(
                f"The bag {self._bag.path} gives no estimate. Either it is too short, "
                f"{self._imu_topic} holds no usable samples, or the config does not match it."
            )

    def smoothed(self) -> Iterator[Estimates]:
        """The smoothed estimates, after `run`. Reading them builds the lidar's map."""
        assert self.smoother
        with progress("smoothing"):
            chunks = self.smoother.smoothed()
            yield from self._mapped(chunks, self._lidar_topic) if self._lidar_topic else chunks

    def _mapped(self, chunks: Iterator[Estimates], topic: str) -> Iterator[Estimates]:
        """Read the scans again, each after as many estimates as had come before it in `run`."""
        del self._readers[topic]
        mapping, given = self._start_mapping(), 0
        read = self._readers.get(topic)
        scans = zip(self._counts_at_scans, self._bag.messages([topic]), strict=False)
        count, scan = next(scans, (0, None))
        for estimates in chunks:
            rows = estimates.rows
            while read and scan and count <= given + len(rows):
                before, rows, given = rows[: count - given], rows[count - given :], count
                mapping.add_estimates(Estimates(before))
                mapping.check_silence(scan[1])
                read(scan[2], scan[1])
                count, scan = next(scans, (0, None))
            mapping.add_estimates(Estimates(rows))
            given += len(rows)
            yield estimates
        mapping.check_silence(self._arrival_ns)
        mapping.finish()

    @property
    def findings(self) -> list[Finding]:
        """All findings. If a stage reports a code, the estimator's finding with it is left out."""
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
        """Connect the input topics. A missing camera topic is a finding; any other is an error."""
        topics = list(self._intake.topics)
        if camera.image_topic and self._start_tracking(camera):
            topics.remove(str(camera.topic))
        for topic in topics:
            is_camera_topic = topic in (camera.topic, camera.info_topic, camera.right_info_topic)
            if is_camera_topic and topic not in self._bag.topics:
                self._intake.report_silence(topic, self._missing_topic_message(topic))
            else:
                schema = schema_of(self._bag.topic(topic))
                others = self._publisher.readers(topic, schema) if self._publisher else ()
                self._readers[topic] = self._intake.reader(topic, schema, others)

    def _start_tracking(self, camera: CameraConfig) -> bool:
        """Start the feature tracker. Returns False if the bag has feature tracks but no images."""
        tracks = str(camera.topic)
        if camera.image_topic not in self._bag.topics and tracks in self._bag.topics:
            return False
        from inekf_ros.messages.tracking import Tracking

        schema = schema_of(Topic(tracks, "sensor_msgs/msg/PointCloud2", "cdr", ""))
        self._connect(Tracking(camera, self._intake.reader(tracks, schema)))
        self._intake.silent.add(tracks)  # if there are no tracks, the image topic reports why
        return True

    def _start_mapping(self) -> "Mapping":
        from inekf_ros.messages.mapping import Mapping

        config = self.config.with_topics(absolute)
        extrinsics = ExtrinsicsResolver(config, self._estimator.model)
        for _, _, data in self._bag.messages([TF_STATIC]):
            extrinsics.add(schema_of(self._bag.topics[TF_STATIC]), data)
        self._mapping = Mapping(config, extrinsics)
        self._connect(self._mapping)
        return self._mapping

    def _connect(self, stage: Stage) -> None:
        self._stages.append(stage)
        for topic in stage.topics:
            if topic not in self._bag.topics:
                stage.report(topic, stage.silent_code, self._missing_topic_message(topic))
                continue
            try:
                self._readers[topic] = stage.reader(topic, schema_of(self._bag.topics[topic]))
            except InekfError as error:
                stage.report(topic, stage.unreadable_code, str(error))

    def _missing_topic_message(self, topic: str) -> str:
        near = suggest(topic, self._bag.topics)
        return f"it is not in the bag, so replay continues without it. {near}"

    def _run_boundaries(self, batch: list[Message]) -> list[int]:
        """The indices at which the estimator runs.

        It runs before each scan, so that few scans have to wait for their poses, and as often as
        the markers are written, since they show its present state.
        """
        pauses = {*range(0, len(batch), _MESSAGES_PER_RUN), len(batch)}
        if self._lidar_topic:
            pauses |= {i for i, (topic, _, _) in enumerate(batch) if topic == self._lidar_topic}
        if self._publisher:
            periods = [arrival_ns // self._publisher.PERIOD_NS for _, arrival_ns, _ in batch]
            pauses |= {i for i in range(1, len(batch)) if periods[i] != periods[i - 1]}
        return sorted(pauses)

    def _finish(self) -> None:
        self._estimator.finish()
        for stage in self._stages:
            stage.finish()
        for topic in self._intake.topics:
            if not self._bag.count_blocks([topic]):
                self._intake.report_silence(topic)
