"""Bad input, interrupts and a full disk: one message, and no file changed."""

import shutil
import signal
import time

import pytest
from commands import arguments, contents, start

from inekf_ros.cli import main

pytest_plugins = ["commands"]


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


UNTIMELY_INTERRUPTS = {
    "swallowed by a destructor": (
        "import signal, inekf_ros.offline.replay as module\n"
        "class Swallower:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGINT)\n"
        "replay = module.replay\n"
        "module.replay = lambda *arguments: bool(Swallower()) and replay(*arguments)"
    ),
    "just after the staging folder is made": (
        "import os, signal\n"
        "def mkdir(path, *arguments, mkdir=os.mkdir):\n"
        "    mkdir(path, *arguments)\n"
        "    if '.inekf-' in str(path): signal.raise_signal(signal.SIGINT)\n"
        "os.mkdir = mkdir"
    ),
}


@pytest.mark.parametrize("when", UNTIMELY_INTERRUPTS)
def test_an_untimely_interrupt_stops_the_run_and_leaves_nothing(walk, tmp_path, when):
    process = start(*arguments(walk, tmp_path), script=UNTIMELY_INTERRUPTS[when])
    assert (process.communicate()[1], process.returncode) == ("inekf: interrupted.\n", 130)
    assert not contents(tmp_path)


def test_a_full_disk_changes_nothing(walk, clean, tmp_path):
    out = shutil.copytree(clean, tmp_path / "out")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))"
    process = start(*arguments(walk, out), script=limit)
    assert process.communicate()[1].startswith(f"inekf: error: Cannot write to {out}")
    assert process.returncode == 1
    assert contents(out) == contents(clean)
