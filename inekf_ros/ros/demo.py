"""`inekf demo`: play a simulated Cassie to the real node, and evaluate what it publishes."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from tqdm import tqdm

from inekf_ros.config.loading import load_config
from inekf_ros.errors import Finding, InekfError
from inekf_ros.estimator.estimate import (
    CONTACTS,
    GYROSCOPE_BIAS,
    INNOVATIONS,
    POSITION,
    Estimates,
)
from inekf_ros.files import read_urdf
from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.layout import Layouts
from inekf_ros.messages.schema import Schema, message_class
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.playback import Playback
from inekf_ros.offline.provenance import provenance
from inekf_ros.offline.results import Results, describe
from inekf_ros.offline.sim_bag import topic_types, write_sim
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.ros.harness import NodeProcess, Player, isolate
from inekf_ros.sim.walk import simulate

_DURATION = 15.0  # s
_ODOMETRY, _CONTACTS = "nav_msgs/msg/Odometry", "sensor_msgs/msg/JointState"


def run_demo(out: Path) -> None:
    isolate()
    cassie = load_config("cassie")
    with (
        Results(out, cassie.robot.feet, "simulated Cassie, through inekf_node") as results,
        TemporaryDirectory(prefix="inekf-") as scratch,
    ):
        folder, walk = Path(scratch) / "walk", simulate(cassie, duration=_DURATION)
        write_sim(folder, cassie, walk)
        with Bag(folder / "bag") as bag:
            messages = list(bag.messages(topic_types(cassie)))

        print("Starting inekf_node. The first time, it compiles the filter.", flush=True)
        with NodeProcess("-p", f"config:={folder / 'config.yaml'}") as node, Player() as player:
            player.advertise(topic_types(cassie))
            odometry = player.record("/odom", _ODOMETRY, raw=True)
            contacts = player.record("/inekf/contacts", _CONTACTS, raw=True)
            biases = player.record("/inekf/bias", "sensor_msgs/msg/Imu")
            reports = player.record("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
            node.wait_for("ready")
            player.connect()
            print(f"Playing {_DURATION:g} s of a simulated Cassie to it over DDS.", flush=True)
            player.play(_with_progress(messages))
            # Wait for diagnostics from after the end, which count everything that was published.
            end = player.node.get_clock().now().nanoseconds + SECOND // 2
            player.until(lambda: reports and _stamp(reports[-1]) > end, 60)
            health, findings = _contents(reports[-1]) if reports else ({}, [])
            player.until(lambda: min(len(odometry), len(contacts)) >= health.get("published", 0))
        if not (odometry and contacts and biases):
            raise InekfError(f"The node published no estimate. Its log:\n{node.log}")

        results.add(_estimates(odometry, contacts, biases, _replayed(folder)))
        truth = Trajectory(walk.stamp_ns, walk.position, walk.quat_xyzw)
        made_by = provenance(load_config(folder / "config.yaml"), read_urdf(folder / "robot.urdf"))
        summary = results.finish(findings, health, truth, made_by=made_by)
    for finding in findings:
        print(finding)
    print(describe(summary, out))


def _with_progress(messages: list[Any]) -> Iterator[Any]:
    layout = "walking {percentage:3.0f}% |{bar}| {remaining} left"
    yield from tqdm(messages, bar_format=layout, leave=False, disable=None)


def _replayed(folder: Path) -> Estimates:
    with Bag(folder / "bag") as bag:
        playback = Playback(bag, load_config(folder / "config.yaml"))
        return Estimates(np.vstack([estimates.rows for estimates in playback.run()]))


def _estimates(
    odometry: list[bytes], contacts: list[bytes], biases: list[Any], replayed: Estimates
) -> Estimates:
    """The node's estimates, from its topics. Innovations and slip, which it lacks, are replay's."""
    stamps, bodies = _table(odometry, _ODOMETRY, "pose", "twist")
    contact_stamps, flags = _table(contacts, _CONTACTS, "effort")
    vectors = [(bias.angular_velocity, bias.linear_acceleration) for bias in biases]
    both_biases = np.array([(g.x, g.y, g.z, a.x, a.y, a.z) for g, a in vectors])

    def held(values: np.ndarray, their_stamps: Any) -> np.ndarray:
        return values[(np.searchsorted(their_stamps, stamps, side="right") - 1).clip(0)]

    rows = held(replayed.rows, replayed.stamp_ns)
    rows[:, POSITION:GYROSCOPE_BIAS] = bodies
    rows[:, GYROSCOPE_BIAS:INNOVATIONS] = held(both_biases, [_stamp(bias) for bias in biases])
    rows[:, CONTACTS : CONTACTS + flags.shape[1]] = held(flags, contact_stamps)
    estimates = Estimates(rows)
    estimates.stamp_ns[:], estimates.ages[:] = stamps, np.nan
    return estimates


def _table(messages: list[bytes], type_name: str, *fields: str) -> tuple[np.ndarray, np.ndarray]:
    """The stamps of serialized messages, and a row of the numbers in ``fields`` for each."""
    schema, paths = Schema.from_class(message_class(type_name)), ("header.stamp", *fields)
    layouts = Layouts(schema, paths, lambda layout: [layout.numbers(path) for path in paths])
    table = np.array([sum((get(data) for get in layouts.find(data)), ()) for data in messages])
    return table[:, :2].astype(np.int64) @ (SECOND, 1), table[:, 2:]


def _stamp(message: Any) -> int:
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def _contents(report: Any) -> tuple[dict[str, float], list[Finding]]:
    health, findings = {}, []
    for pair in report.status[0].values:
        if pair.value.startswith("["):
            findings.append(Finding(pair.key, pair.value.partition("] ")[2]))
        else:
            health[pair.key] = float(pair.value)
    for key in ("odom_rate_hz", "odom_subscribers"):  # they show only the time after the walk
        del health[key]
    return health, findings
