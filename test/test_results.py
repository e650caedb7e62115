"""The output folder, from synthetic estimates."""

import json
import os
import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros.errors import InekfError
from inekf_ros.estimator.estimate import CONTACTS, Estimates, row_width
from inekf_ros.offline import text
from inekf_ros.offline.decimated import Decimated
from inekf_ros.offline.results import Results
from inekf_ros.offline.trajectory import Trajectory, read_tum
from inekf_ros.perception.ply import read_ply

FEET = ("left", "right")


def walk(count=1000, first=0, segment=0, feet=2):
    noise = np.random.default_rng(first)
    estimates, steps = Estimates(np.zeros((count, row_width(feet)))), first + np.arange(count)
    estimates.stamp_ns[:] = 1_700_000_000_123_456_789 + steps * 10_000_001
    estimates.segment[:] = segment
    estimates.position[:] = np.c_[steps / 100, np.sin(steps / 100), -steps / 1e4]
    estimates.quat_xyzw[:] = Rotation.from_rotvec(np.outer(steps / 300, [0, 0, 1])).as_quat()
    for part in ("velocity", "angular_velocity", "gyroscope_bias", "accelerometer_bias"):
        getattr(estimates, part)[:] = noise.normal(size=(count, 3))
    estimates.pose_covariance[:] = np.diag([1, 4, 9, 16, 25, 36]) * 1e-10
    estimates.twist_covariance[:] = np.diag([49, 64, 81, 1, 1, 1])
    estimates.rows[:, CONTACTS : CONTACTS + feet] = noise.random((count, feet)) > 0.5
    estimates.innovations[:] = noise.exponential(size=(count, 2)).cumsum(axis=0) + 2 * first
    estimates.slipped[:] = (noise.random((count, feet)).cumsum(axis=0) + first) * 1e-4
    estimates.ages[:] = noise.exponential(0.002, (count, 2))
    return estimates


def write(out, parts, feet=FEET, report=False, findings=(), health=None, truth=None):
    with Results(out, feet, "a <i>walk", report) as results:
        for part in parts:
            results.add(part)
        return results.finish(findings, health or {}, truth)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("largest", [0, 1, 2, 3, 6, 9, 30])
def test_numbers_read_back(largest):
    noise = np.random.default_rng(0)
    values = noise.uniform(-1, 1, (500, 4)) * 10.0 ** noise.integers(-10, largest + 1, (500, 4))
    values[0] = 0, -0.9999999999, 10.0**largest, 1e-9
    lines = text.lines([text.decimals(values)], b" ").decode().splitlines()
    assert np.allclose(np.loadtxt(lines), values, rtol=1e-11, atol=5.1e-10)
    assert not re.search(r"(^| )-?0\d", "\n".join(lines), re.MULTILINE)


def test_stamps_are_exact():
    stamps = [0, -1, 999_999_999, 1_000_000_001_000_000_001, 2**63 - 1, -1_000_500_000_000]
    lines = text.lines([text.billionths(np.array(stamps))], b",").decode().splitlines()
    assert lines == [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in stamps]


def test_decimation_keeps_an_even_spacing_and_both_ends():
    kept = Decimated(100)
    for part in np.split(np.arange(1003), [1, 8, 500, 777]):
        kept.add(part)
    assert kept.rows().tolist() == [*range(0, 1003, 16), 1002]


def test_every_column_holds_its_value(tmp_path):
    estimates = walk()
    estimates.joints_time_offset[:], estimates.joints_compliance[:] = -0.006, 0.0011
    write(tmp_path, map(Estimates, np.split(estimates.rows, [0, 1, 400])))
    table = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True)
    for names, expected in {
        "x y z": estimates.position,
        "qx qy qz qw": estimates.quat_xyzw,
        "vx vy vz": estimates.velocity,
        "wx wy wz": estimates.angular_velocity,
        "gyroscope_bias_x gyroscope_bias_y gyroscope_bias_z": estimates.gyroscope_bias,
        "accelerometer_bias_x accelerometer_bias_y accelerometer_bias_z": (
            estimates.accelerometer_bias
        ),
        "sigma_x sigma_y sigma_z sigma_roll sigma_pitch sigma_yaw": np.arange(1, 7) * 1e-5,
        "sigma_vx sigma_vy sigma_vz segment": [7, 8, 9, 0],
        "contact_left contact_right": estimates.contacts,
        "joints_time_offset joints_compliance": [-0.006, 0.0011],
    }.items():
        columns = np.column_stack([table[name] for name in names.split()])
        assert np.allclose(columns, expected, rtol=0, atol=1e-9), names
    poses = read_tum(tmp_path / "trajectory.tum")
    assert (poses.stamp_ns == estimates.stamp_ns).all()
    assert np.allclose(poses.position, estimates.position, rtol=0, atol=1e-9)


def test_segments_are_listed_and_the_longest_is_evaluated_against_its_own_truth(tmp_path):
    parts = [walk(300, segment=1), walk(900, segment=4), walk(200, segment=5)]
    joined = Estimates(np.vstack([part.rows for part in parts]))
    truth = Trajectory(joined.stamp_ns, joined.position.copy(), joined.quat_xyzw)
    truth.position[:300] *= 2
    summary = write(tmp_path, [joined], report=True, truth=truth)
    assert [segment["samples"] for segment in summary["segments"]] == [300, 900, 200]
    assert (summary["errors"]["segment"], summary["errors"]["ate_m"]) == pytest.approx((1, 0))
    assert len((tmp_path / "trajectory.tum").read_text().splitlines()) == 1400


def test_the_summary_is_strict_json(tmp_path):
    write(tmp_path, [walk(1, feet=0)], (), True, health={"rate": np.nan, "drops": np.int64(2)})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["health"] == {"rate": None, "drops": 2}
    assert summary["format_version"] == 1


def test_the_trace_does_not_depend_on_the_batches(tmp_path):
    estimates = walk()
    estimates.stamp_ns[:] = 10**18 + np.r_[0:500, 530:1030] * 10**7
    estimates.innovations[:] = np.outer(np.arange(1, 1001), [12, 6])
    estimates.slipped[:] = 0
    estimates.slipped[255:, 1] = 0.04
    estimates.ages[:] = 0.001, np.nan
    estimates.ages[701, 0] = 0.02
    estimates.joints_time_offset[:], estimates.joints_compliance[:] = -0.006, 0.0011
    write(tmp_path, map(Estimates, np.split(estimates.rows, [3, 4, 500, 777])))
    trace = np.genfromtxt(tmp_path / "trace.csv", delimiter=",", names=True)
    row = np.arange(100)
    assert trace["t"] - 1e9 == pytest.approx(row / 10 + 0.09 + 0.3 * (row >= 50))
    assert trace["imu_interval"] == pytest.approx(np.where(row == 50, 0.31, 0.01))
    assert trace["joint_age"] == pytest.approx(np.where(row == 70, 0.02, 0.001))
    assert np.isnan(trace["contact_age"]).all()
    assert trace["nis"] == pytest.approx(2)
    assert trace["slip_left"] == pytest.approx(0)
    assert trace["slip_right"] == pytest.approx(0.04 * (row == 25))


def test_landmarks_are_written_as_text_and_as_points(tmp_path):
    with Results(tmp_path, FEET, "walk", report=False) as results:
        results.add(walk(2))
        results.add_landmarks({7: np.array([1.0, 2, 3]), 2**40: np.array([4.0, 5, 6])})
        results.finish([], {}, None)
    points = read_ply(tmp_path / "landmarks.ply")
    table = np.column_stack([points[name] for name in ("id", "x", "y", "z")]).tolist()
    assert table == np.loadtxt(tmp_path / "landmarks.txt").tolist()
    assert table == [[7, 1, 2, 3], [2**40, 4, 5, 6]]


@pytest.fixture
def earlier(tmp_path):
    estimates = walk(300)
    truth = Trajectory(estimates.stamp_ns, estimates.position, estimates.quat_xyzw)
    write(tmp_path, [estimates], truth=truth)
    (tmp_path / "states.csv").write_text("edited")
    (tmp_path / "notes.txt").write_text("mine")
    return contents(tmp_path)


def test_a_new_run_removes_earlier_results_and_keeps_other_files(tmp_path, earlier):
    write(tmp_path, [walk()])
    now = contents(tmp_path)
    assert now.pop("states.backup-1.csv") == b"edited"
    assert now.keys() == {"trajectory.tum", "states.csv", "trace.csv", "summary.json", "notes.txt"}
    assert [name for name in now if now[name] == earlier[name]] == ["notes.txt"]


def test_a_map_that_no_run_wrote_stays(tmp_path):
    (tmp_path / "map.ply").write_text("saved by the node")
    for _ in range(2):
        write(tmp_path, [walk()])
        assert (tmp_path / "map.ply").read_text() == "saved by the node"
    listed = json.loads((tmp_path / "summary.json").read_text())["files"]
    assert set(listed) == contents(tmp_path).keys() - {"map.ply"}


@pytest.mark.parametrize("fault", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("step", range(10))
def test_a_fault_while_files_are_swapped_restores_them(tmp_path, earlier, monkeypatch, fault, step):
    steps = iter(range(100))

    def rename(source, target):
        os.rename(source, target)
        if next(steps) == step:
            raise fault

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises((KeyboardInterrupt, InekfError)):
        write(tmp_path, [walk()])
    assert contents(tmp_path) == earlier


def test_a_failed_run_leaves_no_new_folder(tmp_path):
    with pytest.raises(InekfError, match="no estimate"):
        write(tmp_path / "new/out", [])
    assert not contents(tmp_path)


def test_a_folder_with_the_name_of_a_result_is_not_removed(tmp_path):
    (tmp_path / "report.html").mkdir()
    with pytest.raises(InekfError, match=r"report\.html is a folder"):
        write(tmp_path, [walk()])
