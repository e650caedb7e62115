"""`inekf init` on recorded logs and published URDFs, and the node on the config it writes."""

from dataclasses import replace

import numpy as np
import published_walks
import pytest

from inekf_ros import load_config
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init.candidates import find_candidates
from inekf_ros.offline.init.command import init
from inekf_ros.offline.init.draft import ConfigDraft
from inekf_ros.offline.init.excerpts import read_excerpts
from inekf_ros.offline.init.units import in_si_units
from inekf_ros.offline.init.urdf_legs import find_base, find_feet
from inekf_ros.offline.replay import replay


@pytest.mark.parametrize(
    "name", ["anymal_c", "b2", "cassie", "g1", "go1", "go2", "go2w", "h1", "icub"]
)
def test_the_feet_and_the_base_of_published_urdfs(data, name):
    model, robot = parse_urdf((data / f"robots/{name}.urdf").read_text()), load_config(name).robot
    feet = find_feet(model)
    assert (sorted(feet), find_base(model, feet)) == (sorted(robot.feet), robot.base_frame)


def test_a_real_humanoid_with_four_faults_and_only_its_imus_position_given(data, tmp_path):
    clean = published_walks.recorded("icub_walk")
    published = replace(
        clean.rotated("y", 90).flipped("l_knee").swapped(), late=15, contacts="wrenches"
    )
    result = published_walks.run_init(
        tmp_path, published, known={"imu.xyz": [*clean.log.config.imu.xyz]}
    )
    assert (result.config.robot.foot_shape, result.config.joints.flipped) == ("flat", ("l_knee",))
    assert result.config.joints.time_offset == pytest.approx(-0.015, abs=0.003)
    assert result.ate() < 1.3 * clean.log.errors().ate_m


def test_swaying_does_not_determine_the_sign_of_a_hip_yaw_joint(data, tmp_path):
    published = published_walks.recorded("icub_sway").flipped("l_hip_pitch").flipped("l_hip_yaw")
    result = published_walks.run_init(tmp_path, published)
    assert result.config.joints.flipped == ("l_hip_pitch",) and not any(result.config.imu.rpy)
    assert "unsure joints.flipped" in result.flat_printout and "l_hip_yaw" in result.flat_printout


@pytest.mark.parametrize(
    "walk, source", [("go1_loop", "/foot_force"), ("go2_lowstate", "/lowstate")]
)
def test_clean_logs_get_no_correction(data, tmp_path, walk, source):
    urdf, out = data / f"robots/{walk[:3]}.urdf", tmp_path / "robot.yaml"
    printout = init(data / f"walks/{walk}/bag", out, [], str(urdf), False, calibrate=False)
    found, preset = load_config(out), load_config(walk[:3])
    assert "Corrected" not in printout and "unsure" not in printout
    assert (found.imu.frame, found.robot.foot_radius) == (
        preset.imu.frame,
        preset.robot.foot_radius,
    )
    assert (found.contacts.source, found.contacts.topics) == ("force", (source,))


def test_an_imu_that_is_thinned_without_a_filter_is_no_disagreement(data, tmp_path):
    urdf, out = data / "robots/booster_t1.urdf", tmp_path / "robot.yaml"
    printout = init(data / "walks/t1/01/bag", out, [], str(urdf), False, calibrate=False)
    assert "Legs and IMU agree" in printout and not load_config(out).joints.names


def test_a_real_bag_with_too_few_names_and_forces_among_its_efforts(data, tmp_path):
    bag, out = data / "walks/go1_ros1/walk.bag", tmp_path / "robot.yaml"
    printout = init(bag, out, [], str(data / "robots/go1.urdf"), False, calibrate=False)
    config = load_config(out)
    assert "15 names for 16 positions" in printout and "disagree" not in printout
    assert [name[:2] for name in config.joints.names[::3]] == ["FL", "FR", "RL", "RR"]
    assert config.contacts.feet[8:] == ("FR_foot", "FL_foot", "RR_foot", "RL_foot")
    assert not replay(bag, config, tmp_path, report=False)["findings"]


def test_a_wheeled_robot_gets_its_imu_and_a_hint_about_its_gps(data, tmp_path):
    bag, out = data / "aiding/husky/test1.bag", tmp_path / "husky.yaml"
    printout = init(bag, out, [], None, False)
    assert "no legs" in printout and "+y is up" in printout and "/fix (gps.topic)" in printout
    replay(bag, load_config(out), tmp_path, report=False)
    assert np.isfinite(np.loadtxt(tmp_path / "trajectory.tum")).all()


def test_ros_takes_the_config_as_a_parameter_file(ros, tmp_path):
    from inekf_ros.ros.harness import NodeProcess

    known = {"joints.flipped": [], "imu.gyroscope_random_walk": 1e-6, "frames.odom": "y"}
    published_walks.run_init(
        tmp_path, published_walks.simulated("go2").reordered(np.roll(range(12), 3)), known=known
    )
    with NodeProcess("--params-file", str(tmp_path / "robot.yaml")) as node:
        node.wait_for("ready")
    assert node.process.returncode == 0, node.log


@pytest.mark.parametrize("log", ["walks/icub_sway", "walks/go2_jump", "aiding/euroc_v101"])
def test_degrees_are_told_from_radians_in_a_slow_sway_in_jumps_and_in_flight(data, log):
    with Bag(data / log / "bag") as bag:
        imus = {topic: one for topic, one in find_candidates(bag).items() if one.imu}
        radians = read_excerpts(bag, imus)
    ((topic, candidate),) = imus.items()
    degrees = radians.scaled(topic, candidate.imu[0], [np.degrees(1)] * 3)
    found = [in_si_units(ConfigDraft({}), excerpts)[1][topic] for excerpts in (radians, degrees)]
    assert found == [{}, {"imu.gyroscope_scale": pytest.approx(np.radians(1), rel=1e-6)}]
