"""Helpers for the tests of the nodes, which run in another process over real DDS.

No test may depend on how fast it runs. So `start` turns off a node's reactions to the wall clock,
`expire` triggers them, and `play` waits for the node to catch up.
"""

import re
import signal
import sys
from functools import partial
from itertools import groupby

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
from inekf_ros.ros.harness import NodeProcess
from inekf_ros.sim.walk import simulate

ODOMETRY, TF = "nav_msgs/msg/Odometry", "tf2_msgs/msg/TFMessage"
DIAGNOSTICS, STRING = "diagnostic_msgs/msg/DiagnosticArray", "std_msgs/msg/String"
GO2 = load_config("go2")
(FORCES,) = GO2.contacts.topics
TYPES = topic_types(GO2) | {FORCES: "sensor_msgs/msg/JointState"}
_STEP = 100_000_000  # ns of the messages' times
_START_UP = 600_000_000  # ns after which there certainly is an estimate
_STAGE_TIMEOUTS = "ros.stage.PUBLISHER_TIMEOUT", "messages.stage._SILENCE_TIMEOUT_NS"
_TIMEOUTS = {
    "main": (
        *("ros.inputs.PUBLISHER_TIMEOUT", "ros.inputs._TIMEOUT_WHILE_IMU_RUNS"),
        *("ros.status._DEGRADED_AFTER", "ros.status._LOST_AFTER", "ros.robot._TIMEOUT"),
    ),
    "tracker": _STAGE_TIMEOUTS,
    "lidar": (*_STAGE_TIMEOUTS, "ros.robot._TIMEOUT"),
}
_OVERLOAD = "ros.load_shedding._MAX_CYCLE", "ros.load_shedding._MAX_STALL"
_WITHOUT_TIMEOUTS = """
import importlib, signal
def set_all(paths, value):
    for module, _, name in (path.rpartition(".") for path in paths):
        module = importlib.import_module("inekf_ros." + module)
        assert hasattr(module, name), name
        setattr(module, name, value)
set_all({timeouts} + {overload}, float("inf"))
signal.signal(signal.SIGUSR1, lambda *_: set_all({timeouts}, 0.0))
"""


def program(name="main", code=""):
    """The command for the node `main`, `tracker` or `lidar`, which runs ``code`` first."""
    return sys.executable, "-c", f"{code}\nfrom inekf_ros.ros.main import {name}\nexit({name}())"


def start(*arguments, name="main", code=""):
    """A node that neither sheds load nor times out, however slow the computer is."""
    prelude = _WITHOUT_TIMEOUTS.format(timeouts=_TIMEOUTS[name], overload=_OVERLOAD)
    return NodeProcess(*arguments, command=program(name, f"{code}\n{prelude}"))


def expire(node):
    """Let all the timeouts of a node from `start` run out."""
    node.process.send_signal(signal.SIGUSR1)


def play(player, messages, has_reached, speed=3.0, start_up=_START_UP):
    """Play in steps, and after each wait until ``has_reached`` the time of its last IMU message."""
    for _, step in groupby(messages, key=lambda message: message[1] // _STEP):
        player.play(step := list(step), speed)
        time = max((time for topic, time, _ in step if topic.endswith("imu")), default=0)
        if time > messages[0][1] + start_up:
            assert player.until(partial(has_reached, time)), time


def reaching(received, lag=150_000_000):
    """For `play`: whether these stamped messages have reached a time, but for a ``lag`` in ns."""
    return lambda time: received and stamp(received[-1]) >= time - lag


class Walk:
    """A short simulated walk on disk, and its replayed estimates."""

    def __init__(self, folder):
        simulated = self.simulated = simulate(GO2, duration=2.5, rate=200)
        write_sim(folder, GO2, simulated)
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

    def play(self, player, odometry, messages=None, speed=3.0):
        play(player, messages or self.messages, reaching(odometry), speed)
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


def call(player, kind, name, **request):
    """An answer is lost if it leaves before discovery has ended, so the request may be repeated."""
    client, answers = player.node.create_client(kind, name), []
    assert player.until(client.service_is_ready)
    while not answers or not player.until(lambda: any(a.done() for a in answers), 2):
        assert len(answers) < 60, f"{name} does not answer"
        answers.append(client.call_async(kind.Request(**request)))
    assert player.until(answers[-1].done)  # so that no request is left to act later
    return answers[-1].result()


def latched():
    return QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def health(reports, key):
    """The newest value of a counter in these diagnostics."""
    values = [v.value for report in reports for v in report.status[0].values if v.key == key]
    return float(values[-1]) if values else 0
