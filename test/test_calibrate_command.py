"""`inekf calibrate` as a user runs it."""

import pytest
from commands import contents

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.offline.sim_bag import write_sim
from inekf_ros.sim.walk import Gait, RobotErrors, simulate

ERRORS = RobotErrors(imu_rpy=(0.0, 0.03, -0.04), joint_latency=0.01, contact_latency=0.01)


@pytest.fixture(scope="module")
def bags(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("bags"), load_config("go2")
    gaits = {"a": Gait(turn_rate=0.5), "b": Gait(speed=-0.3), "still": Gait(start=100)}
    for name, gait in gaits.items():
        walk = simulate(config, duration=4.5, rate=250, gait=gait, errors=ERRORS)
        write_sim(folder / name, config, walk)
    return folder


@pytest.fixture
def run(bags, tmp_path, capfd):
    def run(*more, names=("a", "b"), out=tmp_path / "layer.yaml"):
        paths = [bags / name / "bag" for name in names]
        command = ["calibrate", *paths, "--config", bags / "a/config.yaml", "--out", out, *more]
        return main([*map(str, command)]), *capfd.readouterr()

    return run


def test_the_layer_corrects_the_robot_and_has_a_page(run, bags, tmp_path):
    inputs = contents(bags / "a")
    status, said, _ = run("--level")
    assert status == 0 and contents(bags / "a") == inputs
    assert "mm/s before" in " ".join(said.split()) and "Not observed" in said and "±" in said
    config = load_config(bags / "a/config.yaml", tmp_path / "layer.yaml")
    assert config.joints.time_offset == pytest.approx(-0.01, abs=0.001)
    assert config.imu.rpy == pytest.approx(ERRORS.imu_rpy, abs=0.015)
    assert config.uncertainty.time_offset < 0.001 and len(config.joints.zeros) == 12
    page = (tmp_path / "layer.html").read_text()
    assert page.count("<img") == 2 and "FL_calf_joint" in page

    written = contents(tmp_path)
    status, _, error = run()
    assert status == 1 and "--force" in error and contents(tmp_path) == written
    assert run("--force")[0] == 0 and contents(tmp_path) != written


@pytest.mark.parametrize(
    ("names", "keys", "words"),
    [
        (["still"], "", "walks for 0.0 s"),
        (["a", "a"], "", "named twice"),
        (["a", "missing"], "", "missing"),
        (["a"], "robot.feet: []", "needs legs"),
        (["a"], "joints.topic: /joint_state", "Did you mean '/joint_states'"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(run, tmp_path, names, keys, words):
    (tmp_path / "keys.yaml").write_text(keys or "publish_tf: true")
    status, _, error = run("--config", tmp_path / "keys.yaml", names=names)
    assert status == 1 and words in error and list(contents(tmp_path)) == ["keys.yaml"]


def test_an_input_is_never_replaced(run, bags):
    for name in ("config.yaml", "robot.urdf"):
        status, _, error = run("--force", out=bags / "a" / name)
        assert status == 1 and "is an input" in error
