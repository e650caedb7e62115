"""Read the robot's description from a bag: the URDF, and the sensors' extrinsics."""

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.files import plain_urdf
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.extrinsics import TF_STATIC, ExtrinsicsResolver, robot_description
from inekf_ros.offline.bag.base import absolute
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag

_DESCRIPTION = "/robot_description"


def urdf_of(bag: Bag, config: Config) -> str | None:
    """The URDF text: from `robot.urdf`, else from the bag, else from `robot.fallback_urdf`."""
    robot = config.robot
    if robot.urdf:
        return robot_urdf(robot)
    topics = [name for name in bag.topics if name.endswith(_DESCRIPTION)]
    if len(topics) > 1:  # several robots: take the one in the IMU's namespace
        imu = absolute(config.imu.topic)
        topics = [name for name in topics if imu.startswith(name.rpartition("/")[0] + "/")]
    for topic, _, data in bag.messages(sorted(topics, key=len)[-1:]):
        text = robot_description(schema_of(bag.topics[topic]), data)
        return robot_urdf(robot, plain_urdf(text, topic))
    if robot.fallback_urdf:
        return robot_urdf(robot)
    if robot.feet:
        raise InekfError(
            f"There is no URDF: the bag has no {_DESCRIPTION}. Give --urdf, or set robot.urdf."
        )
    return None


def with_extrinsics(bag: Bag, config: Config, urdf: str | None) -> Config:
    """``config`` with each sensor's extrinsics relative to a URDF link, using the bag's TF."""
    extrinsics = ExtrinsicsResolver(config, None if urdf is None else parse_urdf(urdf))
    transforms = bag.messages([TF_STATIC])
    while (placed := extrinsics.resolve()) is None:
        if (message := next(transforms, None)) is None:
            raise extrinsics.error()
        extrinsics.add(schema_of(bag.topics[TF_STATIC]), message[2])
    return placed
