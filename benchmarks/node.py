"""The node over real DDS, beside a plain rclpy node that computes nothing.

    python benchmarks/node.py [WALKS]      WALKS holds go2_flat and cassie; takes three minutes

The plain node has the same typed subscriptions, and answers each IMU message with an empty
Odometry. Latency runs from the IMU's publication to the arrival of its odom in this process.
"""

import os
import struct
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import rclpy
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import Imu, JointState
from tf2_msgs.msg import TFMessage

from inekf_ros.config.loading import load_config
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.replay import Playback
from inekf_ros.ros.harness import NODE, NodeProcess, Player, isolate

PLAIN = (sys.executable, __file__, "--plain")
SECONDS, ROUNDS = 8, 3
STAMP = struct.Struct("<II")  # of a message with a header, from its fifth byte


def run_plain_node():
    rclpy.init()
    node = rclpy.create_node("plain")
    publisher = node.create_publisher(Odometry, "odom", 1000)

    def answer(imu):
        odometry = Odometry()
        odometry.header.stamp = imu.header.stamp
        publisher.publish(odometry)

    node.create_subscription(Imu, "/imu", answer, qos_profile_sensor_data)
    for topic in ("/joint_states", "/foot_force"):
        node.create_subscription(JointState, topic, lambda _: None, qos_profile_sensor_data)
    print("ready", flush=True)
    with suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(node)


class Walk:
    def __init__(self, folder):
        self.config = folder / "config.yaml"
        config = load_config(self.config)
        topics = (config.imu.topic, config.joints.topic, *config.contacts.topics)
        with Bag(folder / "bag") as bag:
            self.types = {topic: bag.topic(topic).type_name for topic in topics}
            self.messages = list(bag.messages(topics))
            batches = list(Playback(bag, config).run())
        self.replayed = {
            stamp_ns: position
            for batch in batches
            for stamp_ns, position in zip(batch.stamp_ns.tolist(), batch.position, strict=True)
        }

    def first(self, seconds):
        return [m for m in self.messages if m[1] - self.messages[0][1] < seconds * 1e9]


@contextmanager
def running(walk, command=NODE):
    with NodeProcess("-p", f"config:={walk.config}", command=command) as node, Player() as player:
        node.wait_for("ready")
        player.advertise(walk.types)
        yield node, player


def process_use(node):
    """Seconds of CPU in all threads, and resident MB."""
    fields = Path(f"/proc/{node.process.pid}/stat").read_text().rpartition(")")[2].split()
    cpu = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return cpu, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def stamp_of(data):
    seconds, nanoseconds = STAMP.unpack_from(data, 4)
    return seconds * 10**9 + nanoseconds


def play(walk, seconds, command=NODE):
    """CPU in µs per sample, and by stamp: when each IMU message left, and its odom with arrival."""
    sent, received = {}, {}
    with running(walk, command) as (node, player):

        def hear():
            """Without an executor, which could not keep up."""
            while taken := odom.handle.take_message(Odometry, True):
                received[stamp_of(taken[0])] = taken[0], taken[1]["received_timestamp"]

        def send(data):
            hear()
            sent[stamp_of(data)] = time.time_ns()
            imu.publish(data)

        odom = player.node.create_subscription(Odometry, "/odom", lambda _: None, 5000, raw=True)
        player.node.create_subscription(TFMessage, "/tf", lambda _: None, 1, raw=True)
        player.connect(nodes=0)  # the plain node has no diagnostics to confirm it with
        player.until(lambda: False, 0.3)
        imu, player.publishers["/imu"] = player.publishers["/imu"], SimpleNamespace(publish=send)
        before = process_use(node)[0]
        player.play(walk.first(seconds))
        cpu = (process_use(node)[0] - before) / len(sent) * 1e6
        time.sleep(1)
        hear()
    return cpu, sent, received


def compare_with_plain(walk):
    figures = {NODE: [], PLAIN: []}
    for command in (NODE, PLAIN) * ROUNDS:
        cpu, sent, received = play(walk, SECONDS, command)
        latencies = [(arrival - sent[stamp]) / 1e3 for stamp, (_, arrival) in received.items()]
        figures[command].append([cpu, *np.percentile(latencies, [50, 99])])
    ours, plain = (np.median(rounds, axis=0) for rounds in figures.values())
    print(f"go2_flat at 500 Hz, median of {ROUNDS} rounds   node   plain  ratio  target")
    rows = (("CPU per sample, TF included", 0.5), ("latency, median", 1), ("latency, 99%", 1))
    for (name, target), a, b in zip(rows, ours, plain, strict=True):
        print(f"  {name + ' (µs)':36} {a:6.0f}  {b:6.0f}  {a / b:5.2f}  < {target}")


def count_losses(walk):
    cpu, _, received = play(walk, 60)
    lost = walk.replayed.keys() - received.keys()
    # The pose comes first in the 85 doubles at the end of an Odometry.
    apart = max(
        np.linalg.norm(np.frombuffer(received[stamp][0][-85 * 8 :])[:3] - walk.replayed[stamp])
        for stamp in walk.replayed.keys() - lost
    )
    print(f"cassie at 2 kHz: {len(lost)} of {len(walk.replayed)} samples lost, {cpu:.0f} µs each;")
    print(f"  at most {apart:.1e} m from replay")


def time_start(walk):
    times = []
    for _ in range(3):
        start = time.monotonic()
        with NodeProcess("-p", f"config:={walk.config}") as node:
            node.wait_for("ready")
            times.append(time.monotonic() - start)
    print(f"start to ready, warm cache: {np.median(times):.2f} s (target 3)")


def watch_memory(walk):
    """The first minute, decimated to 50 Hz, repeated sixty times with later stamps at 60× speed."""
    minute = [m for m in walk.first(60) if stamp_of(m[2]) % 20_000_000 == 0]
    resident = []
    with running(walk) as (node, player):
        player.connect()
        for lap in range(60):
            later = [
                (topic, arrival // 60, data[:4] + shifted(data, 60 * lap) + data[12:])
                for topic, arrival, data in minute
            ]
            player.play(later)
            resident.append(process_use(node)[1])
    after = ", ".join(f"{resident[lap - 1]:.1f} after {lap} min" for lap in (5, 30, 60))
    print(f"memory over an hour of data at 50 Hz (MB): {after}")


def shifted(data, seconds):
    return STAMP.pack(*divmod(stamp_of(data) + seconds * 10**9, 10**9))


def main():
    isolate()
    shared = Path(__file__).resolve().parents[2] / "shared/data/walks"
    walks = Path(sys.argv[1]) if sys.argv[1:] else shared
    go2, cassie = Walk(walks / "go2_flat"), Walk(walks / "cassie")
    time_start(go2)
    compare_with_plain(go2)
    count_losses(cassie)
    watch_memory(go2)


if __name__ == "__main__":
    run_plain_node() if "--plain" in sys.argv else main()
