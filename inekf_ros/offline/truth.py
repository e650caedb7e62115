"""Read the ground truth that `--truth` names: a TUM file, or a pose topic of the bag."""

import glob
import os
from collections.abc import Iterator

from inekf_ros.errors import InekfError, suggest
from inekf_ros.messages.layout import DamagedMessage, Layouts
from inekf_ros.offline.bag.base import Topic, absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.trajectory import StampedPose, Trajectory, collect, read_tum

_POSE_PATHS = (
    ("pose.pose.position", "pose.pose.orientation"),  # Odometry, PoseWithCovarianceStamped
    ("pose.position", "pose.orientation"),
    ("position", "orientation"),
    ("transform.translation", "transform.rotation"),
)


def read_truth(name: str, bag: Bag) -> Trajectory:
    if absolute(name) in bag.topics and not os.path.isfile(name):
        truth = collect(_poses(bag, bag.topic(name)))
        if len(truth) < 2:
            raise InekfError(f"--truth: topic {name} holds fewer than two valid poses.")
        return truth
    if os.path.exists(name):
        return read_tum(name)
    folder = glob.escape(os.path.dirname(name))
    files = [file for kind in ("*.tum", "*.txt") for file in glob.glob(os.path.join(folder, kind))]
    near = suggest(name, [*bag.topics, *files])
    raise InekfError(f"--truth: {name!r} is neither a file nor a topic of the bag. {near}")


def _poses(bag: Bag, topic: Topic) -> Iterator[StampedPose]:
    schema = schema_of(topic)
    paths = next((list(pair) for pair in _POSE_PATHS if all(map(schema.has, pair))), None)
    if not paths:
        raise InekfError(
            f"--truth: topic {topic.name} carries {topic.type_name}, which holds no pose. Name "
            "one of Odometry, PoseStamped, PoseWithCovarianceStamped or TransformStamped."
        )
    present = [*paths, "header.stamp"] if schema.has("header.stamp") else paths
    layouts = Layouts(
        schema, present, lambda layout: [layout.numbers(path) for path in (*paths, "header.stamp")]
    )
    for _, arrival_ns, data in bag.messages([topic.name]):
        try:
            position, quat_xyzw, time = (unpack(data) for unpack in layouts.find(data))
        except DamagedMessage:
            continue
        if (len(position), len(quat_xyzw)) == (3, 4):
            stamp_ns = time[0] * 1_000_000_000 + time[1] if len(time) == 2 else 0
            yield stamp_ns or arrival_ns, position, quat_xyzw
