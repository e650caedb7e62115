"""Tracks and CameraInfo as messages, through replay."""

import json

import camera_logs
import numpy as np
import pytest
from bag_writing import write_bag
from vendor_types import cdr, header, xyz

from inekf_ros.cli import main
from inekf_ros.messages.clouds import encode_cloud
from inekf_ros.offline.replay import replay
from inekf_ros.offline.trajectory import read_tum

IMU, INFO = "sensor_msgs/msg/Imu", "sensor_msgs/msg/CameraInfo"
CLOUD, FIELDS = "sensor_msgs/msg/PointCloud2", ("u", "v", "u_right", "v_right")
INFOS = "/camera_info", "/right"


def messages(log, fields=FIELDS, **info):
    """The topics' types, and all that a bag would hold. Each CameraInfo comes once."""
    types, first_ns = {"/imu": IMU, "/features": CLOUD}, log.samples[0][1][0]
    held = []
    for topic, (K, D, model, _, P, _) in zip(INFOS, log.infos, strict=False):
        values = {"k": K.ravel(), "d": np.array(D, float), "distortion_model": model}
        values["p"] = np.zeros(12) if P is None else P.ravel()
        types[topic] = INFO
        held.append((topic, first_ns, cdr(INFO, **values | info)))
    for _, (t, rates, forces) in log.samples:
        readings = {"angular_velocity": xyz(rates), "linear_acceleration": xyz(forces)}
        held.append(("/imu", t, cdr(IMU, header=header(t), **readings)))
    for t, ids, pixels in log.frames:
        cloud = {"id": ids.astype(np.uint32), **dict(zip(fields, pixels.T, strict=False))}
        held.append(("/features", t + round(log.late * 1e9), encode_cloud(t, "camera", cloud)))
    return types, sorted(held, key=lambda message: message[1])


def flight(infos):
    log = camera_logs.flight(camera_logs.sinusoidal(start=1.5), 5, rate=100).with_tracks(
        infos, rate=10, count=30
    )
    return log.configured({"camera.right_info_topic": "right"} if len(infos) == 2 else {})


def replayed(folder, log, *content):
    bag = write_bag(folder / "bag", "mcap", *content)
    summary = replay(bag, log.config, folder / "out", report=False)
    return summary, read_tum(folder / "out" / "trajectory.tum")


def test_euroc_with_its_config_as_it_is(data, tmp_path):
    log = data / "aiding" / "euroc_v101"
    options = "--config", log / "config.yaml", "--truth", log / "truth.tum", "--no-report"
    assert main([*map(str, ["replay", log / "bag", "--out", tmp_path, *options])]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["findings"] == [] and summary["errors"]["ate_m"] <= 0.05
    stamp_ns = read_tum(tmp_path / "trajectory.tum").stamp_ns
    every_ns = np.array([values[0] for _, values in camera_logs.euroc().samples])
    assert stamp_ns[0] - every_ns[0] <= 5e9
    assert len(stamp_ns) == np.sum(every_ns > stamp_ns[0] - 1e6)


def test_replay_of_a_pair_gives_what_the_python_calls_give(tmp_path):
    log = flight(camera_logs.stereo(camera_logs.LENSES["equidistant"], "equidistant"))
    summary, poses = replayed(tmp_path, log, *messages(log))
    assert summary["findings"] == []
    np.testing.assert_allclose(poses.position[-1], log.run()[0].position[-1], atol=1e-5)


def test_binning_and_a_region_of_interest_are_applied_to_the_intrinsics(tmp_path):
    log = flight(camera_logs.PINHOLE)
    K = camera_logs.K * [[2], [2], [1]] + [[0, 0, 40], [0, 0, 10], [0, 0, 0]]
    window = {"binning_x": 2, "binning_y": 2, "roi": {"x_offset": 40, "y_offset": 10}}
    _, poses = replayed(tmp_path, log, *messages(log, k=K.ravel(), **window))
    np.testing.assert_allclose(poses.position[-1], log.run()[0].position[-1], atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"distortion_model": "double_sphere"}, "camera-info", "'double_sphere' is unknown"),
        ({"k": np.zeros(9)}, "camera-info", "no focal length"),
        ({"fields": ("x", "y")}, "camera-fields", "id, u and v"),
    ],
)
def test_unusable_messages_are_reported_and_the_replay_continues(tmp_path, changes, code, words):
    log = flight(camera_logs.PINHOLE)
    summary, poses = replayed(tmp_path, log, *messages(log, **changes))
    (finding,) = summary["findings"]
    assert finding["code"] == code and words in finding["message"]
    assert poses.stamp_ns[-1] == log.truth.stamp_ns[-1]


def test_a_bag_with_no_camera_info_is_replayed_without_the_camera(tmp_path):
    log = flight(camera_logs.PINHOLE)
    summary, poses = replayed(
        tmp_path, log, {"/imu": IMU, "/features": CLOUD}, messages(log)[1][1:]
    )
    assert {finding["code"] for finding in summary["findings"]} == {"silent-topic", "camera-info"}
    assert poses.stamp_ns[-1] == log.truth.stamp_ns[-1]
