"""Walks as bags, in the ways that drivers publish them and with the mistakes that they make.

The benchmark and the tests of `inekf init` both use it.
"""

from dataclasses import dataclass, field, replace
from functools import cache

import logs
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.config_files import presets
from inekf_ros.sim.walk import Gait, simulate

ROBOTS = logs.WALKS.parent / "robots"
_ROS2, _ROS1 = get_typestore(Stores.ROS2_HUMBLE), get_typestore(Stores.ROS1_NOETIC)
_GAIT = Gait(start=1.5, turn_rate=0.2)


@dataclass(frozen=True, eq=False)
class Take:
    """A walk, and how it is published."""

    log: logs.Log
    contacts: str | None = "unnamed"  # or named, or each: a wrench for each foot
    named_joints: bool = True
    frame: str = ""
    late: dict = field(default_factory=dict)  # ms on the stamps of imu, joints or contacts
    topics: tuple = ("/imu", "/joint_states", "/contacts")

    def changed(self, **arrays):
        return replace(self, log=replace(self.log, **arrays))

    def turned(self, axis, degrees):
        """The IMU about one of its own axes."""
        R, log = Rotation.from_euler(axis, degrees, degrees=True).as_matrix(), self.log
        return self.changed(gyroscope=log.gyroscope @ R, accelerometer=log.accelerometer @ R)

    def flipped(self, joint):
        signs = np.where(np.array(self.log.joint_names) == joint, -1, 1)
        efforts = self.log.efforts * signs if self.log.efforts.size else self.log.efforts
        return self.changed(positions=self.log.positions * signs, efforts=efforts)

    def swapped(self):
        """Left and right contacts, which are neighbours in each list of feet."""
        return self.changed(signals=self.log.signals[:, np.arange(self.log.signals.shape[1]) ^ 1])

    def reordered(self, names):
        """The joints in this order, without their names."""
        log, places = self.log, [self.log.joint_names.index(name) for name in names]
        efforts = log.efforts[:, places] if log.efforts.size else log.efforts
        take = self.changed(joint_names=names, positions=log.positions[:, places], efforts=efforts)
        return replace(take, named_joints=False)

    def messages(self, store):
        """(arrival, topic, message)."""
        log, (imu, joints, contacts) = self.log, self.topics
        feet, none = log.config.robot.feet, np.zeros(0)
        names = list(log.joint_names) * self.named_joints

        def new(name, *values):
            return store.types[name.replace("/", "/msg/")](*values)

        def header(kind, frame=""):
            stamp = divmod(stamp_ns + round(self.late.get(kind, 0) * 1e6), 10**9)
            count = [0] * (store is _ROS1)
            return new("std_msgs/Header", *count, new("builtin_interfaces/Time", *stamp), frame)

        def vector(values):
            return new("geometry_msgs/Vector3", *values)

        for i, stamp_ns in enumerate(log.stamp_ns.tolist()):
            signals, sent = log.signals[i].copy(), []
            if self.contacts == "named":
                fields = header("contacts"), list(feet), none, none, signals
                sent.append((contacts, new("sensor_msgs/JointState", *fields)))
            elif self.contacts == "unnamed":
                fields = new("std_msgs/MultiArrayLayout", [], 0), signals
                sent.append((contacts, new("std_msgs/Float64MultiArray", *fields)))
            for foot, force in zip(feet, signals, strict=True) if self.contacts == "each" else ():
                wrench = new("geometry_msgs/Wrench", vector((0, 0, force)), vector((0, 0, 0)))
                stamped = new("geometry_msgs/WrenchStamped", header("contacts"), wrench)
                sent.append((f"{contacts}/{foot}", stamped))
            if joints:
                values = log.positions[i].copy(), none, log.efforts[i].copy()
                sent.append(
                    (joints, new("sensor_msgs/JointState", header("joints"), names, *values))
                )
            if imu:
                level, zeros = new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
                rates, forces = vector(log.gyroscope[i]), vector(log.accelerometer[i])
                fields = header("imu", self.frame), level, zeros, rates, zeros, forces, zeros
                sent.append((imu, new("sensor_msgs/Imu", *fields)))
            yield from ((stamp_ns, topic, message) for topic, message in sent)


def write(path, *takes, description=None):
    """A ROS 1 bag if the path ends in .bag, else MCAP."""
    is_ros1 = path.suffix == ".bag"
    store, connections = _ROS1 if is_ros1 else _ROS2, {}
    messages = sorted((m for take in takes for m in take.messages(store)), key=lambda m: m[0])
    if description:
        text = store.types["std_msgs/msg/String"](description)
        messages.insert(0, (messages[0][0], "/robot_description", text))
    mcap = {"version": 8, "storage_plugin": rosbag2.StoragePlugin.MCAP}
    serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, **mcap) as bag:
        for arrival_ns, topic, message in messages:
            if topic not in connections:
                connections[topic] = bag.add_connection(topic, message.__msgtype__, typestore=store)
            bag.write(connections[topic], arrival_ns, serialize(message, message.__msgtype__))
    return path


@cache
def simulated(preset, duration=8.0, gait=_GAIT, published=True):
    """With the ``published`` URDF, or else the preset's own."""
    keys = {"imu.gyroscope_noise_density": 2e-4, "imu.accelerometer_noise_density": 2e-3}
    own = presets()[preset].parent / "urdf"
    urdf = {"robot.urdf": str((ROBOTS if published else own) / f"{preset}.urdf")}
    config = load_config(preset, keys, urdf, {"joints.names": None})
    return Take(logs.simulated(config, simulate(config, duration=duration, rate=200, gait=gait)))


def recorded(name, seconds=20):
    log = logs.recorded(name)
    return Take(log[log.t < seconds])
