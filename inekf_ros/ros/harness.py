"""Run a node in another process and play messages to it over DDS, on this computer only."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import rclpy
from rclpy.context import Context
from rclpy.executors import SingleThreadedExecutor

from inekf_ros.errors import InekfError
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.messages.schema import message_class
from inekf_ros.ros.transport import frequent_announcements

NODE = (sys.executable, "-m", "inekf_ros.ros.main")
_DEPTH = 5000  # the most that Fast DDS keeps
_CALLBACK_MARGIN = 500_000  # ns; with less time until the next message, no callback is started
_MAX_CATCH_UP = 20_000_000  # ns; after a longer delay, the rest is played that much later
_PATIENCE = 120.0  # s for what should take a moment; only a failure ever waits this long
_SLOWDOWN = 1 if COMPILED else 4  # without numba, the node would skip samples in real time


def isolate() -> None:
    """Put this process and its children on their own ROS domain, away from any real robot."""
    usual = os.environ.get("ROS_DOMAIN_ID")
    domains = [str(domain) for domain in range(20, 100) if str(domain) != usual]
    os.environ["ROS_DOMAIN_ID"] = domains[os.getpid() % len(domains)]
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER"):
        os.environ.pop(name, None)


class NodeProcess:
    """A node in a subprocess. It is a context manager, which stops the node with SIGINT."""

    def __init__(self, *ros_arguments: str, command: Sequence[str] = NODE) -> None:
        self.process = subprocess.Popen(
            [*command, "--ros-args", *ros_arguments],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self.log = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> "NodeProcess":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGINT)
        try:
            self.wait()
        except subprocess.TimeoutExpired:
            self.process.kill()

    def wait(self, seconds: float = _PATIENCE) -> int:
        """Wait for the process and its log to end, and return the exit status."""
        status = self.process.wait(seconds)
        self._reader.join()
        return status

    def wait_for(self, text: str, seconds: float = 600.0) -> None:
        """Wait until the log contains ``text``. The default lets a slow computer compile."""
        deadline = time.monotonic() + seconds
        while self._reader.is_alive() and text not in self.log and time.monotonic() < deadline:
            time.sleep(0.01)
        if text not in self.log:
            raise InekfError(f"The node never logged '{text}'. Its log:\n{self.log}")

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as output:
            for line in output:
                self.log += line


class Player:
    """A context manager that publishes serialised messages and records topics."""

    def __init__(self) -> None:
        self._context = Context()
        with frequent_announcements():
            rclpy.init(args=[], context=self._context)
            self.node = rclpy.create_node("inekf_player", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.publishers: dict[str, Any] = {}
        self._subscriptions: list[Any] = []

    def __enter__(self) -> "Player":
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()

    def advertise(self, types: Mapping[str, str], qos: Any = 1000) -> None:
        for topic, name in types.items():
            self.publishers[topic] = self.node.create_publisher(message_class(name), topic, qos)

    def record(self, topic: str, type_name: str, raw: bool = False) -> list[Any]:
        """Subscribe, and return the list that the topic's messages are appended to."""
        messages: list[Any] = []
        self._subscriptions.append(
            self.node.create_subscription(
                message_class(type_name), topic, lambda m: messages.append(m), _DEPTH, raw=raw
            )
        )
        return messages

    def connect(self, nodes: int = 1) -> None:
        """Wait until the advertised and recorded topics are matched, by that many nodes too.

        DDS announces subscriptions in order. So a node whose diagnostics reach a new subscription
        knows all the earlier ones, and has polled which of its outputs are wanted.
        """
        is_matched = self.until(
            lambda: (
                all(publisher.get_subscription_count() for publisher in self.publishers.values())
                and all(self.node.count_publishers(s.topic_name) for s in self._subscriptions)
            )
        )
        senders: set[str] = set()

        def on_report(report: Any) -> None:
            senders.add(report.status[0].hardware_id)

        kind = message_class("diagnostic_msgs/msg/DiagnosticArray")
        last = self.node.create_subscription(kind, "/diagnostics", on_report, 10)
        if not (is_matched and self.until(lambda: len(senders) >= nodes)):
            raise InekfError("DDS does not reach the node. Is the loopback interface up?")
        self.node.destroy_subscription(last)

    def play(self, messages: Iterable[tuple[str, int, bytes]], speed: float = 1.0) -> None:
        """Publish each (topic, arrival in ns, bytes) at its time, and record in the pauses."""
        origin = None
        for topic, arrival, data in messages:
            due = int(arrival * _SLOWDOWN / speed)
            if origin is None or time.monotonic_ns() - (origin + due) > _MAX_CATCH_UP:
                origin = time.monotonic_ns() - due
            while (early := origin + due - time.monotonic_ns()) > _CALLBACK_MARGIN:
                if not self._subscriptions:
                    break
                self._executor.spin_once(timeout_sec=(early - _CALLBACK_MARGIN) / 1e9)
            if early > 100_000:
                time.sleep(early / 1e9)
            self.publishers[topic].publish(data)

    def until(self, condition: Callable[[], Any], seconds: float = _PATIENCE) -> bool:
        """Receive the recorded topics until ``condition`` holds or the time is up."""
        deadline = time.monotonic() + seconds
        while not condition() and time.monotonic() < deadline:
            self._executor.spin_once(timeout_sec=0.02)
        return bool(condition())
