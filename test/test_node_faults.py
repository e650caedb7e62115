"""The node with bad input, a slow computer, another rclpy and signals."""

import signal
import time
from itertools import groupby

import pytest
from nodes import (
    DIAGNOSTICS,
    GO2,
    ODOMETRY,
    STRING,
    TYPES,
    Walk,
    call,
    parameters,
    patched,
)
from rclpy.qos import qos_profile_sensor_data
from std_srvs.srv import Trigger
from vendor_types import cdr, header

from inekf_ros.kernels.jit import COMPILED
from inekf_ros.offline.sim_bag import serialized, topic_types, write_sim
from inekf_ros.ros.harness import NodeProcess
from inekf_ros.ros.transport import can_enlarge_buffer
from inekf_ros.sim.walk import simulate

pytestmark = pytest.mark.usefixtures("ros")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    return Walk(tmp_path_factory.mktemp("walk"))


def test_different_rclpy_internals_fall_back_to_the_stock_executor(walk, player):
    code = "from inekf_ros.ros.inbox import Inbox\nInbox._wait_for_imu = lambda self: None"
    with NodeProcess(*parameters(config=walk.config), command=patched(code)) as node:
        player.advertise(TYPES)
        odometry = player.record("/odom", ODOMETRY)
        node.wait_for("[stock-executor]")
        walk.play(player, odometry)
        assert call(player, Trigger, "/inekf/reset").success
    walk.assert_replayed(odometry, tolerance=0.03)
    assert node.log.count("WARN") == 1, node.log


def test_status_and_diagnostics_recover_after_a_gap(tmp_path, player):
    if not COMPILED:
        pytest.skip("[no-numba] keeps the level at WARN")
    config, long_walk = tmp_path / "config.yaml", simulate(GO2, duration=8.0, rate=100)
    write_sim(tmp_path, GO2, long_walk)
    gap = range(long_walk.stamp_ns[100], long_walk.stamp_ns[140])
    with NodeProcess(*parameters(config=config)) as node:
        player.advertise(topic_types(GO2))
        statuses = player.record("/inekf/status", STRING)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        player.connect()
        player.play(message for message in serialized(GO2, long_walk) if message[1] not in gap)
    changes = " ".join(status for status, _ in groupby(message.data for message in statuses))
    assert "degraded tracking" in changes
    after = [r.status[0] for r in reports if "imu-gap" in {v.key for v in r.status[0].values}]
    assert after[0].message == "[imu-gap]" and "Tracking" in [status.message for status in after]


def test_a_node_that_is_stopped_for_a_second_loses_nothing(walk, player):
    if not (COMPILED and can_enlarge_buffer()):
        pytest.skip("needs numba, and net.core.rmem_max of 4 MiB")
    # Cut by count, so that 600 messages wait whatever the timing. Shared memory holds 512.
    before, during, after = walk.messages[:450], walk.messages[450:1050], walk.messages[1050:]
    with NodeProcess(*parameters(config=walk.config)) as node:
        player.advertise(TYPES, qos_profile_sensor_data)
        odometry = player.record("/odom", ODOMETRY)
        node.wait_for("ready")
        player.connect()
        player.play(before)
        assert player.until(lambda: len(odometry) > 80)
        node.process.send_signal(signal.SIGSTOP)
        try:
            player.play(during)
        finally:
            node.process.send_signal(signal.SIGCONT)
        walk.play(player, odometry, after)
    walk.assert_replayed(odometry)


def test_without_numba_an_overload_skips_samples_with_one_warning(player):
    code = "import sys\nsys.modules['numba'] = None"
    imu = {"linear_acceleration": {"z": 9.81}}
    flood = [
        ("/imu", t // 4, cdr(TYPES["/imu"], header=header(t), **imu))
        for t in range(10**9, 13 * 10**9, 400_000)
    ]
    with NodeProcess(*parameters(config="go2", robot__feet="[]"), command=patched(code)) as node:
        player.advertise({"/imu": TYPES["/imu"]})
        odometry = player.record("/odom", ODOMETRY, raw=True)
        node.wait_for("ready")
        player.connect()
        player.play(flood)
        node.wait_for("[overload]", 20)
        assert player.until(lambda: odometry)
    assert (node.log.count("[no-numba]"), node.log.count("[overload]")) == (1, 1)
    assert "Install numba" in node.log


def test_silent_topics_and_incompatible_qos_are_reported(walk, player):
    player.advertise({"/robot_description": STRING, "/joint_state": TYPES["/joint_states"]})
    player.publishers.clear()
    with NodeProcess(*parameters(config="go2")) as node:
        player.advertise({"/imu": TYPES["/imu"]})
        reports = player.record("/diagnostics", DIAGNOSTICS)
        node.wait_for("ready")
        node.wait_for("[incompatible-qos] Topic robot_description", 20)
        player.connect()
        player.play(message for message in walk.messages if message[0] == "/imu")
        node.wait_for("[silent-topic] Topic /imu: its messages have stopped", 20)
        assert player.until(lambda: reports and "silent-topic" in reports[-1].status[0].message)
    assert "Did you mean '/joint_state'" in node.log
    assert node.log.count("[silent-topic]") == 3, node.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (parameters(config="casie"), "Did you mean 'cassie'"),
        (parameters(config="go2,vn100", robot__foot_radus=0.1), "'robot.foot_radius'"),
        (parameters(config="[go2,vn100]", robot__base_frame="bse"), "Did you mean 'base'"),
        (parameters(config="go2", imu__topic="a//b"), "not a valid topic name"),
        (parameters(config="go2", imu__topic="/text"), "sensor_msgs/Imu"),
        (["--params-file", "absent.yaml"], "absent.yaml"),
    ],
)
def test_bad_input_ends_with_one_message(player, arguments, message):
    player.advertise({"/text": STRING})
    with NodeProcess(*arguments) as node:
        assert node.wait(60) == 1
    assert message in node.log and "Traceback" not in node.log, node.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_while_it_compiles(number, tmp_path, monkeypatch):
    if not COMPILED:
        pytest.skip("nothing is compiled without numba")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with NodeProcess(*parameters(config="go2")) as node:
        node.wait_for("compiling")
        time.sleep(0.5)
        node.process.send_signal(number)
        assert node.wait(60) == 0
    assert "ready" not in node.log and "Traceback" not in node.log, node.log
