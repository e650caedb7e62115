"""Bad input to `inekf init` gets one clear message, and leaves all files as they were."""

from dataclasses import replace

import numpy as np
import published_walks
import pytest
import yaml
from commands import contents

from inekf_ros.cli import main


@pytest.fixture(scope="module")
def go2():
    return published_walks.simulated("go2", duration=3.0)


@pytest.fixture(scope="module")
def bag(go2, tmp_path_factory):
    return published_walks.write(tmp_path_factory.mktemp("init") / "bag", go2)


@pytest.fixture
def refusal(go2, bag, tmp_path, capsys):
    def run(*more, bag=bag, known=None, urdf=go2.log.config.robot.urdf, out="new/robot.yaml"):
        (tmp_path / "known.yaml").write_text(yaml.safe_dump(known or {}))
        before = contents(tmp_path)
        words = ["init", bag, "--out", tmp_path / out, "--config", tmp_path / "known.yaml", *more]
        assert main([*map(str, words + ["--urdf", urdf] * bool(urdf))]) == 1
        assert contents(tmp_path) == before
        printed = capsys.readouterr()
        assert not printed.out and printed.err.count("\n") == 1
        return printed.err

    return run


def test_a_file_is_replaced_only_with_force_and_by_a_valid_config(go2, bag, refusal, tmp_path):
    (out := tmp_path / "robot.yaml").write_text("mine")
    assert "--force" in refusal(out=out)
    assert "go together" in refusal("--force", out=out, known={"contacts.make": 1})
    assert "is a folder" in refusal("--force", out=".")
    assert "is a file" in refusal(out="robot.yaml/inner.yaml")
    assert "is the URDF" in refusal("--force", out=out, urdf=out)
    urdf = go2.log.config.robot.urdf
    assert (
        main(["init", str(bag), f"--urdf={urdf}", f"--out={out}", "--force", "--no-calibrate"]) == 0
    )
    assert "FL_foot" in out.read_text()
    assert (tmp_path / "robot.backup-1.yaml").read_text() == "mine"


def test_force_replaces_only_an_unchanged_config_that_is_no_input(go2, refusal, tmp_path, capsys):
    imu_only = replace(go2, topics=("/imu", None, None), log=go2.log[:100])
    bag, out = published_walks.write(tmp_path / "bag", imu_only), tmp_path / "robot.yaml"

    def backups(*more):
        assert main(["init", str(bag), f"--out={out}", "--force", *more]) == 0
        return [path.read_text() for path in sorted(tmp_path.glob("robot.backup-*"))]

    assert backups() == backups() == []
    out.write_text(edited := out.read_text() + "# mine\n")
    assert backups() == [edited]
    given = out.read_text()
    assert backups(f"--config={out}") == [edited, given]
    capsys.readouterr()
    for file in bag.iterdir():
        assert "part of the bag" in refusal("--force", bag=bag, out=file)


@pytest.mark.parametrize(
    "known, message",
    [
        ({"imu.topic": "/imu0"}, "Did you mean '/imu'"),
        ({"imu.topic": "/contacts"}, "no message of sensor_msgs/Imu"),
        ({"joints.topic": "/imu"}, "no joint positions"),
        ({"contacts.topics": ["/imu"]}, "no contacts of 4 feet in /imu"),
        ({"contacts.field": "load"}, "no contacts of 4 feet"),
        ({"robot.feet": ["FL_fot"]}, "Did you mean 'FL_foot'"),
        ({"robot.feet": ["FL_foot", "FL_foot"]}, "on its own"),
        ({"robot.base_frame": "trunk"}, "no link 'trunk'"),
        ({"imu.frame": "xsens"}, "no link 'xsens'"),
        ({"joints.flipped": ["knee"]}, "no moving joint 'knee'"),
    ],
)
def test_wrong_given_keys(refusal, known, message):
    assert message in refusal(known=known)


def test_wrong_files(refusal, tmp_path):
    (tmp_path / "cut.urdf").write_text("<robot><link")
    assert "not valid XML" in refusal(urdf=tmp_path / "cut.urdf")
    assert "Give --urdf" in refusal(urdf=None)
    assert "lacks ankle_joint_left" in refusal(
        urdf=published_walks.simulated("cassie", duration=0.1).log.config.robot.urdf
    )
    assert "no bag" in refusal(bag=tmp_path / "nothing")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: replace(t, topics=(None, "/joint_states", None)), "Record the IMU"),
        (lambda t: replace(t, topics=("/imu", None, None)), "no joint positions"),
        (lambda t: replace(t, log=t.log[:300]), "never overlap"),
        (lambda t: t.changed(accelerometer=t.log.accelerometer - [0, 0, 9.81]), "with gravity"),
        (lambda t: t.changed(gyroscope=t.log.gyroscope * np.nan), "has no angular rates"),
        (lambda t: t.changed(positions=np.degrees(t.log.positions)), "[degrees]"),
    ],
)
def test_wrong_bags(go2, refusal, tmp_path, change, message):
    assert message in refusal(bag=published_walks.write(tmp_path / "bag", change(go2)))
