"""Write walks as bags, in the formats that drivers use and with their typical faults."""

import pickle
import re
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import logs
import numpy as np
import yaml
from bag_writing import ROS1
from rosbags import rosbag1, rosbag2
from scipy.spatial.transform import Rotation
from vendor_types import STORE, cdr, header, xyz

from inekf_ros import load_config
from inekf_ros.config.schema import Config
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.init.command import init
from inekf_ros.offline.replay import replay
from inekf_ros.offline.trajectory import read_tum
from inekf_ros.sim.walk import Gait, simulate

NOISE = {"imu.gyroscope_noise_density": 2e-4, "imu.accelerometer_noise_density": 2e-3}
_GAIT = Gait(start=1.5, turn_rate=0.2)
_JOINTS, _LOW_STATE = "sensor_msgs/msg/JointState", "unitree_go/msg/LowState"


@dataclass(frozen=True, eq=False)
class PublishedWalk:
    """A walk, and how it is published."""

    log: logs.Log
    contacts: str | None = "array"  # see `_contacts`
    named_joints: bool = True
    frame: str = ""  # in the IMU's header
    late: int = 0  # ms on the joints' stamps
    late_contacts: int = 0
    nested: bool = False  # all in one custom message on the IMU's topic, with commands beside
    topics: tuple = ("/imu", "/joint_states", "/contacts")  # each may be None

    def changed(self, **arrays):
        return replace(self, log=replace(self.log, **arrays))

    def rotated(self, axis, degrees):
        """With the IMU rotated about one of its own axes."""
        R, log = Rotation.from_euler(axis, degrees, degrees=True).as_matrix(), self.log
        return self.changed(gyroscope=log.gyroscope @ R, accelerometer=log.accelerometer @ R)

    def flipped(self, joint):
        signs = np.where(np.array(self.log.joint_names) == joint, -1, 1)
        efforts = self.log.efforts * signs if self.log.efforts.size else self.log.efforts
        return self.changed(positions=self.log.positions * signs, efforts=efforts)

    def swapped(self):
        """With left and right contacts swapped; they are neighbours in each list of feet."""
        return self.changed(signals=self.log.signals[:, np.arange(self.log.signals.shape[1]) ^ 1])

    def reordered(self, places):
        """With the joints in this order, without their names."""
        names = tuple(self.log.joint_names[i] for i in places)
        positions, efforts = self.log.positions[:, places], self.log.efforts[:, places]
        published = self.changed(joint_names=names, positions=positions, efforts=efforts)
        return replace(published, named_joints=False)

    def with_legs(self, order, forces=True):
        """With each leg's name on the values of the leg in ``order``."""
        log, count = self.log, len(order)
        places = np.arange(len(log.joint_names)).reshape(count, -1)[[*order]].ravel()
        signals = log.signals[:, [*order]] if forces else log.signals
        return self.changed(
            positions=log.positions[:, places], efforts=log.efforts[:, places], signals=signals
        )

    def messages(self):
        """(arrival, topic, type, fields)."""
        log, (imu, joints, contacts) = self.log, self.topics
        for i, stamp in enumerate(log.stamp_ns.tolist()):
            rates, forces = log.gyroscope[i], log.accelerometer[i]
            if self.nested:
                sample = {"angular_velocity": xyz(rates), "linear_acceleration": xyz(forces)}
                sample["header"] = header(stamp, self.frame)
                state = {"name": log.joint_names, "position": log.positions[i]}
                fields = {"body": {"imu": sample, "loads": log.signals[i]}, "measured": state}
                fields["command"] = state | {"position": log.positions[min(i + 5, len(log.t) - 1)]}
                yield stamp + i % 3 * 10**6, imu, "other_msgs/msg/State", fields
                continue
            if imu and imu == joints:
                motors = zip(log.positions[i], log.efforts[i], strict=True)
                state = {
                    "imu_state": {"gyroscope": rates, "accelerometer": forces},
                    "motor_state": [{"q": q, "tau_est": effort} for q, effort in motors],
                    "foot_force": log.signals[i].round() if self.contacts else None,
                    "tick": 1 + (stamp - int(log.stamp_ns[0])) // 10**6,
                }
                yield stamp, imu, _LOW_STATE, state
                continue
            if contacts:
                for suffix, *message in self._contacts(stamp, log.signals[i]):
                    yield stamp, contacts + suffix, *message
            if joints:
                state = {"header": header(stamp + self.late * 10**6), "effort": log.efforts[i]}
                state |= {"name": log.joint_names * self.named_joints, "position": log.positions[i]}
                yield stamp, joints, _JOINTS, state
            if imu:
                sample = {"angular_velocity": xyz(rates), "linear_acceleration": xyz(forces)}
                sample["header"] = header(stamp, self.frame)
                yield stamp, imu, "sensor_msgs/msg/Imu", sample

    def _contacts(self, stamp, values):
        head = header(stamp + self.late_contacts * 10**6)
        feet, down = self.log.config.robot.feet, values > 0.1 * values.max()
        if self.contacts == "array":
            yield "", "std_msgs/msg/Float64MultiArray", {"data": values}
        elif self.contacts == "named":
            yield "", _JOINTS, {"header": head, "name": feet, "effort": values}
        elif self.contacts == "spot":
            yield "", "spot_msgs/msg/FootStateArray", {"states": [{"contact": 2 - d} for d in down]}
        for foot, value, is_down in zip(feet, values, down, strict=True):
            if self.contacts == "wrenches":
                wrench = {"header": head, "wrench": {"force": {"z": value}}}
                yield f"/{foot}", "geometry_msgs/msg/WrenchStamped", wrench
            elif self.contacts == "bools":
                yield f"/{foot}", "std_msgs/msg/Bool", {"data": bool(is_down)}
            elif self.contacts == "gz" and is_down:
                touching = {"header": head, "contacts": [{}]}
                yield f"/{foot}", "ros_gz_interfaces/msg/Contacts", touching


def write(path, *takes, latched=()):
    """A ROS 1 bag if the path ends in .bag, sqlite3 if in .sqlite, else MCAP."""
    messages = sorted((m for published in takes for m in published.messages()), key=lambda m: m[0])
    is_ros1, connections = path.suffix == ".bag", {}
    plugin = rosbag2.StoragePlugin["SQLITE3" if path.suffix == ".sqlite" else "MCAP"]
    with (
        rosbag1.Writer(path)
        if is_ros1
        else rosbag2.Writer(path, version=8, storage_plugin=plugin) as bag
    ):
        for arrival, topic, kind, fields in [*((messages[0][0], *m) for m in latched), *messages]:
            if topic not in connections:
                store = ROS1 if is_ros1 else STORE
                connections[topic] = bag.add_connection(topic, kind, typestore=store)
            data = _serialised(kind, pickle.dumps(fields))
            bag.write(
                connections[topic], arrival, STORE.cdr_to_ros1(data, kind) if is_ros1 else data
            )
    return path


@lru_cache(30_000)
def _serialised(kind, pickled_fields):
    """Most messages are the same in many tests, and serialising them takes as long as init."""
    return cdr(kind, **pickle.loads(pickled_fields))


@cache
def simulated(preset, *keys, duration=6.0, gait=_GAIT):
    """``keys`` are (key, value) pairs over the preset."""
    config = load_config(preset, NOISE, {"joints.names": None}, dict(keys))
    config = replace(
        config, robot=replace(config.robot, urdf=config.robot.urdf or config.robot.fallback_urdf)
    )
    return PublishedWalk(
        logs.simulated(config, simulate(config, duration=duration, rate=200, gait=gait))
    )


def recorded(name, seconds=20):
    log = logs.recorded(name)
    return PublishedWalk(log[log.t < seconds])


def anonymous(published, path):
    """With numbers for the names of all links and joints, and that URDF written to ``path``."""
    config, new = published.log.config, {}

    def rename(match):
        return f'{match[1]}"{new.setdefault(match[2], f"n{len(new)}")}"'

    naming = r'(<(?:link|joint|parent|child|mimic)\s+(?:type="\w+"\s+)?(?:name|link|joint)=)"(.+?)"'
    path.write_text(re.sub(naming, rename, config.robot.urdf.read_text()))
    keys = {"robot.urdf": str(path), "robot.base_frame": new[config.robot.base_frame]}
    keys |= {
        "robot.feet": [*map(new.get, config.robot.feet)],
        "imu.frame": new.get(config.imu.frame),
    }
    log = replace(
        published.log.configured(keys), joint_names=tuple(map(new.get, published.log.joint_names))
    )
    return replace(published, log=log, frame=new.get(published.frame, published.frame))


@dataclass(frozen=True)
class InitResult:
    """The config and the printout of `inekf init` for a bag."""

    bag: Path
    log: logs.Log
    config: Config
    printout: str

    @property
    def flat_printout(self):
        return " ".join(self.printout.split())

    def under(self, heading):
        """The keys in that section of the printout."""
        section = re.search(rf"^{heading}\n((?: .*\n)*)", self.printout, re.M)
        return set(re.findall(r"^  \w+ +(\S+):", section[1], re.M)) if section else set()

    def ate(self):
        replay(self.bag, self.config, out := self.bag.with_name("out"), report=False)
        return evaluate(read_tum(out / "trajectory.tum"), self.log.truth).ate_m


def run_init(folder, *takes, name="bag", latched=(), known=None, urdf=True, calibrate=False):
    bag, log = write(folder / name, *takes, latched=latched), takes[0].log
    (folder / "known.yaml").write_text(yaml.safe_dump(known or {}))
    out, urdf = folder / "robot.yaml", urdf and str(log.config.robot.urdf)
    printout = init(bag, out, [str(folder / "known.yaml")], urdf, False, calibrate)
    return InitResult(bag, log, load_config(out), printout)
