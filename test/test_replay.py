"""`inekf replay` on the real and MuJoCo walks, against evo and the reference filter's errors."""

import json

import numpy as np
import pytest
from bag_writing import ROS2, read_bag, write_bag
from logs import REFERENCE_ATE

from inekf_ros.cli import main
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.trajectory import read_tum


def replay(bag, out, *options):
    assert main([*map(str, ["replay", bag, "--out", out, "--no-report", *options])]) == 0
    return json.loads((out / "summary.json").read_text())


@pytest.fixture(scope="module")
def replayed(data, tmp_path_factory):
    """Gives a walk's summary, and the folder of its results."""
    results = {}

    def run(name):
        if name not in results:
            walk, out = data / "walks" / name, tmp_path_factory.mktemp(name)
            truth = ["--truth", walk / "truth.tum"] if name in REFERENCE_ATE else []
            results[name] = replay(walk / "bag", out, "--config", walk / "config.yaml", *truth), out
        return results[name]

    return run


@pytest.mark.parametrize("name", REFERENCE_ATE)
def test_each_walk_with_its_config_as_it_is(replayed, name):
    summary, _ = replayed(name)
    assert summary["findings"] == []
    assert len(summary["segments"]) == 1
    assert summary["errors"]["ate_m"] <= 1.25 * REFERENCE_ATE[name] + 0.005


def test_the_loop_closes(replayed):
    summary, out = replayed("go1_loop")
    position = read_tum(out / "trajectory.tum").position
    assert summary["findings"] == []
    assert np.linalg.norm(position[-1, :2] - position[0, :2]) < 0.3 < 2 < np.ptp(position[:, :2])


@pytest.mark.parametrize("name", ["cassie", "go2_flat"])
def test_evo_finds_the_same_errors_from_the_files(data, replayed, name):
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    summary, out = replayed(name)
    files = data / "walks" / name / "truth.tum", out / "trajectory_aligned.tum"
    pair = sync.associate_trajectories(*map(read_tum_trajectory_file, files))
    part = metrics.PoseRelation.translation_part
    for key, metric in {
        "ate_m": metrics.APE(part),
        "rpe_m_per_m": metrics.RPE(part, 1.0, metrics.Unit.meters),
    }.items():
        metric.process_data(pair)
        rms = metric.get_statistic(metrics.StatisticsType.rmse)
        assert summary["errors"][key] == pytest.approx(rms, abs=1e-6)


@pytest.mark.parametrize("form", ["sqlite3", "ros1 lz4"])
def test_a_converted_copy_gives_the_same_states(data, replayed, tmp_path, form):
    walk = data / "walks/icub_walk"
    types, messages = read_bag(walk / "bag")
    if form.startswith("ros1"):
        messages = [(topic, t, ROS2.cdr_to_ros1(raw, types[topic])) for topic, t, raw in messages]
    bag = write_bag(tmp_path / "bag", form, types, messages)
    replay(bag, tmp_path, "--config", walk / "config.yaml")
    expected = replayed("icub_walk")[1] / "states.csv"
    assert (tmp_path / "states.csv").read_bytes() == expected.read_bytes()


def test_low_state_with_the_preset_is_as_good_as_standard_messages(data, replayed, tmp_path):
    override = tmp_path / "override.yaml"
    override.write_text(
        "imu.topic: /lowstate\njoints.topic: /lowstate\ncontacts.topics: [/lowstate]\n"
    )
    truth = data / "walks/go2_flat/truth.tum"
    options = "--config", "go2", "--config", override, "--truth", truth
    summary = replay(data / "walks/go2_lowstate/bag", tmp_path, *options)
    flat = read_tum(replayed("go2_flat")[1] / "trajectory.tum")
    first_20_s = flat[flat.stamp_ns <= read_tum(truth).stamp_ns[0] + 20 * 10**9]
    assert summary["findings"] == []
    assert summary["errors"]["ate_m"] < evaluate(first_20_s, read_tum(truth)).ate_m + 0.03
