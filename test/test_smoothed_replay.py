"""`inekf replay --smooth`: its files, errors, plots and lidar map."""

import csv

import numpy as np
import pytest
from bag_writing import cdr, read_bag, write_bag
from commands import contents, summary_in
from perception import LIDAR, front_wall, record
from test_report import Page

from inekf_ros.cli import main
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.trajectory import read_tum
from inekf_ros.perception.ply import read_ply
from inekf_ros.sim.options import LidarOptions
from inekf_ros.sim.room import Room

POSE = "geometry_msgs/msg/PoseStamped"
ODOM_IN_MAP = np.array([30.0, -20.0, 0.0])


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """A walk with a lidar, and the same with poses in a map that begin after its first third."""
    folder = tmp_path_factory.mktemp("smoothed")
    walk = record(folder, LIDAR, 4, rate=200, lidar=LidarOptions(firings=100))
    types, messages = read_bag(folder / "bag")
    poses = np.hstack([walk.position + ODOM_IN_MAP, walk.quat_xyzw])
    names = [f"pose__position__{a}" for a in "xyz"] + [f"pose__orientation__{a}" for a in "xyzw"]
    for stamp_ns, pose in zip(walk.stamp_ns[270::10].tolist(), poses[270::10], strict=True):
        stamp = ("header__stamp__sec", "header__stamp__nanosec"), divmod(stamp_ns, 10**9)
        values = dict(zip(*stamp, strict=True)) | dict(zip(names, pose, strict=True))
        messages.append(("/pose", stamp_ns, cdr(POSE, **values)))
    messages.sort(key=lambda message: message[1])
    write_bag(folder / "placed", "mcap", types | {"/pose": POSE}, messages)
    (folder / "pose.yaml").write_text("external_pose.topic: /pose")
    return folder, walk


def replay(folder, out, *more, bags=("bag",)):
    options = f"--config={folder}/config.yaml", f"--truth={folder}/truth.tum", f"--out={out}"
    assert main(["replay", *(str(folder / bag) for bag in bags), *options, *more]) == 0
    return out


def test_the_filters_results_stay_and_the_smoothed_ones_are_added(logs, tmp_path, capfd):
    folder, _ = logs
    plain = replay(folder, tmp_path / "plain", "--no-report")
    many = replay(folder, tmp_path, "--no-report", "--smooth", bags=("bag", "placed"))
    out, added = many / "bag", {"trajectory_smoothed.tum", "states_smoothed.csv"}
    changed = {name for name, _ in contents(out).items() - contents(plain).items()}
    assert changed == added | {"summary.json", "map.ply"}
    summary, before = summary_in(out), summary_in(plain)
    assert (summary["errors"], summary["findings"]) == (before["errors"], [])
    assert summary["health"]["lidar_used"] == before["health"]["lidar_used"] > 30
    assert summary["segments"][0]["smoothed_frame"] == "odom"

    filtered, smoothed = (
        np.genfromtxt(out / name, delimiter=",", names=True)
        for name in ("states.csv", "states_smoothed.csv")
    )
    assert smoothed.dtype == filtered.dtype and (smoothed["t"] == filtered["t"]).all()
    for sigma in ("sigma_roll", "sigma_vx"):
        assert (smoothed[sigma][:100] > 0).all() and (smoothed[sigma] < filtered[sigma])[:100].all()
    ate = evaluate(read_tum(out / "trajectory_smoothed.tum"), read_tum(folder / "truth.tum")).ate_m
    assert summary["smoothed_errors"]["ate_m"] == pytest.approx(ate, abs=1e-8)
    row = next(csv.DictReader((many / "index.csv").read_text().splitlines()))
    assert float(row["smoothed_ate_m"]) == pytest.approx(ate, abs=1e-6)
    assert not added & contents(replay(folder, out, "--no-report")).keys()


def test_with_a_map_the_lidar_and_the_report_use_the_smoothed_poses(logs, tmp_path, capfd):
    folder, walk = logs
    replay(folder, tmp_path, "--smooth", f"--config={folder}/pose.yaml", bags=["placed"])
    assert "smoothed: ATE" in capfd.readouterr().out
    poses = read_tum(tmp_path / "trajectory_smoothed.tum")
    assert poses.position == pytest.approx(walk.position[-len(poses) :] + ODOM_IN_MAP, abs=0.03)
    cloud = read_ply(tmp_path / "map.ply")
    wall = front_wall(cloud | {"x": cloud["x"] - ODOM_IN_MAP[0]})
    assert np.sqrt(np.mean((wall[:, 0] - Room(walk).high[0]) ** 2)) < 0.03
    page = Page(tmp_path / "report.html")
    for title in ("Path in the map", "Position error", "Velocity"):
        assert {"filter", "smoothed"} <= page.pictures[title]
    assert "smoothed" not in page.pictures["Path from above"] and "ATE, smoothed" in page.text
