"""The node with bad input, a slow computer, another rclpy and signals."""

import signal
import time
from itertools import count, groupby, islice

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from nodes import (
    DIAGNOSTICS,
    GO2,
    ODOMETRY,
    STRING,
    TYPES,
    Walk,
    call,
    expire,
    health,
    parameters,
    play,
    program,
    reaching,
    start,
)
from rclpy.qos import qos_profile_sensor_data
from std_srvs.srv import Trigger
from vendor_types import cdr, header

from inekf_ros.estimator.estimate import Estimates, row_width
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.offline.sim_bag import serialized, topic_types, write_sim
from inekf_ros.ros.harness import NodeProcess
from inekf_ros.ros.status import StatusPublisher
from inekf_ros.ros.transport import can_enlarge_buffer
from inekf_ros.sim.walk import simulate

pytestmark = pytest.mark.usefixtures("ros")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return Walk(tmp_path_factory.mktemp("walk"))


def test_different_rclpy_internals_fall_back_to_the_stock_executor(walk, player):
    code = "from inekf_ros.ros.inbox import Inbox\nInbox._wait_for_imu = lambda self: None"
    with start(*parameters(config=walk.config), code=code) as node:
        player.advertise(TYPES)
        odometry = player.record("/odom", ODOMETRY)
        node.wait_for("[stock-executor]")
        player.connect()
        walk.play(player, odometry)
        assert call(player, Trigger, "/inekf/reset").success
    walk.assert_replayed(odometry, tolerance=0.03)
    assert node.log.count("WARN") == 1, node.log


def test_the_status_worsens_while_no_estimate_comes_and_recovers_with_the_next(player):
    publisher, sent = StatusPublisher(player.node), player.record("/inekf_player/status", STRING)
    assert player.until(lambda: publisher._publisher.get_subscription_count())
    tracking = Estimates(np.zeros((1, row_width(0))))
    publisher.update(tracking)
    for age in (0.05, 0.101, 0.12, 0.251, 0.3, 0.37):
        publisher.check_timeout(publisher._estimated_at + age)
    publisher.update(tracking)
    assert player.until(lambda: len(sent) == 5)
    assert [message.data for message in sent] == [
        "tracking",
        "degraded",
        "lost",
        "lost",
        "tracking",
    ]


def test_status_and_diagnostics_recover_after_a_gap_and_show_a_silent_imu(tmp_path, player):
    if not COMPILED:
        pytest.skip("[no-numba] keeps the level at WARN")
    config, long_walk = tmp_path / "config.yaml", simulate(GO2, duration=10.0, rate=100)
    write_sim(tmp_path, GO2, long_walk)
    gap = range(long_walk.stamp_ns[100], long_walk.stamp_ns[140])
    messages = [message for message in serialized(GO2, long_walk) if message[1] not in gap]
    code = "from inekf_ros.ros import diagnostics\ndiagnostics._RECENT = 0.0"

    def after_the_gap():
        return [r.status[0] for r in reports if "imu-gap" in {v.key for v in r.status[0].values}]

    with start(*parameters(config=config), code=code) as node:
        player.advertise(topic_types(GO2))
        odometry, statuses = (
            player.record("/odom", ODOMETRY),
            player.record("/inekf/status", STRING),
        )
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        player.connect()
        play(player, messages[:600], reaching(odometry))
        for first in range(600, len(messages), 210):
            if all(report.message != "Tracking" for report in after_the_gap()):
                play(player, messages[first : first + 210], reaching(odometry), speed=1.0)
        assert player.until(lambda: "Tracking" in [report.message for report in after_the_gap()])
        assert player.until(lambda: statuses and statuses[-1].data == "tracking")
        expire(node)
        assert player.until(lambda: statuses[-1].data == "lost")
        assert player.until(lambda: reports[-1].status[0].level == DiagnosticStatus.ERROR)
    changes = " ".join(status for status, _ in groupby(message.data for message in statuses))
    assert changes.startswith("lost") and "tracking degraded tracking" in changes
    first, recovered = (
        after_the_gap()[0],
        next(r for r in after_the_gap() if r.message == "Tracking"),
    )
    assert "[imu-gap]" in first.message and first.level != recovered.level == DiagnosticStatus.OK


@pytest.mark.parametrize("contacts", ["stamped", "without a header"])
def test_a_node_that_is_stopped_for_a_second_loses_nothing(walk, player, contacts):
    if not (COMPILED and can_enlarge_buffer()):
        pytest.skip("needs numba, and net.core.rmem_max of 4 MiB")
    types, messages, field, tolerance = TYPES, walk.messages, "effort", 1e-6
    if contacts != "stamped":  # then each may be placed up to one sample early
        types, messages = topic_types(GO2), list(serialized(GO2, walk.simulated))
        field, tolerance = "data", 0.005
    # Cut by count, so that 600 messages wait whatever the timing. Shared memory holds 512.
    before, during, after = messages[:450], messages[450:1050], messages[1050:]
    with start(*parameters(config=walk.config, contacts__field=field)) as node:
        player.advertise(types, qos_profile_sensor_data)
        odometry = player.record("/odom", ODOMETRY)
        node.wait_for("ready")
        player.connect()
        play(player, before, reaching(odometry))
        node.process.send_signal(signal.SIGSTOP)
        try:
            player.play(during)
        finally:
            node.process.send_signal(signal.SIGCONT)
        walk.play(player, odometry, after)
    walk.assert_replayed(odometry, tolerance)


def test_without_numba_an_overload_skips_samples_with_one_warning(player):
    command = program(code="import sys\nsys.modules['numba'] = None")
    imu, stamps = {"linear_acceleration": {"z": 9.81}}, count(10**9, 400_000)

    def flood_until_overloaded():
        burst = [cdr(TYPES["/imu"], header=header(t), **imu) for t in islice(stamps, 2000)]
        player.play(("/imu", 0, data) for data in burst)
        return player.until(lambda: "[overload]" in node.log and odometry, 0.5)

    with NodeProcess(*parameters(config="go2", robot__feet="[]"), command=command) as node:
        player.advertise({"/imu": TYPES["/imu"]})
        odometry = player.record("/odom", ODOMETRY, raw=True)
        node.wait_for("ready")
        player.connect()
        assert player.until(flood_until_overloaded)
    assert (node.log.count("[no-numba]"), node.log.count("[overload]")) == (1, 1)
    assert "Install numba" in node.log


def test_silent_topics_and_incompatible_qos_are_reported(walk, player):
    player.advertise({"/robot_description": STRING, "/joint_state": TYPES["/joint_states"]})
    player.publishers.clear()
    # DDS announces publishers in order, so once the node has found this one it knows those above.
    player.advertise({"/imu": TYPES["/imu"]})
    with start(*parameters(config="go2")) as node:
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        player.connect()
        player.play([message for message in walk.messages if message[0] == "/imu"][:20])
        assert player.until(lambda: health(reports, "/imu messages") == 20)
        expire(node)
        node.wait_for("[incompatible-qos] Topic robot_description")
        node.wait_for("[silent-topic] Topic /imu: its messages have stopped")
        assert player.until(lambda: "silent-topic" in reports[-1].status[0].message)
    assert "Did you mean '/joint_state'" in node.log
    assert node.log.count("[silent-topic]") == 3, node.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (parameters(config="casie"), "Did you mean 'cassie'"),
        (parameters(config="go2,vn100", robot__foot_radus=0.1), "'robot.foot_radius'"),
        (
            parameters(
                config="[go2,vn100]", robot__urdf=GO2.robot.fallback_urdf, robot__base_frame="bse"
            ),
            "Did you mean 'base'",
        ),
        (parameters(config="go2", landmarks__topic="a", landmarks__map="absent.txt"), "absent.txt"),
        (parameters(config="go2", imu__topic="a//b"), "not a valid topic name"),
        (parameters(config="go2", imu__topic="/text"), "sensor_msgs/Imu"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
    ],
)
def test_bad_input_ends_with_one_message(player, arguments, message):
    player.advertise({"/text": STRING})
    with NodeProcess(*arguments) as node:
        assert node.wait() == 1
    assert message in node.log and "Traceback" not in node.log, node.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_while_it_compiles(number, tmp_path, monkeypatch):
    if not COMPILED:
        pytest.skip("nothing is compiled without numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with NodeProcess(*parameters(config="go2")) as node:
        node.wait_for("compiling")
        time.sleep(0.5)  # any moment must do; this one is likely to be inside numba
        node.process.send_signal(number)
        assert node.wait() == 0
    assert "ready" not in node.log and "Traceback" not in node.log, node.log
