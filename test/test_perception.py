"""A simulated Go2 with cameras and a lidar, replayed from its bag."""

import sys

import numpy as np
import pytest
from bag_writing import cdr, message, read_bag, write_bag
from perception import (
    LIDAR,
    NO_CAMERA,
    ONE_LENS,
    STEREO,
    flatness,
    front_wall,
    largest_jump,
    record,
    run,
)
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.offline.replay import replay
from inekf_ros.perception.ply import read_ply, write_ply
from inekf_ros.sim.options import CameraOptions, Gait, Ground, LidarOptions
from inekf_ros.sim.room import Room

SMALL = CameraOptions(240, 180, rate=10)


def codes(summary):
    return [finding["code"] for finding in summary["findings"]]


def test_a_wall_is_flat_and_in_its_place_only_with_deskewing(tmp_path):
    errors = []
    for is_timed in (True, False):
        walk = record(
            tmp_path, LIDAR, 5, rate=200, lidar=LidarOptions(firings=300, is_timed=is_timed)
        )
        assert codes(run(tmp_path)) == ([] if is_timed else ["lidar-no-time"])
        wall = front_wall(read_ply(tmp_path / "out" / "map.ply"))
        errors.append(np.sqrt(np.mean((wall[:, 0] - Room(walk).high[0]) ** 2)))
        assert (flatness(wall) < 0.02) == is_timed
    assert errors[0] < 0.03 < errors[1]


def test_a_stereo_camera_beats_slipping_legs_and_darkness_leaves_no_jump(tmp_path):
    gait, ground = Gait(turn_rate=0.2), Ground(slip=0.02, slip_every=1)
    camera = CameraOptions(240, 180, rate=10, dark=(7, 12))
    walk = record(tmp_path, STEREO, 15, gait=gait, ground=ground, rate=200, camera=camera)
    legs = run(tmp_path, NO_CAMERA)["errors"]["ate_m"]
    summary = run(tmp_path)
    assert codes(summary) == ["camera-no-features"]
    assert summary["errors"]["ate_m"] < 0.8 * legs
    assert largest_jump(tmp_path, walk) < 0.003
    ours = np.loadtxt(tmp_path / "out" / "trajectory.tum")[:, 1:4]
    errors = ours - walk.position[-len(ours) :]  # nor a jump that is merely spread over 0.1 s
    assert np.linalg.norm(errors[20:] - errors[:-20], axis=1).max() < 0.03


@pytest.fixture(scope="module")
def short(tmp_path_factory):
    folder = tmp_path_factory.mktemp("short")
    record(folder, STEREO | LIDAR, 2, rate=200, camera=SMALL, lidar=LidarOptions(firings=50))
    run(folder, NO_CAMERA | {"lidar.topic": None})
    return folder, np.loadtxt(folder / "out" / "trajectory.tum")


@pytest.mark.parametrize(
    ("keys", "code", "cause"),
    [
        ({"camera.image_topic": "/imag"}, "silent-topic", "Did you mean '/image'"),
        ({"camera.info_topic": "/info"}, "silent-topic", "/info: it is not in the bag"),
        ({"camera.image_topic": "/points", "lidar.topic": None}, "camera-image", "PointCloud2"),
        (NO_CAMERA | {"camera.features_topic": "/tracks"}, "silent-topic", "/tracks"),
        (NO_CAMERA | {"lidar.topic": "/point"}, "lidar-silent", "Did you mean '/points'"),
        (NO_CAMERA | {"lidar.topic": "/image"}, "lidar-unreadable", "PointCloud2"),
        (NO_CAMERA | {"lidar.frame": "laser"}, "lidar-frame", "no link 'laser'"),
    ],
)
def test_leg_odometry_continues_and_a_finding_gives_the_cause(short, keys, code, cause):
    folder, legs = short
    first = run(folder, keys)["findings"][0]
    assert first["code"] == code
    assert cause in first["message"]
    assert np.allclose(np.loadtxt(folder / "out" / "trajectory.tum"), legs, atol=1e-3)


def test_replay_writes_the_landmarks_and_can_localise_in_them(short, tmp_path):
    folder, _ = short
    assert not codes(run(folder, {"camera.landmarks": 20, "lidar.topic": None}))
    known = (folder / "out" / "landmarks.ply").rename(tmp_path / "known.ply")
    cloud, text = read_ply(known), np.loadtxt(folder / "out" / "landmarks.txt")
    assert len(text) >= 15
    assert np.allclose(np.column_stack([cloud[name] for name in ("id", *"xyz")]), text, atol=1e-5)
    write_ply(known, cloud | {"x": 10 - cloud["y"], "y": cloud["x"]})
    assert not codes(run(folder, {"camera.map": str(known), "lidar.topic": None}))
    (x, y, z), in_map = (
        np.loadtxt(folder / "out" / f"{name}.tum")[-1, 1:4]
        for name in ("trajectory", "trajectory_map")
    )
    assert in_map == pytest.approx([10 - y, x, z], abs=0.1)


def test_without_opencv_leg_odometry_continues_and_a_finding_gives_the_remedy(short, monkeypatch):
    folder, legs = short
    monkeypatch.setitem(sys.modules, "cv2", None)
    for name in ("perception.opencv", "messages.images"):
        monkeypatch.delitem(sys.modules, f"inekf_ros.{name}", raising=False)
    summary = run(folder, ONE_LENS | {"lidar.topic": None})
    assert codes(summary) == ["camera-image"]
    assert "pip install opencv" in summary["findings"][0]["message"]
    assert np.allclose(np.loadtxt(folder / "out" / "trajectory.tum"), legs, atol=1e-3)


def test_the_lidars_frame_from_tf_static_gives_the_same_map(short, tmp_path):
    folder, _ = short
    run(folder, NO_CAMERA)
    types, messages = read_bag(folder / "bag")
    x, y, z, w = Rotation.from_euler("xyz", LIDAR["lidar.rpy"]).as_quat()
    extrinsics = message(
        "geometry_msgs/msg/TransformStamped",
        header__frame_id="base",
        child_frame_id="laser",
        transform__translation=message("geometry_msgs/msg/Vector3", x=0.15, z=0.15),
        transform__rotation=message("geometry_msgs/msg/Quaternion", x=x, y=y, z=z, w=w),
    )
    types["/tf_static"] = kind = "tf2_msgs/msg/TFMessage"
    messages.append(("/tf_static", messages[-1][1], cdr(kind, transforms=[extrinsics])))
    bag = write_bag(tmp_path / "bag", "sqlite3", types, messages)
    keys = {"lidar.frame": "laser", "lidar.xyz": (0, 0, 0), "lidar.rpy": (0, 0, 0)}
    replay(bag, load_config(folder / "config.yaml", NO_CAMERA, keys), tmp_path, report=False)
    ours, expected = (read_ply(out / "map.ply") for out in (tmp_path, folder / "out"))
    assert all(np.allclose(ours[axis], expected[axis], atol=1e-5) for axis in "xyz")
