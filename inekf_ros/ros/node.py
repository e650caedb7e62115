"""The estimator node's loop: a fast cycle for each IMU message, and a slow poll for the rest.

Both use the steady clock, so a slow or paused /clock does not delay them.
"""

import gc
import os
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rclpy.node import Node
from std_srvs.srv import Trigger

from inekf_ros.config.loading import load_config
from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.kernels import jit
from inekf_ros.ros.diagnostics import Diagnostics
from inekf_ros.ros.inbox import Inbox
from inekf_ros.ros.inputs import Inputs
from inekf_ros.ros.load_shedding import LoadShedder
from inekf_ros.ros.odometry import OdometryPublisher
from inekf_ros.ros.optional_outputs import OptionalOutputs
from inekf_ros.ros.parameters import read_parameters
from inekf_ros.ros.robot import RobotSource
from inekf_ros.ros.status import StatusPublisher

_POLL_PERIOD = 0.1  # s
_CONNECTING_POLL_PERIOD = 0.02  # s, so that few messages are lost before the node subscribes
_MAX_WAIT = 0.02  # s for an IMU message, so that the status soon shows that none came
_DIAGNOSTICS_PERIOD = 1.0  # s


class EstimatorNode:
    def __init__(self, node: Node) -> None:
        config, description = read_parameters(node)
        self._node, self._diagnostics = node, Diagnostics(node)
        self._is_aided = bool(config.aiding)
        warn = self._diagnostics.warn
        self._robot = RobotSource(node, config, description, warn)
        self._inbox = Inbox(node, warn)
        self._inputs = Inputs(node, config, self._inbox)
        self._shedder = LoadShedder(self._inputs.imu_topic, warn)
        self._odometry = OdometryPublisher(node, config, warn)
        self._optional_outputs = OptionalOutputs(node, config, self._odometry.frame)
        self._status = StatusPublisher(node)
        self._estimator: BufferedEstimator | None = None
        self._newest: Estimates | None = None  # the latest estimates since the last poll
        self._next_report, self._published_at_report = time.monotonic() + _DIAGNOSTICS_PERIOD, 0
        node.create_service(Trigger, "~/reset", self._on_reset)
        if config == Config():
            advice = f"Give -p config:=..., or a --params-file for /** or {node.get_name()}."
            warn(Finding("no-config", f"No key is set, so only the IMU is used. {advice}"))

    def run(self, stop: Callable[[], bool]) -> None:
        if not stop():
            self._load_filter()
        next_poll = 0.0
        while not stop():
            start = time.monotonic()
            if self._estimator:
                self._cycle(self._estimator)
            self._status.check_timeout(start)
            end = time.monotonic()
            self._shedder.note_cycle(start, end)
            if end >= next_poll:  # right after publishing, the next IMU message is furthest away
                self._poll(stop)
                connected = self._estimator and not self._inputs.missing
                next_poll = end + (_POLL_PERIOD if connected else _CONNECTING_POLL_PERIOD)
            self._inbox.wait(_MAX_WAIT)
        self._show_findings()

    def _load_filter(self) -> None:
        """The code is the same for every robot, so it is compiled before the model is known."""
        if jit.COMPILED:
            with _exit_on_signal(self._node), warnings.catch_warnings():
                log = self._node.get_logger()
                log.info("loading the filter (compiling, if this is the first time)")
                warnings.filterwarnings("ignore", r"\[no-numba\]")
                BufferedEstimator(load_config({"gps.topic": "fix" if self._is_aided else None}))
        if not jit.COMPILED:
            self._diagnostics.warn(jit.no_numba_finding())

    def _cycle(self, estimator: BufferedEstimator) -> None:
        self._inputs.feed(self._shedder.decimate_inputs(self._inbox.take()))
        if estimates := estimator.run():
            self._status.update(estimates)
            self._odometry.publish(estimates, self._shedder.decimate_outputs(range(len(estimates))))
            self._newest = estimates
        self._inputs.relays.publish(self._shedder.output_stride)

    def _poll(self, stop: Callable[[], bool]) -> None:
        if self._estimator and self._newest:  # first, because `serve` may reset the estimator
            self._optional_outputs.publish(self._newest[-1], self._estimator)
        self._newest = None
        self._inbox.serve()
        if (robot := self._robot.take_update()) and not stop():
            self._start(*robot)
        if self._estimator:
            self._inputs.discover()
            self._inputs.check_silence()
            self._inputs.relays.poll()
            self._odometry.poll()
            self._show_findings()
        if time.monotonic() >= self._next_report:
            self._report()

    def _start(self, config: Config, urdf: str | None) -> None:
        try:
            self._estimator = BufferedEstimator(config, urdf)
        except InekfError as error:
            self._robot.reject(config, error)
            return
        self._odometry.start(self._estimator.model)
        self._inputs.start(self._estimator)
        gc.freeze()  # otherwise a full collection would scan numba's objects, and stall for 100 ms
        topics = ", ".join(self._inputs.intake.topics)
        self._node.get_logger().info(
            f"ready: {len(config.robot.feet)} feet; model: {self._robot.origin}; inputs: {topics}"
        )

    def _show_findings(self) -> None:
        if self._estimator:
            for finding in (*self._inputs.intake.findings, *self._estimator.findings):
                self._diagnostics.warn(finding)

    def _report(self) -> None:
        now, published = time.monotonic(), self._odometry.published
        rate = (published - self._published_at_report) / (
            now - self._next_report + _DIAGNOSTICS_PERIOD
        )
        health = {"odom_rate_hz": rate, "published": published, "skipped": self._shedder.skipped}
        health["odom_subscribers"] = self._odometry.subscribers
        present = []
        if self._estimator:
            intake = self._inputs.intake
            health |= self._estimator.health() | intake.health()
            present += ["silent-topic"] * intake.has_silent_topic
        present += ["overload"] * self._shedder.is_shedding
        self._diagnostics.publish(health, rate > 0, self._status.status, present)
        if self._published_at_report:
            self._robot.freeze()
        self._next_report, self._published_at_report = now + _DIAGNOSTICS_PERIOD, published

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = False, "The node is still waiting for its model."
        if self._estimator:
            self._estimator.reset()
            response.success, response.message = True, "Reset: odom restarts."
        self._node.get_logger().info(response.message)
        return response


@contextmanager
def _exit_on_signal(node: Node) -> Iterator[None]:
    """Exit at once on a signal. Compiling is slow, and numba may swallow an exception."""

    def exit_now(*_: object) -> None:
        node.destroy_node()
        os._exit(0)

    handlers = {
        number: signal.signal(number, exit_now) for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
