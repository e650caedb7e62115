"""The tracker's and the lidar's nodes beside the estimator's, over real DDS."""

import numpy as np
import pytest
from nodes import DIAGNOSTICS, call, latched, parameters, program
from perception import LIDAR, NO_CAMERA, STEREO, off_the_walls, record, run
from rclpy.qos import qos_profile_sensor_data
from scipy.spatial import cKDTree
from std_srvs.srv import Trigger
from test_clouds import CLOUD, read

from inekf_ros.offline.bag.reader import Bag
from inekf_ros.perception.ply import read_ply
from inekf_ros.ros.harness import NodeProcess, Player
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


def start(name, **values):
    return NodeProcess(*parameters(**values), command=program(name))


def points(cloud):
    return np.column_stack([cloud[axis] for axis in "xyz"])


def health(reports, key):
    values = [v.value for report in reports for v in report.status[0].values if v.key == key]
    return float(values[-1]) if values else 0


def test_images_become_tracks_and_landmarks_with_a_latched_calibration(walk):
    folder, types, messages, room = walk
    config, infos = folder / "config.yaml", ("/camera_info", "/right_info")
    with Player() as player:
        player.advertise({topic: types[topic] for topic in infos}, latched())
        player.play([m for m in messages if m[0] in infos][:2])
        player.advertise({"/right": types["/right"]}, qos_profile_sensor_data)
        player.advertise({t: types[t] for t in types.keys() - {*player.publishers, "/points"}})
        tracks = player.record("/features", CLOUD, raw=True)
        reports = player.record("/diagnostics", DIAGNOSTICS)
        maps = player.record("/inekf/landmarks", CLOUD, raw=True)
        with (
            start("tracker", config=config) as tracker,
            start("main", config=config, camera__landmarks=25) as estimator,
        ):
            estimator.wait_for("ready")
            player.connect()
            player.play([m for m in messages if m[0] not in (*infos, "/points")])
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
    with (
        Player() as player,
        start("lidar", config=config, lidar__map_file=file) as lidar,
        start("main", config=config, **no_camera) as estimator,
    ):
        player.advertise(types)
        scans = player.record("/inekf_lidar/points", CLOUD, raw=True)
        maps = player.record("/inekf_lidar/map", CLOUD, raw=True)
        estimator.wait_for("ready")
        player.connect()
        assert not call(player, Trigger, "/inekf_lidar/save_map").success
        player.play(messages)
        assert player.until(lambda: len(scans) >= 26)
        assert call(player, Trigger, "/inekf_lidar/save_map").success
        saved = points(read_ply(file))
        assert player.until(lambda: maps and np.array_equal(points(read(maps[-1])), saved))
        assert "WARN" not in lidar.log, lidar.log
        player.play(messages[: len(messages) // 2])  # as a bag that loops
        lidar.wait_for("[lidar-new-map]", 10)
        assert player.until(lambda: len(scans) >= 30)
    assert lidar.process.returncode == 0
    assert list(read(scans[5])) == ["x", "y", "z", "intensity", "ring", "time"]
    assert len(saved) == pytest.approx(len(replayed["x"]), rel=0.05)
    assert np.median(cKDTree(points(replayed)).query(saved)[0]) < 0.01
    assert 0 < len(read_ply(file)["x"]) < 0.8 * len(saved)


def test_missing_topics_and_keys_are_reported(walk):
    with start("lidar", lidar__topic="cloud") as lidar, start("tracker", config="go2") as tracker:
        assert tracker.wait(60) == 1
        lidar.wait_for("nothing publishes /cloud", 60)
        lidar.wait_for("nothing publishes /odom", 5)
    assert "inekf_tracker: There is nothing to track" in tracker.log
