"""The aiding sensors' messages, through replay."""

import json

import numpy as np
import pytest
from bag_writing import write_bag
from test_aiding import EXTRINSICS, LANDMARKS, Scene
from vendor_types import cdr, header, xyz

from inekf_ros import InekfError, load_config
from inekf_ros.aiding.known_map import read_map
from inekf_ros.offline.replay import replay
from inekf_ros.offline.trajectory import read_tum

IMU, FIX, CLOUD = "sensor_msgs/msg/Imu", "sensor_msgs/msg/NavSatFix", "sensor_msgs/msg/PointCloud2"
ODOMETRY, LATE_NS = "nav_msgs/msg/Odometry", 400_000_000
COVARIANCE = np.diag([1e-4] * 6).ravel()


def fix(latitude, longitude, altitude, variance, status=0):
    place = {"latitude": latitude, "longitude": longitude, "altitude": altitude}
    return {
        "status": {"status": status},
        "position_covariance": variance * np.eye(3).ravel(),
        **place,
    }


def cloud(ids, points, names=("x", "y", "z", "id")):
    rows = np.zeros(len(ids), [("point", ">f8", 3), ("spare", "u1", 3), ("id", ">u2")])
    rows["point"], rows["id"] = points, ids
    parts = zip(names, (0, 8, 16, 27), (8, 8, 8, 4), strict=True)
    return {
        "fields": [{"name": name, "offset": at, "datatype": kind} for name, at, kind in parts],
        "height": 1,
        "width": len(ids),
        "point_step": rows.itemsize,
        "is_bigendian": True,
        "data": rows.tobytes(),
    }


def pose(position, quat_xyzw):
    return {"position": xyz(position), "orientation": xyz(quat_xyzw)}


def pose_with_covariance(*values):
    return {"pose": {"pose": pose(*values), "covariance": COVARIANCE}}


def twist_with_covariance(velocity):
    return {"twist": {"twist": {"linear": xyz(velocity)}, "covariance": COVARIANCE * 9}}


# The group, the type, its fields from the arguments of the estimator's call, and more of those.
MESSAGES = [
    ("gps", FIX, fix, ()),
    ("magnetometer", "sensor_msgs/msg/MagneticField", lambda b: {"magnetic_field": xyz(b)}, ()),
    ("external_pose", "geometry_msgs/msg/PoseStamped", lambda *a: {"pose": pose(*a)}, ()),
    ("external_pose", "geometry_msgs/msg/PoseWithCovarianceStamped", pose_with_covariance, (1e-4,)),
    ("external_pose", ODOMETRY, pose_with_covariance, (1e-4,)),
    (
        "external_velocity",
        "geometry_msgs/msg/TwistStamped",
        lambda v: {"twist": {"linear": xyz(v)}},
        (),
    ),
    (
        "external_velocity",
        "geometry_msgs/msg/TwistWithCovarianceStamped",
        twist_with_covariance,
        (9e-4,),
    ),
    ("external_velocity", ODOMETRY, twist_with_covariance, (9e-4,)),
    ("landmarks", CLOUD, cloud, ()),
]


def replayed(folder, scene, config, type_name, fields, aiding, report=False):
    log, messages = scene.log, []
    for t, rates, forces in zip(
        log.stamp_ns.tolist(), log.gyroscope, log.accelerometer, strict=True
    ):
        readings = {"angular_velocity": xyz(rates), "linear_acceleration": xyz(forces)}
        messages.append((config.imu.topic, t, cdr(IMU, header=header(t), **readings)))
    for _, (t, *values) in aiding:
        messages.append(
            ("/on", t + LATE_NS + 1, cdr(type_name, header=header(t), **fields(*values)))
        )
    types = {config.imu.topic: IMU, "/on": type_name}
    bag = write_bag(folder / "bag", "mcap", types, sorted(messages, key=lambda m: m[1]))
    return replay(bag, config, folder / "out", report=report)


def footless(scene, aiding):
    return scene.config(aiding, {"robot.feet": [], "imu.topic": "/imu"})


@pytest.mark.parametrize(("group", "type_name", "fields", "more"), MESSAGES)
def test_replay_gives_what_the_python_calls_give(tmp_path, group, type_name, fields, more):
    scene = Scene(4.0)
    aiding = getattr(scene, group)()
    summary = replayed(tmp_path, scene, footless(scene, aiding), type_name, fields, aiding)
    calls = [(method, (*values, *more)) for method, values in aiding]
    expected, estimator = scene.run(calls, {"robot.feet": []}, late=LATE_NS * 1e-9)
    assert not summary["findings"] and summary["health"][f"{group}_used"] > 10
    out = tmp_path / "out"
    np.testing.assert_allclose(
        read_tum(out / "trajectory.tum").position, expected.position, atol=1e-5
    )
    placed = expected.map_position[np.isfinite(expected.map_position[:, 0])]
    assert (out / "trajectory_map.tum").exists() == (
        group not in ("external_velocity", "landmarks")
    )
    if len(placed):
        np.testing.assert_allclose(read_tum(out / "trajectory_map.tum").position, placed, atol=1e-5)
    if group == "landmarks":
        assert (
            set(read_map(out / "landmarks.txt"))
            == set(estimator.landmarks())
            <= {*range(len(LANDMARKS))}
        )


def test_a_map_among_the_results_is_kept_and_extended(tmp_path):
    scene = Scene(2.0)
    aiding, path = scene.landmarks(), tmp_path / "out" / "landmarks.txt"
    replayed(tmp_path, scene, footless(scene, aiding), CLOUD, cloud, aiding)
    first, whole = read_map(path), path.read_text().splitlines()
    path.write_text("\n".join(whole[:-1]))
    keys = {"robot.feet": [], "imu.topic": "/imu", "landmarks.map": path}
    replay(tmp_path / "bag", scene.config(aiding, keys), path.parent, report=False)
    assert path.read_text().splitlines()[:-1] == whole[:-1]
    assert read_map(path).keys() == first.keys()


def test_the_report_shows_the_map_and_the_summary_its_origin(tmp_path):
    scene = Scene(4.0)
    config = load_config({"imu.topic": "/imu", "gps": {"topic": "on", **EXTRINSICS}})
    replayed(tmp_path, scene, config, FIX, fix, aiding := scene.gps(), report=True)
    assert "Path in the map" in (tmp_path / "out" / "report.html").read_text()
    health = json.loads((tmp_path / "out" / "summary.json").read_text())["health"]
    assert health["gps_origin_latitude"] == aiding[0][1][1]


@pytest.mark.parametrize(
    ("group", "type_name", "fields", "code"),
    [
        ("gps", FIX, lambda *values: fix(*values, status=-1), "aiding-unusable"),
        ("landmarks", CLOUD, lambda *values: cloud(*values, names="xyzi"), "landmark-fields"),
        ("landmarks", CLOUD, lambda *values: cloud(*values) | {"width": 7}, "landmark-fields"),
    ],
)
def test_unusable_messages_give_one_finding(tmp_path, group, type_name, fields, code):
    scene = Scene(4.0)
    aiding = getattr(scene, group)()
    summary = replayed(tmp_path, scene, footless(scene, aiding), type_name, fields, aiding)
    assert [finding["code"] for finding in summary["findings"]] == [code]
    assert not (tmp_path / "out" / "trajectory_map.tum").exists()


def test_a_wrong_type_is_an_error(tmp_path):
    scene = Scene(4.0)
    with pytest.raises(InekfError, match=r"gps\.topic carries .*PointCloud2.*NavSatFix"):
        replayed(tmp_path, scene, footless(scene, scene.gps()), CLOUD, cloud, scene.landmarks())
