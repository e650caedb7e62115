"""The calibration that `inekf init` runs as its last step, on a robot with known errors."""

import math
from dataclasses import replace

import logs
import pytest
from published_walks import PublishedWalk, run_init, simulated

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.offline.init.command import init
from inekf_ros.sim.walk import Gait, RobotErrors, simulate

ERRORS = RobotErrors(imu_rpy=(0, math.radians(2), 0), joint_latency=0.003, joint_compliance=0.001)


@pytest.fixture(scope="module")
def worn():
    config, gait = simulated("go2").log.config, Gait(start=1.0, turn_rate=0.4)
    walk = simulate(config, duration=10, rate=200, gait=gait, errors=ERRORS)
    return PublishedWalk(logs.simulated(config, walk), frame="imu")


def test_small_errors_are_calibrated_on_top_of_the_corrections(worn, tmp_path):
    published = worn.flipped("FL_thigh_joint")
    results = []
    for calibrate in (False, True):
        (folder := tmp_path / str(calibrate)).mkdir()
        results.append(run_init(folder, published, calibrate=calibrate))
    rough, calibrated = results
    assert not any(rough.config.imu.rpy) and not rough.under("Calibrated")
    assert calibrated.config.imu.rpy[1] == pytest.approx(math.radians(2), abs=0.01)
    assert calibrated.config.joints.time_offset == pytest.approx(-0.003, abs=0.001)
    assert calibrated.config.joints.flipped == ("FL_thigh_joint",)
    assert {"imu.rpy", "joints.compliance"} <= calibrated.under("Calibrated")
    assert calibrated.ate() < 0.5 * rough.ate()


def test_given_keys_are_held_fixed(worn, tmp_path):
    known = {"imu.rpy": [0.0, 0.03, 0.0], "joints.zeros": {"FL_hip_joint": 0.001}}
    result = run_init(
        tmp_path, worn, known=known | {"joints.position_noise": 0.002}, calibrate=True
    )
    config = result.config
    assert (config.imu.rpy, config.joints.position_noise) == ((0, 0.03, 0), 0.002)
    assert dict(config.joints.zeros) == {"FL_hip_joint": 0.001}
    assert config.uncertainty.imu_rotation == load_config().uncertainty.imu_rotation
    assert "joints.compliance" in result.under("Calibrated")


def test_too_little_walking_still_gets_a_config_and_the_reason(worn, tmp_path, capsys):
    result = run_init(tmp_path, replace(worn, log=worn.log[:600]))
    out, urdf = tmp_path / "short.yaml", worn.log.config.robot.urdf
    assert main(["init", str(result.bag), f"--urdf={urdf}", f"--out={out}"]) == 0
    assert "Not calibrated. The robot walks for" in capsys.readouterr().out
    assert load_config(out) == result.config


def test_calibration_does_not_hide_a_disagreement_that_it_cannot_explain(worn, tmp_path):
    positions = worn.log.positions.copy()
    positions[:, :3] = positions[0, :3]  # one leg's encoders are stuck
    result = run_init(tmp_path, worn.changed(positions=positions), calibrate=True)
    assert "[legs-disagree]" in result.printout and "Not calibrated" in result.printout
    assert result.config.uncertainty == load_config().uncertainty


def test_a_worn_robot_whose_feet_move_in_stance_is_calibrated_not_refused(data, tmp_path):
    urdf, out = data / "robots/go2.urdf", tmp_path / "robot.yaml"
    printout = init(data / "walks/go2_worn/bag", out, [], str(urdf), False)
    assert "legs-disagree" not in printout and load_config(out).joints.compliance
