"""The `inekf` command from end to end, on simulated walks and bad input."""

import json
import os
import pty
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from bag_writing import ROS2, cdr, message, read_bag, write_bag
from scipy.spatial.transform import Rotation

from inekf_ros.cli import main
from inekf_ros.config_files import flat_keys, load_config

ROOT = Path(__file__).resolve().parents[1]
RESULTS = {"trajectory.tum", "states.csv", "summary.json"}


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    assert main(["sim", "--config", "go2", "--out", str(folder), "--duration", "6"]) == 0
    return folder


@pytest.fixture(scope="module")
def recorded(walk):
    return read_bag(walk / "bag")


@pytest.fixture(scope="module")
def clean(walk, tmp_path_factory):
    out = tmp_path_factory.mktemp("clean")
    assert main([*arguments(walk, out), "--no-report", "--truth", str(walk / "truth.tum")]) == 0
    return out


@pytest.fixture
def replay(walk, tmp_path, capfd):
    """Run on the walk, with another bag or other keys: gives the status, stdout and stderr."""

    def run(*more, bag=None, keys=None):
        (tmp_path / "keys.yaml").write_text(yaml.safe_dump(keys or {}))
        capfd.readouterr()
        command = [*arguments(walk, tmp_path / "out", bag), "--config", tmp_path / "keys.yaml"]
        status = main([*map(str, [*command, "--no-report", *more])])
        return status, *capfd.readouterr()

    return run


def arguments(walk, out, bag=None):
    return ["replay", str(bag or walk / "bag"), f"--config={walk / 'config.yaml'}", f"--out={out}"]


def start(*command, script="", **options):
    """In a process of its own."""
    code = f"import sys\n{script}\nfrom inekf_ros.cli import main\nsys.exit(main())"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, "-c", code, *map(str, command)], cwd=ROOT, **options)


def summary_in(out):
    return json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def same_trajectory(out, clean):
    ours, expected = (np.loadtxt(folder / "trajectory.tum") for folder in (out, clean))
    return ours.shape == expected.shape and np.allclose(ours, expected, rtol=0, atol=1e-6)


def with_topic(tmp_path, recorded, topic, type_name, messages):
    types, others = recorded
    extra = [(topic, arrival_ns, data) for arrival_ns, data in messages]
    return write_bag(tmp_path / "bag", "mcap", types | {topic: type_name}, extra + others)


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


def test_sim_keeps_the_robots_facts_and_follows_the_seed(tmp_path):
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
    assert "no rclpy" in stdout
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


@pytest.mark.parametrize(
    ("type_name", "position", "orientation"),
    [
        ("nav_msgs/msg/Odometry", "pose__pose__position", "pose__pose__orientation"),
        ("geometry_msgs/msg/PoseStamped", "pose__position", "pose__orientation"),
        ("geometry_msgs/msg/TransformStamped", "transform__translation", "transform__rotation"),
        ("geometry_msgs/msg/Pose", "position", "orientation"),
    ],
)
def test_truth_from_a_topic(
    walk, recorded, clean, replay, tmp_path, type_name, position, orientation
):
    stamps = [arrival_ns for topic, arrival_ns, _ in recorded[1] if topic == "/imu"]
    fields = [f"{position}__{axis}" for axis in "xyz"] + [
        f"{orientation}__{axis}" for axis in "xyzw"
    ]
    messages = [(stamps[0], b"damaged")]
    for stamp_ns, row in zip(stamps, np.loadtxt(walk / "truth.tum"), strict=True):
        values, delay_ns = dict(zip(fields, row[1:], strict=True)), 0
        if position != "position":
            values["header__stamp__sec"], values["header__stamp__nanosec"] = divmod(stamp_ns, 10**9)
            delay_ns = 300_000_000
        messages.append((stamp_ns + delay_ns, cdr(type_name, **values)))
    bag = with_topic(tmp_path, recorded, "/mocap", type_name, messages)
    assert replay("--truth", "mocap", bag=bag)[0] == 0
    assert summary_in(tmp_path / "out")["errors"] == pytest.approx(summary_in(clean)["errors"])


def test_where_the_urdf_comes_from(walk, recorded, clean, replay, tmp_path):
    urdf, wrong = walk / "robot.urdf", tmp_path / "wrong.urdf"
    wrong.write_text("<robot/>")
    description = [(0, cdr("std_msgs/msg/String", data=urdf.read_text()))]
    bag = with_topic(tmp_path, recorded, "/robot_description", "std_msgs/msg/String", description)
    for options, source, keys in [
        (["--urdf", urdf], None, {"robot.urdf": str(wrong)}),
        ([], bag, {"robot.urdf": None, "robot.fallback_urdf": str(wrong)}),
        ([], None, {"robot.urdf": None, "robot.fallback_urdf": str(urdf)}),
    ]:
        assert replay(*options, bag=source, keys=keys)[0] == 0
        assert same_trajectory(tmp_path / "out", clean)
    assert replay(bag=bag, keys={"robot.urdf": str(wrong)})[0] == 1


def test_the_imu_is_mounted_from_tf_static(walk, recorded, replay, tmp_path):
    link, rpy = load_config(walk / "config.yaml").robot.base_frame, [0.02, -0.01, 0.03]
    assert replay(keys={"imu": {"frame": link, "xyz": [0.01, 0, 0], "rpy": rpy}})[0] == 0
    expected = shutil.move(tmp_path / "out", tmp_path / "expected")
    mounting = message(
        "geometry_msgs/msg/TransformStamped",
        header__frame_id=link,
        child_frame_id="added",
        transform__translation__x=0.01,
        transform__rotation=ROS2.types["geometry_msgs/msg/Quaternion"](
            *Rotation.from_euler("xyz", rpy).as_quat()
        ),
    )
    type_name = "tf2_msgs/msg/TFMessage"
    messages = [(0, cdr(type_name)), (2 * 10**18, cdr(type_name, transforms=[mounting]))]
    bag = with_topic(tmp_path, recorded, "/tf_static", type_name, messages)
    assert replay(bag=bag, keys={"imu": {"frame": "added", "xyz": None, "rpy": None}})[0] == 0
    assert same_trajectory(tmp_path / "out", expected)


def test_relative_topic_names(replay, clean, tmp_path):
    keys = {"imu.topic": "imu", "joints.topic": "joint_states", "contacts.topics": ["foot_force"]}
    assert replay(keys=keys)[0] == 0
    assert same_trajectory(tmp_path / "out", clean)


@pytest.mark.parametrize("arrivals_loop_too", [False, True])
def test_a_looping_bag_keeps_every_segment(walk, recorded, replay, tmp_path, arrivals_loop_too):
    types, messages = recorded
    shift = 0 if arrivals_loop_too else 6 * 10**9
    again = [(topic, arrival_ns + shift, data) for topic, arrival_ns, data in messages]
    bag = write_bag(tmp_path / "bag", "mcap", types, messages[:6000] + again, 100_000)
    status, _, stderr = replay("--truth", walk / "truth.tum", bag=bag)
    assert (status, len(stderr.splitlines())) == (0, 1)
    summary = summary_in(tmp_path / "out")
    assert [part["duration_s"] for part in summary["segments"]] == pytest.approx([4, 6], abs=0.6)
    assert summary["errors"]["ate_m"] < 0.05
    table = np.genfromtxt(tmp_path / "out/states.csv", delimiter=",", names=True)
    rows = np.bincount(table["segment"].astype(int)).tolist()
    assert rows == [part["samples"] for part in summary["segments"]]


def test_a_recording_that_was_killed(walk, replay, clean, tmp_path):
    whole = (walk / "bag/bag.mcap").read_bytes()
    (tmp_path / "bag").mkdir()
    (tmp_path / "bag/bag.mcap").write_bytes(whole[: len(whole) // 2])
    status, _, stderr = replay(bag=tmp_path / "bag")
    codes = [finding["code"] for finding in summary_in(tmp_path / "out")["findings"]]
    assert (status, codes) == (0, ["no-metadata", "truncated-bag"])
    assert [line.split()[0] for line in stderr.splitlines()] == [f"[{code}]" for code in codes]
    ours, expected = ((f / "trajectory.tum").read_bytes() for f in (tmp_path / "out", clean))
    assert expected.startswith(ours)
    assert len(ours) > 0.4 * len(expected)


@pytest.mark.parametrize(
    ("keep", "told"),
    [
        (lambda topic, data: None, "[silent-topic] Topic /imu"),
        (lambda topic, data: data[:20] if topic == "/imu" else data, "[damaged-message]"),
    ],
)
def test_no_estimate_is_an_error_that_shows_the_findings(recorded, replay, tmp_path, keep, told):
    types, messages = recorded
    kept = [(topic, t, keep(topic, data)) for topic, t, data in messages if keep(topic, data)]
    status, _, stderr = replay(bag=write_bag(tmp_path / "bag", "mcap", types, kept))
    assert status == 1
    assert "no estimate" in stderr
    assert told in stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "keys", "told"),
    [
        (["--config", "nowhere.yaml"], {}, "nowhere.yaml"),
        (["--config", "casie"], {}, "'cassie'"),
        (["--urdf", "nowhere.urdf"], {}, "nowhere.urdf"),
        (["--urdf", "{walk}/truth.tum"], {}, "URDF"),
        (["--truth", "{walk}/truth.txt"], {}, "truth.tum'"),
        (["--truth", "{walk}/config.yaml"], {}, "Line 2"),
        (["--truth", "{walk}"], {}, "directory"),
        (["--truth", "/imu"], {}, "holds no pose"),
        (["--truth", "{tmp}/other.tum"], {}, "does not overlap"),
        (["--out", "{walk}/truth.tum"], {}, "is a file"),
        (["--out", "{walk}/truth.tum/out"], {}, "Cannot write"),
        ([], {"imu.topik": "imu"}, "'imu.topic'"),
        ([], {"imu.topic": "/imu/data"}, "'/imu'"),
        ([], {"imu.topic": "/joint_states"}, "sensor_msgs/Imu"),
        ([], {"joints.topic": "/joint_state"}, "'/joint_states'"),
        ([], {"contacts.topics": ["/foot_forces"]}, "'/foot_force'"),
        ([], {"contacts.field": "date"}, "'data'"),
        ([], {"robot.feet": ["FL_fot", "FR_foot"]}, "'FL_foot'"),
        ([], {"robot.base_frame": "bse"}, "'base'"),
        ([], {"imu.frame": "imuu"}, "'imu'"),
        ([], {"contacts": {"source": "spring", "springs": ["FL_calf"] * 4}}, "'FL_calf_joint'"),
        ([], {"robot.foot_radius": -1}, "robot.foot_radius"),
        ([], {"robot.urdf": None}, "--urdf"),
    ],
)
def test_bad_input_gets_one_message(walk, clean, replay, tmp_path, options, keys, told):
    (tmp_path / "other.tum").write_text("1 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n")
    shutil.copytree(clean, tmp_path / "out")
    options = [option.format(walk=walk, tmp=tmp_path) for option in options]
    status, stdout, stderr = replay(*options, keys=keys)
    assert (status, stdout, len(stderr.splitlines())) == (1, "", 1)
    assert told in stderr
    assert contents(tmp_path / "out") == contents(clean)


@pytest.mark.parametrize("option", ["--duration=nan", "--duration=1e9", "--seed=-1", "--out="])
def test_bad_options(option, tmp_path, capfd):
    with pytest.raises(SystemExit, match="2"):
        main(["sim", "--config=go2", f"--out={tmp_path}", option])
    assert f"argument {option.partition('=')[0]}" in capfd.readouterr().err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_replay_changes_nothing(walk, clean, tmp_path, stop):
    out = shutil.copytree(clean, tmp_path / "out")
    process = start(*arguments(walk, out))
    while process.poll() is None and not any(f.stat().st_size for f in out.glob(".*/*.tum")):
        time.sleep(0.005)
    process.send_signal(stop)
    assert (process.communicate()[1], process.returncode) == ("inekf: interrupted.\n", 130)
    assert contents(out) == contents(clean)


def test_an_interrupt_that_a_destructor_swallows_still_stops_the_run(walk, tmp_path):
    script = (
        "import signal, inekf_ros.offline.replay as module\n"
        "class Swallower:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGINT)\n"
        "replay = module.replay\n"
        "module.replay = lambda *arguments: bool(Swallower()) and replay(*arguments)"
    )
    process = start(*arguments(walk, tmp_path), script=script)
    assert (process.communicate()[1], process.returncode) == ("inekf: interrupted.\n", 130)
    assert not contents(tmp_path)


def test_without_numba_it_says_so_and_agrees(walk, clean, tmp_path):
    whole = (walk / "bag/bag.mcap").read_bytes()
    (tmp_path / "start.mcap").write_bytes(whole[: len(whole) // 6])
    command = arguments(walk, tmp_path, tmp_path / "start.mcap")
    process = start(*command, "--no-report", script="sys.modules['numba'] = None")
    assert process.communicate()[1].startswith("[no-numba]")
    ours, compiled = (np.loadtxt(folder / "trajectory.tum") for folder in (tmp_path, clean))
    assert np.allclose(ours, compiled[: len(ours)], rtol=0, atol=1e-6)


def test_a_full_disk_changes_nothing(walk, clean, tmp_path):
    out = shutil.copytree(clean, tmp_path / "out")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))"
    process = start(*arguments(walk, out), script=limit)
    assert process.communicate()[1].startswith(f"inekf: error: Cannot write to {out}")
    assert process.returncode == 1
    assert contents(out) == contents(clean)
