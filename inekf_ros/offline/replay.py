"""A bag through the same intake and estimator as the node's, into a folder of results."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from inekf_ros.config import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.estimator.estimator import BatchEstimator
from inekf_ros.files import plain_urdf, read_urdf
from inekf_ros.legs.urdf import parse_urdf
from inekf_ros.messages.intake import Intake
from inekf_ros.messages.mounting import Mounting, robot_description
from inekf_ros.offline.bag import Bag
from inekf_ros.offline.definitions import schema_of
from inekf_ros.offline.progress import progress
from inekf_ros.offline.results import Results, Summary
from inekf_ros.offline.storage.base import absolute
from inekf_ros.offline.truth import read_truth

_MESSAGES_A_RUN = 8192
_DESCRIPTION, _STATIC_TRANSFORMS = "/robot_description", "/tf_static"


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
                results.add_landmarks(playback.landmarks())
                return results.finish(playback.findings, playback.health(), true_poses)
        except InekfError as error:
            findings = (playback or bag).findings  # they often hold the cause
            raise InekfError("\n".join(map(str, [error, *findings]))) from None


class Playback:
    """The estimates that a bag gives, and what was found on the way."""

    def __init__(self, bag: Bag, config: Config) -> None:
        urdf = _urdf(bag, config)
        config = _mounted(bag, config, urdf).with_topics(absolute)
        self._bag, self._imu_topic = bag, bag.topic(config.imu.topic).name
        with progress("starting; the first run compiles the filter, in under a minute"):
            self._estimator = BatchEstimator(config, urdf)
        self._intake = Intake(config, self._estimator)
        self._readers = {
            topic: self._intake.reader(topic, schema_of(bag.topic(topic)))
            for topic in self._intake.topics
        }

    def run(self) -> Iterator[Estimates]:
        readers, count = self._readers, 0
        with progress("replaying", self._bag.count_blocks(readers)) as step:
            for batch in self._bag.batches(readers):
                for first in range(0, len(batch), _MESSAGES_A_RUN):
                    for topic, arrival_ns, data in batch[first : first + _MESSAGES_A_RUN]:
                        readers[topic](data, arrival_ns)
                    estimates = self._estimator.run()
                    count += len(estimates)
                    yield estimates
                step()
        self._estimator.finish()
        for topic in readers:
            if not self._bag.count_blocks([topic]):
                self._intake.report_silence(topic)
        if not count:
            raise InekfError(
                f"The bag {self._bag.path} gives no estimate: it is too short, or "
                f"{self._imu_topic} holds no usable samples."
            )

    @property
    def findings(self) -> list[Finding]:
        return [*self._bag.findings, *self._intake.findings, *self._estimator.findings]

    def landmarks(self) -> dict[int, np.ndarray]:
        return self._estimator.landmarks()

    def health(self) -> dict[str, float]:
        return self._estimator.health() | self._intake.health()


def _urdf(bag: Bag, config: Config) -> str | None:
    robot = config.robot
    if robot.urdf:
        return read_urdf(robot.urdf)
    topics = [name for name in bag.topics if name.endswith(_DESCRIPTION)]
    if len(topics) > 1:  # several robots: take the one in the IMU's namespace
        imu = absolute(config.imu.topic)
        topics = [name for name in topics if imu.startswith(name.rpartition("/")[0] + "/")]
    for topic, _, data in bag.messages(sorted(topics, key=len)[-1:]):
        return plain_urdf(robot_description(schema_of(bag.topics[topic]), data), topic)
    if robot.fallback_urdf:
        return read_urdf(robot.fallback_urdf)
    if robot.feet:
        raise InekfError(
            f"There is no URDF: the bag has no {_DESCRIPTION}. Give --urdf, or set robot.urdf."
        )
    return None


def _mounted(bag: Bag, config: Config, urdf: str | None) -> Config:
    mounting = Mounting(config, None if urdf is None else parse_urdf(urdf))
    transforms = bag.messages([_STATIC_TRANSFORMS])
    while (mounted := mounting.resolve()) is None:
        if (message := next(transforms, None)) is None:
            raise mounting.error()
        mounting.add(schema_of(bag.topics[_STATIC_TRANSFORMS]), message[2])
    return mounted
