"""Write a simulated walk as a folder that is ready to replay: bag, truth, config and URDF."""

import heapq
from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from inekf_ros.config.loading import flat_keys, load_config
from inekf_ros.config.schema import CameraConfig, Config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.messages.clouds import encode_cloud
from inekf_ros.offline.bag.base import Message, absolute
from inekf_ros.offline.ownership import add_checksums, checksummed_files
from inekf_ros.offline.provenance import files_of
from inekf_ros.offline.staging import staged
from inekf_ros.offline.text import write_tum
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.sim.lidar import scans
from inekf_ros.sim.options import CameraOptions, LidarOptions
from inekf_ros.sim.walk import Walk

_FILES = "bag", "truth.tum", "config.yaml", "robot.urdf"
_HEADER_COMMENT = b"# A simulated walk, written by `inekf sim`.\n"
_TYPES = "sensor_msgs/msg/Imu", "sensor_msgs/msg/JointState", "std_msgs/msg/Float64MultiArray"
_MAKE_THRESHOLD = 0.15  # fraction of the robot's weight above which a foot is in contact
_BREAK_THRESHOLD = 0.1  # fraction below which it no longer is
_IMAGE, _INFO = "sensor_msgs/msg/Image", "sensor_msgs/msg/CameraInfo"
_CAMERA, _LIDAR = CameraOptions(), LidarOptions()
_LATENCY_NS = 20_000_000  # of images and scans
# The simulated sensors do not have the errors that these keys correct.
_NOT_SIMULATED = (
    *("robot.link_length_errors", "joints.zeros", "joints.compliance"),
    *("imu.gyroscope_scale", "imu.accelerometer_scale"),
)
_STORE = get_typestore(Stores.ROS2_HUMBLE)


def write_sim(
    out: Path,
    config: Config,
    walk: Walk,
    camera: CameraOptions = _CAMERA,
    lidar: LidarOptions = _LIDAR,
    config_files: Sequence[str] = (),
) -> None:
    """Write the folder ``out``. The bag has images and scans if the config names their topics."""
    own = partial(checksummed_files, out / "config.yaml", "sim")
    with staged(out, _FILES, own, [*config_files, *files_of(config)]) as stage:
        _refuse_to_replace_a_recording(out)
        plugin = StoragePlugin.MCAP
        # Use bag version 8, because Humble cannot read the QoS profiles of version 9.
        with Writer(stage / "bag", version=8, storage_plugin=plugin) as bag:
            connections = {
                topic: bag.add_connection(topic, type_name, typestore=_STORE)
                for topic, type_name in topic_types(config).items()
            }
            for topic, stamp_ns, data in serialized(config, walk, camera, lidar):
                bag.write(connections[topic], stamp_ns, data)
        write_tum(stage / "truth.tum", Trajectory(walk.stamp_ns, walk.position, walk.quat_xyzw))
        if urdf := robot_urdf(config.robot):
            (stage / "robot.urdf").write_text(urdf, "utf-8")
        content = {"/**": {"ros__parameters": _parameters(config, walk)}}
        text = yaml.safe_dump(content, default_flow_style=None, sort_keys=False)
        (stage / "config.yaml").write_bytes(_HEADER_COMMENT + text.encode())
        add_checksums(stage / "config.yaml", "sim", sorted({*_FILES} - {"config.yaml"}))


def topic_types(config: Config) -> dict[str, str]:
    types, full = _body_types(config), config.with_topics(absolute)
    for image_topic, info_topic in _camera_topics(full.camera):
        types |= {image_topic: _IMAGE, info_topic: _INFO}
    return types | ({full.lidar.topic: "sensor_msgs/msg/PointCloud2"} if full.lidar.topic else {})


def serialized(
    config: Config, walk: Walk, camera: CameraOptions = _CAMERA, lidar: LidarOptions = _LIDAR
) -> Iterator[Message]:
    """All the serialised messages of the walk, in order of arrival."""
    streams, full = [_body_messages(config, walk)], config.with_topics(absolute)
    if full.camera.image_topic:
        streams.append(_camera_messages(full, walk, camera))
    if full.lidar.topic:
        streams.append(_lidar_messages(full, walk, lidar))
    return heapq.merge(*streams, key=itemgetter(1))


def _body_types(config: Config) -> dict[str, str]:
    """The message types of the IMU, joint and contact topics that this robot needs."""
    needed = 3 if config.contacts.source in ("flag", "force") else 2
    return dict(zip(_topics(config), _TYPES[: needed if config.robot.feet else 1], strict=False))


def _body_messages(config: Config, walk: Walk) -> Iterator[Message]:
    """Each sample's messages. The IMU's is last, so that its joints and contacts have arrived."""
    types, zeros = _body_types(config), np.zeros(9)
    contacts = walk.forces if config.contacts.source == "force" else walk.contacts.astype(float)
    layout = _new("std_msgs/msg/MultiArrayLayout", [], 0)
    no_orientation = _new("geometry_msgs/msg/Quaternion", 0, 0, 0, 1), np.r_[-1.0, zeros[1:]]
    for i, stamp_ns in enumerate(walk.stamp_ns.tolist()):
        header = _header(stamp_ns, config.imu.frame or config.robot.base_frame)
        rates = _new("geometry_msgs/msg/Vector3", *walk.gyroscope[i])
        forces = _new("geometry_msgs/msg/Vector3", *walk.accelerometer[i])
        joints = walk.positions[i], walk.velocities[i], walk.efforts[i]
        contents = (
            (header, *no_orientation, rates, zeros, forces, zeros),
            (header, walk.joint_names, *map(np.ascontiguousarray, joints)),
            (layout, np.ascontiguousarray(contacts[i])),
        )
        for (topic, type_name), fields in reversed([*zip(types.items(), contents, strict=False)]):
            yield topic, stamp_ns, _cdr(type_name, *fields)


def _camera_messages(config: Config, walk: Walk, camera: CameraOptions) -> Iterator[Message]:
    from inekf_ros.sim.camera import calibration, images

    topics, size = _camera_topics(config.camera), (camera.height, camera.width)
    whole = 0, 0, _new("sensor_msgs/msg/RegionOfInterest", 0, 0, 0, 0, False)
    for stamp_ns, views in images(config, walk, camera, len(topics)):
        header, arrival_ns = _header(stamp_ns, "camera"), stamp_ns + _LATENCY_NS
        for lens, ((image_topic, info_topic), view) in enumerate(zip(topics, views, strict=True)):
            matrices = (matrix.ravel() for matrix in calibration(camera, lens))
            yield info_topic, arrival_ns, _cdr(_INFO, header, *size, "plumb_bob", *matrices, *whole)
            content = "mono8", 0, camera.width, view.ravel()
            yield image_topic, arrival_ns, _cdr(_IMAGE, header, *size, *content)


def _lidar_messages(config: Config, walk: Walk, lidar: LidarOptions) -> Iterator[Message]:
    frame = config.lidar.frame or config.robot.base_frame
    for stamp_ns, cloud in scans(config, walk, lidar):
        arrival_ns = stamp_ns + round(1e9 / lidar.rate) + _LATENCY_NS
        yield str(config.lidar.topic), arrival_ns, encode_cloud(stamp_ns, frame, cloud)


def _camera_topics(camera: CameraConfig) -> list[tuple[str, str]]:
    """The image topic and the CameraInfo topic of each lens."""
    left = camera.image_topic, camera.info_topic
    right = camera.right_image_topic, camera.right_info_topic
    return [(image, info) for image, info in (left, right) if image and info]


def _topics(config: Config) -> list[str]:
    """The config's IMU, joint and contact topics if they are distinct, else the defaults."""
    own = [*map(absolute, (config.imu.topic, config.joints.topic, *config.contacts.topics))]
    return own if len(own) == len(set(own)) == 3 else ["/imu", "/joint_states", "/contacts"]


def _new(type_name: str, *fields: Any) -> Any:
    return _STORE.types[type_name](*fields)


def _cdr(type_name: str, *fields: Any) -> bytes:
    return bytes(_STORE.serialize_cdr(_new(type_name, *fields), type_name))


def _header(stamp_ns: int, frame: str) -> Any:
    stamp = _new("builtin_interfaces/msg/Time", *divmod(stamp_ns, 1_000_000_000))
    return _new("std_msgs/msg/Header", stamp, frame)


def _parameters(config: Config, walk: Walk) -> dict[str, Any]:
    """The config with this bag's topics and units, nested by group, without default values."""
    imu, joints, contacts = _topics(config)
    keys = flat_keys(config) | {"imu.topic": imu, "joints.topic": joints, "joints.names": ()}
    keys |= {"joints.flipped": (), "contacts.feet": (), "imu.field": None, "joints.field": None}
    keys |= {"joints.time_offset": 0.0, "contacts.time_offset": 0.0}
    if config.robot.urdf or config.robot.fallback_urdf:
        keys |= {"robot.urdf": "robot.urdf", "robot.fallback_urdf": None, "robot.extra_links": None}
    if contacts in topic_types(config):
        weight = round(walk.forces.sum(axis=1).mean()) if config.contacts.source == "force" else 0
        keys |= {
            "contacts.topics": (contacts,),
            "contacts.field": "data",
            "contacts.make": round(_MAKE_THRESHOLD * weight, 2) or None,
            "contacts.break": round(_BREAK_THRESHOLD * weight, 2) or None,
        }
    # `filter.textbook` changes other keys' defaults.
    defaults = flat_keys(load_config({"filter.textbook": config.filter.textbook}))
    defaults["filter.textbook"] = False
    keys |= {key: defaults[key] for key in _NOT_SIMULATED}
    nested: dict[str, Any] = {}
    for key, value in keys.items():
        if value != defaults[key]:
            group, _, name = key.rpartition(".")
            plain = str(value) if isinstance(value, Path) else value
            (nested.setdefault(group, {}) if group else nested)[name] = plain
    return nested


def _refuse_to_replace_a_recording(out: Path) -> None:
    config = out / "config.yaml"
    taken = [name for name in _FILES if (out / name).exists()]
    if taken and not (config.is_file() and config.read_bytes().startswith(_HEADER_COMMENT)):
        raise InekfError(
            f"{out / taken[0]} exists, and `inekf sim` did not write it. Choose another --out."
        )
