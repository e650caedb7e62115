"""Receive serialised messages in order of arrival. Only this file uses rclpy's internals.

The executor builds a wait set and a task for each message, which costs many times as much as the
filter. Here one wait set watches only the IMU, and the other subscriptions are drained when it
wakes.
"""

import time
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from inekf_ros.errors import Finding
from inekf_ros.messages.arrivals import ArrivalTimes, Message

_DEPTH = 4000  # messages in a subscription's queue; 2 s at 2 kHz
_STOCK_DEPTH = 200  # the executor cannot catch up on a long queue, which would only add latency
_MAX_CALLBACKS = 20  # in one call of `serve`, so that the IMU does not wait long
_MAX_DRAINS = 4  # of all subscriptions, in one call of `take`; a flood would never let it end
_MAX_STOCK_MESSAGES = 1000  # in one call of `take`
_INTERNAL_API_ERRORS = (AttributeError, ImportError, LookupError, TypeError, ValueError)


class _GatedCallbackGroup(ReentrantCallbackGroup):
    """A callback group that the executor ignores until it is opened."""

    is_open = False

    def can_execute(self, entity: Any) -> Any:
        return self.is_open


class Inbox:
    def __init__(self, node: Node, warn: Callable[[Finding], None]) -> None:
        self._node, self._warn, self._gate = node, warn, _GatedCallbackGroup()
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._waking: list[Any] = []
        self._others: list[Any] = []
        self._wait_set: Any = None
        self._messages: list[Message] = []  # with their times of sending
        self._arrivals = ArrivalTimes()

    def subscribe(
        self, topic: str, message_class: type, wakes: bool, qos: QoSProfile | None = None
    ) -> None:
        """The default QoS is best effort, which is compatible with every publisher (REP 2003)."""
        depth = _STOCK_DEPTH if self._gate.is_open else _DEPTH

        def from_executor(data: Any) -> None:  # Humble's executor drops the time of sending
            self._messages.append((time.time_ns(), topic, data))

        subscription: Any = self._node.create_subscription(
            message_class,
            topic,
            from_executor,
            qos or QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT),
            callback_group=self._gate,
            raw=True,
        )
        (self._waking if wakes else self._others).append((subscription, message_class, topic, qos))

    def wait(self, seconds: float) -> None:
        """Wait until the topic that ``wakes`` has a message. For the estimator, that is the IMU."""
        if self._gate.is_open or not self._waking:
            self._executor.spin_once(timeout_sec=seconds)
        else:
            self._try(self._wait_for_imu, seconds)

    def take(self) -> list[Message]:
        """The new messages in order of arrival, each with its arrival time in ns."""
        if self._gate.is_open:
            self._spin_while_messages_come()
        else:
            self._try(self._drain_all)
        messages, self._messages = self._messages, []
        return self._arrivals(messages, time.time_ns())

    def sent_ns(self, topic: str, arrival_ns: int) -> int:
        """The time on its publisher's clock of a message from the last call of `take`."""
        return arrival_ns - self._arrivals.offsets[topic]

    def serve(self) -> None:
        """Run the pending callbacks: services, parameters, the clock and latched topics."""
        if not self._gate.is_open:
            self._try(self._run_callbacks)

    def _try(self, step: Callable[..., None], *arguments: float) -> None:
        try:
            step(*arguments)
        except _INTERNAL_API_ERRORS as error:
            self._fall_back_to_executor()
            self._warn(
                Finding(
                    "stock-executor",
                    f"This rclpy differs from what the fast path expects ({error!r:.200}), so the "
                    "stock executor runs, at several times the CPU. Jazzy and Kilted are fast.",
                )
            )

    def _fall_back_to_executor(self) -> None:
        self._gate.is_open = True
        for subscription, message_class, topic, qos in self._others + self._waking:
            self._node.destroy_subscription(subscription)
            self.subscribe(topic, message_class, wakes=False, qos=qos)

    def _wait_for_imu(self, seconds: float) -> None:
        if self._wait_set is None:
            from rclpy.impl.implementation_singleton import rclpy_implementation

            context: Any = self._node.context.handle
            self._wait_set = rclpy_implementation.WaitSet(1, 0, 0, 0, 0, 0, context)
        self._wait_set.clear_entities()
        self._wait_set.add_subscription(self._waking[0][0].handle)
        self._wait_set.wait(int(seconds * 1e9))

    def _drain_all(self) -> None:
        """Ends once the other topics have nothing new after the IMU's queue has been emptied.

        Then no message is missing that arrived before one that was taken.
        """
        self._drain(self._others)
        for _ in range(_MAX_DRAINS):
            self._drain(self._waking)
            before = len(self._messages)
            self._drain(self._others)
            if len(self._messages) == before:
                return

    def _drain(self, subscriptions: list[Any]) -> None:
        for subscription, message_class, topic, _ in subscriptions:
            take = subscription.handle.take_message
            for _ in range(_DEPTH):
                taken = take(message_class, True)
                if taken is None:
                    break
                data, info = taken
                self._messages.append((info["source_timestamp"] or time.time_ns(), topic, data))

    def _run_callbacks(self) -> None:
        for _ in range(_MAX_CALLBACKS):
            try:
                task, _, _ = self._executor.wait_for_ready_callbacks(timeout_sec=0)
            except TimeoutException:
                return
            task()
            task.result()

    def _spin_while_messages_come(self) -> None:
        idle = 0  # one spin without a message may only have ended the executor's own cycle
        while idle < 2 and len(self._messages) < _MAX_STOCK_MESSAGES:
            before = len(self._messages)
            self._executor.spin_once(timeout_sec=0)
            idle = idle + 1 if len(self._messages) == before else 0
