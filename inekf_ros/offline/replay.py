"""Replay a bag through the node's own message handling and estimator, and write the results."""

import os
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inekf_ros.config.schema import CameraConfig, Config
from inekf_ros.errors import Finding, InekfError, suggest
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver
from inekf_ros.messages.intake import Intake, Reader
from inekf_ros.messages.stage import Stage
from inekf_ros.offline.bag.base import Message, Topic, absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import urdf_of, with_extrinsics
from inekf_ros.offline.drift import NOTHING_DECLARED, Declared
from inekf_ros.offline.ownership import checksum
from inekf_ros.offline.progress import progress
from inekf_ros.offline.provenance import bag_files, digest, files_of, provenance
from inekf_ros.offline.results import Results, Summary
from inekf_ros.offline.truth import read_truth
from inekf_ros.perception.ply import write_ply

if TYPE_CHECKING:
    from inekf_ros.messages.mapping import Mapping

_MESSAGES_PER_RUN = 8192  # buffered before the estimator runs; amortises the call into the kernel


class Options(NamedTuple):
    """The rest of the command line of `inekf replay`."""

    align_truth: bool = False
    declared: Declared = NOTHING_DECLARED
    # These only describe how the config was given, for the command that the report suggests.
    configs: Sequence[str] = ()
    urdf: str | None = None
    source: str | None = None  # the bag's path as the user gave it, if that is not `path`


_DEFAULTS = Options()


def replay(
    path: Path,
    config: Config,
    out: Path,
    truth: str | None = None,
    report: bool = True,
    options: Options = _DEFAULTS,
) -> Summary:
    """Write the results to the folder ``out``, and return the content of its summary.json.

    ``truth`` names a TUM file or a topic. Raises `InekfError` for bad input, and then leaves
    ``out`` as it was.
    """
    words = [f"--config={source}" for source in options.configs]
    words += [f"--urdf={options.urdf}"] if options.urdf else []
    inputs = [path, truth, *map(os.path.expanduser, options.configs), *files_of(config)]
    source = options.source or str(path)
    results = Results(out, config.robot.feet, source, report, options.declared, words, inputs)
    # Taken first, so that a bag that is still growing counts as changed afterwards.
    identity = {"inputs_sha256": inputs_digest(path, config, truth, report, options)}
    with Bag(path) as bag:
        playback = None
        try:
            true_poses = None if truth is None else read_truth(truth, bag)
            with results:
                playback = Playback(bag, config)
                for estimates in playback.run():
                    results.add(estimates)
                results.add_landmarks(_map_to_preserve(config, out) | playback.landmarks())
                playback.write_lidar_map(results.path("map.ply"))
                made_by = provenance(playback.config, playback.urdf) | identity
                return results.finish(
                    playback.findings, playback.health(), true_poses, options.align_truth, made_by
                )
        except InekfError as error:
            findings = (playback or bag).findings  # they often explain the error
            raise InekfError("\n".join(map(str, [error, *findings]))) from None


def inputs_digest(
    path: Path, config: Config, truth: str | None, report: bool, options: Options
) -> str:
    """It changes with anything that the results depend on.

    A bag may be too large to read for this, so its files' sizes and times stand for it.
    """
    is_file = truth is not None and os.path.isfile(truth)
    files = [*files_of(config), *([Path(str(truth))] if is_file else [])]
    contents = [checksum(Path(os.path.realpath(file))) for file in files]
    flags = options._replace(configs=(), urdf=None, source=None), report, is_file or truth
    return digest(repr([provenance(config), bag_files(path), contents, flags]))


def _map_to_preserve(config: Config, out: Path) -> dict[int, np.ndarray]:
    """The landmarks of a configured map file that the results would overwrite, to keep them."""
    results = {(out / name).resolve() for name in ("landmarks.txt", "landmarks.ply")}
    for path in filter(None, (config.landmarks.map, config.camera.map)):
        if path.resolve() in results:
            from inekf_ros.aiding.known_map import read_map

            return read_map(path)
    return {}


class Playback:
    """Runs the estimator over a bag, and collects the findings and health counters."""

    def __init__(self, bag: Bag, config: Config) -> None:
        urdf = self.urdf = urdf_of(bag, config)
        self.config = with_extrinsics(bag, config, urdf)
        config = self.config.with_topics(absolute)
        self._bag, self._imu_topic = bag, bag.topic(config.imu.topic).name
        with progress("starting (the first run compiles the filter, which takes under a minute)"):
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
                for first, end in pairwise(self._run_boundaries(batch)):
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
                f"The bag {self._bag.path} gives no estimate. Either it is too short, "
                f"{self._imu_topic} holds no usable samples, or the config does not match it."
            )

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
                self._readers[topic] = self._intake.reader(topic, schema_of(self._bag.topic(topic)))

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

    def _start_mapping(self, config: Config) -> None:
        from inekf_ros.messages.mapping import Mapping

        extrinsics = ExtrinsicsResolver(config, self._estimator.model)
        for _, _, data in self._bag.messages([TF_STATIC]):
            extrinsics.add(schema_of(self._bag.topics[TF_STATIC]), data)
        self._mapping = Mapping(config, extrinsics)
        self._connect(self._mapping)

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

        It runs before each scan, so that few scans have to wait for their poses.
        """
        pauses = {*range(0, len(batch), _MESSAGES_PER_RUN), len(batch)}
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
