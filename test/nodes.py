"""Helpers for the tests of the nodes, which run in another process over real DDS."""

import re
import sys

import numpy as np
from bag_writing import write_bag
from rclpy.qos import DurabilityPolicy, QoSProfile
from scipy.spatial.transform import Rotation
from vendor_types import cdr, header

from inekf_ros.config.loading import load_config
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.replay import Playback
from inekf_ros.offline.sim_bag import serialized, topic_types, write_sim
from inekf_ros.sim.walk import simulate

ODOMETRY, TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
DIAGNOSTICS, STRING = "diagnostic_msgs/msg/DiagnosticArray", "std_msgs/msg/String"
GO2 = load_config("go2")
(FORCES,) = GO2.contacts.topics
TYPES = topic_types(GO2) | {FORCES: "sensor_msgs/msg/JointState"}


class Walk:
    """A short simulated walk on disk, and its replayed estimates."""

    def __init__(self, folder):
        write_sim(folder, GO2, simulated := simulate(GO2, duration=2.5, rate=200))
        self.config, self.urdf = folder / "config.yaml", (folder / "robot.urdf").read_text()
        # With stamps on the contacts too, the result does not depend on the jitter of delivery.
        self.config.write_text(self.config.read_text().replace("field: data", "field: effort"))
        forces = iter(simulated.forces)
        self.messages = [
            (topic, t, cdr(TYPES[topic], header=header(t), effort=next(forces)))
            if topic == FORCES
            else (topic, t, data)
            for topic, t, data in serialized(GO2, simulated)
        ]
        with Bag(write_bag(folder / "stamped", "mcap", TYPES, self.messages)) as bag:
            (self.replayed,) = filter(len, Playback(bag, load_config(self.config)).run())

    def play(self, player, odometry, messages=None):
        player.connect()
        player.play(messages or self.messages)
        assert player.until(lambda: odometry and stamp(odometry[-1]) == self.replayed.stamp_ns[-1])

    def assert_replayed(self, odometry, tolerance=1e-6):
        assert [stamp(message) for message in odometry] == self.replayed.stamp_ns.tolist()
        positions = [numbers(message.pose.pose.position) for message in odometry]
        np.testing.assert_allclose(positions, self.replayed.position, atol=tolerance)


def assert_no_complaint(*nodes):
    for node in nodes:
        lines = [line for line in node.log.splitlines() if COMPILED or "[no-numba]" not in line]
        assert not re.search("WARN|Traceback", "\n".join(lines)), node.log


def stamp(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def numbers(vector):
    return [getattr(vector, axis) for axis in vector.get_fields_and_field_types()]


def matrix(position, orientation):
    T = np.eye(4)
    T[:3, :3], T[:3, 3] = Rotation.from_quat(numbers(orientation)).as_matrix(), numbers(position)
    return T


def parameters(**values):
    return [word for k, v in values.items() for word in ("-p", f"{k.replace('__', '.')}:={v}")]


def patched(code):
    """The command for a node that runs ``code`` first."""
    return sys.executable, "-c", f"{code}\nfrom inekf_ros.ros.main import main\nexit(main())"


def program(name):
    """The command for the node `main`, `tracker` or `lidar`."""
    return sys.executable, "-c", f"from inekf_ros.ros.main import {name}\nexit({name}())"


def call(player, kind, name, **request):
    client = player.node.create_client(kind, name)
    assert client.wait_for_service(20)
    for _ in range(5):  # an answer is lost if it leaves before discovery has ended
        if player.until((answer := client.call_async(kind.Request(**request))).done, 2):
            break
    return answer.result()


def latched():
    return QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
