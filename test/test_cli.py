"""The `inekf` command from end to end, on simulated walks."""

import os
import pty

import numpy as np
import pytest
import yaml
from bag_writing import read_bag
from commands import ROOT, arguments, contents, start, summary_in

from inekf_ros.cli import main
from inekf_ros.config.loading import flat_keys, load_config

pytest_plugins = ["commands"]
RESULTS = {"trajectory.tum", "states.csv", "trace.csv", "summary.json"}


def test_a_simulated_walk_replays_as_it_is(walk, replay, tmp_path):
    status, stdout, stderr = replay("--truth", walk / "truth.tum")
    assert (status, stderr) == (0, "")
    summary = summary_in(tmp_path / "out")
    assert f"{summary['errors']['ate_m']:.4f} m" in stdout
    assert summary["errors"]["ate_m"] < 0.05 < 1 < summary["errors"]["path_m"]
    assert summary["findings"] == []
    assert summary["health"]["/imu messages"] == 3000
    stamps, true_stamps = (
        [line.split()[0] for line in path.read_text().splitlines()]
        for path in (tmp_path / "out/trajectory.tum", walk / "truth.tum")
    )
    assert stamps == true_stamps[-len(stamps) :]
    assert summary["samples"] == len(stamps) >= 2750


def test_sim_keeps_the_robots_config_and_depends_on_the_seed(tmp_path):
    (tmp_path / "more.yaml").write_text("{filter.textbook: true, joints.position_noise: 0.003}")
    sources = "cassie", str(tmp_path / "more.yaml")
    bags = []
    for seed in "121":
        configs = [f"--config={source}" for source in sources]
        assert main(["sim", *configs, f"--out={tmp_path}", "--duration=1", "--seed", seed]) == 0
        bags.append(read_bag(tmp_path / "bag"))
    assert bags[0] == bags[2] != bags[1]
    given, written = (
        flat_keys(load_config(*sources)),
        flat_keys(load_config(tmp_path / "config.yaml")),
    )
    changed = {key for key in given if given[key] != written[key]}
    assert all("topic" in key or "urdf" in key or key.startswith("contacts.") for key in changed)


def test_sim_does_not_replace_a_recording(tmp_path, capfd):
    (tmp_path / "bag").mkdir()
    assert main(["sim", "--config=go2", f"--out={tmp_path}", "--duration=1"]) == 1
    assert "did not write it" in capfd.readouterr().err
    assert contents(tmp_path) == {"bag": False}


def test_without_rclpy_the_demo_replays_and_says_so(tmp_path):
    process = start("demo", "--out", tmp_path, script="sys.modules['rclpy'] = None")
    stdout, stderr = process.communicate()
    assert (process.returncode, stderr) == (0, "")
    assert "rclpy is not installed" in stdout
    assert summary_in(tmp_path)["errors"]["ate_m"] < 0.1
    assert "cassie" in (tmp_path / "report.html").read_text("utf-8")


def test_version(capfd):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert f"<version>{capfd.readouterr().out.split()[1]}<" in (ROOT / "package.xml").read_text()


def test_a_plain_replay_imports_nothing_heavy(walk, tmp_path):
    absent = "for name in 'rclpy', 'matplotlib', 'tqdm', 'inekf_ros.sim': sys.modules[name] = None"
    process = start(*arguments(walk, tmp_path), "--no-report", script=absent)
    assert (process.communicate()[1], process.returncode) == ("", 0)
    assert contents(tmp_path).keys() == RESULTS


def test_a_terminal_gets_a_progress_bar(walk, tmp_path):
    screen, terminal = pty.openpty()
    process = start(*arguments(walk, tmp_path), "--no-report", stderr=terminal)
    process.communicate()
    os.close(terminal)
    assert b"replaying   0% |" in os.read(screen, 10_000)
    os.close(screen)


def test_without_numba_it_warns_and_gives_the_same_result(walk, clean, tmp_path):
    whole = (walk / "bag/bag.mcap").read_bytes()
    (tmp_path / "start.mcap").write_bytes(whole[: len(whole) // 6])
    command = arguments(walk, tmp_path, tmp_path / "start.mcap")
    process = start(*command, "--no-report", script="sys.modules['numba'] = None")
    assert process.communicate()[1].startswith("[no-numba]")
    ours, compiled = (np.loadtxt(folder / "trajectory.tum") for folder in (tmp_path, clean))
    assert np.allclose(ours, compiled[: len(ours)], rtol=0, atol=1e-6)


def test_sim_leaves_out_the_calibration_that_its_sensors_do_not_need(tmp_path):
    layer = {"joints": {"zeros": {"FL_hip_joint": 0.1}}, "imu": {"accelerometer_scale": 9.8}}
    (tmp_path / "layer.yaml").write_text(yaml.safe_dump(layer))
    configs = "--config", "go2", "--config", str(tmp_path / "layer.yaml")
    assert main(["sim", *configs, "--duration", "0.1", "--out", str(tmp_path / "walk")]) == 0
    written = load_config(tmp_path / "walk/config.yaml")
    assert not written.joints.zeros and written.imu.accelerometer_scale == (1, 1, 1)
