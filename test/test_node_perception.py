"""The tracker's and the lidar's nodes beside the estimator's, over real DDS."""

import re

import numpy as np
import pytest
from nodes import (
    DIAGNOSTICS,
    ODOMETRY,
    call,
    expire,
    health,
    latched,
    parameters,
    play,
    reaching,
    start,
)
from perception import LIDAR, NO_CAMERA, STEREO, off_the_walls, record, run
from rclpy.qos import qos_profile_sensor_data
from scipy.spatial import cKDTree
from std_srvs.srv import Trigger
from test_clouds import CLOUD, read

from inekf_ros.offline.bag.reader import Bag
from inekf_ros.perception.ply import read_ply
from inekf_ros.ros.harness import Player
from inekf_ros.sim.options import CameraOptions, Gait, LidarOptions
from inekf_ros.sim.room import Room


@pytest.fixture(scope="module")
def walk(ros, tmp_path_factory):
    folder, sensors = tmp_path_factory.mktemp("walk"), {"camera": CameraOptions(240, 180, rate=10)}
    walk = record(
        folder, STEREO | LIDAR, 3, gait=Gait(), rate=200, lidar=LidarOptions(firings=200), **sensors
    )
    run(folder, NO_CAMERA)
    with Bag(folder / "bag") as bag:
        types = {name: topic.type_name for name, topic in bag.topics.items()}
        return folder, types, list(bag.messages(types)), Room(walk)


def start_node(name, **values):
    """Its queues drop no image or scan on a slow computer, and the estimator soon finds it."""
    code = """
from inekf_ros.ros import stage, transport
stage._DEPTH, profile = 100, transport.frequent_announcements()
profile.__enter__()
"""
    return start(*parameters(**values), name=name, code="" if name == "main" else code)


def connect_with_lidar(player, estimator):
    """Returns odom's messages, once the estimator publishes them to the lidar node too."""
    odometry, reports = player.record("/odom", ODOMETRY), player.record("/diagnostics", DIAGNOSTICS)
    estimator.wait_for("ready")
    player.connect(nodes=2)
    assert player.until(lambda: health(reports, "odom_subscribers") == 2)
    return odometry


def points(cloud):
    return np.column_stack([cloud[axis] for axis in "xyz"])


def test_images_become_tracks_and_landmarks_with_a_latched_calibration(walk):
    folder, types, messages, room = walk
    config, infos = folder / "config.yaml", ("/camera_info", "/right_info")
    with Player() as player:
        player.advertise({topic: types[topic] for topic in infos}, latched())
        player.play([m for m in messages if m[0] in infos][:2])
        player.advertise({"/right": types["/right"]}, qos_profile_sensor_data)
        player.advertise({t: types[t] for t in types.keys() - {*player.publishers, "/points"}})
        tracks = player.record("/features", CLOUD, raw=True)
        odometry = player.record("/odom", ODOMETRY)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        maps = player.record("/inekf/landmarks", CLOUD, raw=True)
        with (
            start_node("tracker", config=config) as tracker,
            start_node("main", config=config, camera__landmarks=25) as estimator,
        ):
            estimator.wait_for("ready")
            player.connect(nodes=2)
            assert player.until(lambda: player.node.count_subscribers("/features") == 2)
            assert player.until(
                lambda: all(health(reports, f"{topic} messages") for topic in infos)
            )
            others = [m for m in messages if m[0] not in (*infos, "/points")]

            def has_reached(time):
                frames = (time - others[0][1]) // 10**8
                return len(tracks) >= frames - 2 and (frames < 6 or reaching(odometry)(time))

            play(player, others, has_reached, speed=1.0, start_up=0)
            assert player.until(lambda: len(tracks) >= 25 and health(reports, "camera_used"))
            assert player.until(lambda: maps and len(read(maps[-1])["id"]) >= 10)
    assert (tracker.process.returncode, estimator.process.returncode) == (0, 0)
    assert "WARN" not in tracker.log + estimator.log, tracker.log + estimator.log
    assert np.nanmedian(read(tracks[5])["u"] - read(tracks[5])["u_right"]) > 1
    assert set(read(maps[-1])["id"]) <= {name for data in tracks for name in read(data)["id"]}
    assert np.median(off_the_walls(points(read(maps[-1])), room)) < 0.3


def test_the_lidar_node_maps_as_replay_does_and_restarts_with_odom(walk, tmp_path):
    folder, types, messages, _ = walk
    config, file = folder / "config.yaml", tmp_path / "saved.ply"
    types = {topic: types[topic] for topic in ("/imu", "/joint_states", "/foot_force", "/points")}
    no_camera = {"camera.image_topic": "''", "camera.right_image_topic": "''"}
    messages, replayed = [m for m in messages if m[0] in types], read_ply(folder / "out/map.ply")
    last_imu = max(time for topic, time, _ in messages if topic == "/imu")
    with (
        Player() as player,
        start_node("lidar", config=config, lidar__map_file=file) as lidar,
        start_node("main", config=config, **no_camera) as estimator,
    ):
        player.advertise(types)
        scans = player.record("/inekf_lidar/points", CLOUD, raw=True)
        maps = player.record("/inekf_lidar/map", CLOUD, raw=True)
        odometry = connect_with_lidar(player, estimator)
        assert not call(player, Trigger, "/inekf_lidar/save_map").success
        play(player, messages, reaching(odometry, lag=0))
        assert player.until(lambda: len(scans) >= 26)
        assert call(player, Trigger, "/inekf_lidar/save_map").success
        saved = points(read_ply(file))
        assert player.until(lambda: maps and np.array_equal(points(read(maps[-1])), saved))
        assert "WARN" not in lidar.log, lidar.log
        assert player.until(lambda: reaching(odometry, lag=0)(last_imu))
        first_scans, odometry[:], scans[:] = scans.copy(), [], []
        play(
            player, messages[: len(messages) // 2], reaching(odometry, lag=0)
        )  # as a bag that loops
        lidar.wait_for("[lidar-new-map]")
        assert player.until(lambda: len(scans) >= 5)
    assert lidar.process.returncode == 0
    assert list(read(first_scans[5])) == ["x", "y", "z", "intensity", "ring", "time"]
    assert len(saved) == pytest.approx(len(replayed["x"]), rel=0.05)
    assert np.median(cKDTree(points(replayed)).query(saved)[0]) < 0.01
    assert 0 < len(read_ply(file)["x"]) < 0.8 * len(saved)


def test_the_lidar_node_finds_a_clock_that_is_years_behind(walk):
    folder, types, messages, _ = walk
    types = {topic: types[topic] for topic in ("/imu", "/joint_states", "/foot_force", "/points")}
    no_camera = {"camera.image_topic": "''", "camera.right_image_topic": "''"}

    def shifted(data):
        return (
            data[:4]
            + (int.from_bytes(data[4:8], "little") - 10**9).to_bytes(4, "little")
            + data[8:]
        )

    messages = [(t, a, shifted(d) if t == "/points" else d) for t, a, d in messages if t in types]
    with (
        Player() as player,
        start_node("lidar", config=folder / "config.yaml") as lidar,
        start_node("main", config=folder / "config.yaml", **no_camera) as estimator,
    ):
        player.advertise(types)
        scans = player.record("/inekf_lidar/points", CLOUD, raw=True)
        odometry = connect_with_lidar(player, estimator)
        play(player, messages, reaching(odometry, lag=0))
        assert player.until(lambda: len(scans) >= 24)
        lidar.wait_for("so they are shifted")
    offset = float(re.search(r"its stamps are (\S+) s behind", lidar.log)[1])
    assert offset == pytest.approx(1e9, abs=0.11)  # odom may be one step of `play` late


def test_missing_topics_and_keys_are_reported(walk):
    with (
        start_node("lidar", lidar__topic="cloud") as lidar,
        start_node("tracker", config="go2") as tracker,
    ):
        assert tracker.wait() == 1
        lidar.wait_for("ready")
        expire(lidar)
        lidar.wait_for("nothing publishes /cloud")
        lidar.wait_for("nothing publishes /odom")
    assert "inekf_tracker: There is nothing to track" in tracker.log
