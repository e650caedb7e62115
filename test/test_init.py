"""`inekf init` on simulated walks, published in many ways and with faults planted."""

import math
from dataclasses import replace

import numpy as np
import pytest
import takes
from commands import summary_in
from scipy.spatial.transform import Rotation
from takes import guessed, simulated
from vendor_types import header

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init import excerpts
from inekf_ros.offline.init.survey import survey
from inekf_ros.sim.walk import Gait

FEET = ("FL_foot", "FR_foot", "RL_foot", "RR_foot")
SWAPPED = ("FR_foot", "FL_foot", "RR_foot", "RL_foot")
QUARTER = round(math.pi / 2, 5)


@pytest.fixture(scope="module")
def go2():
    return simulated("go2")


def test_a_clean_walk_gets_a_short_config_that_runs_from_anywhere(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["sim", "--config", "go2", "--out", "walk", "--duration", "6"]) == 0
    assert main(["init", "walk/bag", "--urdf", "walk/robot.urdf", "--out", "new/robot.yaml"]) == 0
    assert "Corrected" not in capsys.readouterr().out
    lines = (tmp_path / "new/robot.yaml").read_text().splitlines()
    assert len(lines) < 32 and sum("#" in line for line in lines) > 12
    found, true = load_config("new/robot.yaml"), load_config("walk/config.yaml")
    assert found.robot.foot_radius == pytest.approx(true.robot.foot_radius, abs=0.002)
    assert replace(found.robot, foot_radius=0.022) == true.robot and found.imu.frame == "imu"
    assert found.joints == true.joints and found.contacts.topics == true.contacts.topics

    monkeypatch.chdir("walk/bag")
    ates = []
    for config in ("../../new/robot.yaml", "../config.yaml"):
        replay = ["replay", ".", "--config", config, "--truth", "../truth.tum", "--no-report"]
        assert main([*replay, "--out", str(tmp_path / "out")]) == 0
        assert not summary_in(tmp_path / "out")["findings"]
        ates.append(summary_in(tmp_path / "out")["errors"]["ate_m"])
    assert ates[0] < 1.3 * ates[1] + 0.002


@pytest.mark.parametrize("axis, late, joint", [("x", 15, 1), ("y", -15, 5), ("z", 5, 9)])
def test_four_faults_at_once_are_undone(go2, tmp_path, axis, late, joint):
    name = go2.log.joint_names[joint]
    take = replace(go2.turned(axis, 90).flipped(name).swapped(), late=late, contacts="named")
    guess = guessed(tmp_path, take)
    assert guess.config.imu.rpy == tuple(QUARTER * (axis == other) for other in "xyz")
    assert guess.config.joints.time_offset == pytest.approx(-late / 1000, abs=0.001)
    assert (guess.config.joints.flipped, guess.config.contacts.feet) == ((name,), SWAPPED)
    assert guess.under("Corrected") == {
        *("imu.rpy", "joints.flipped", "joints.time_offset", "contacts.feet")
    }
    assert guess.ate() < 1.3 * go2.log.errors().ate_m + 0.002


def test_contacts_that_are_as_late_as_the_joints(go2, tmp_path):
    config = guessed(tmp_path, replace(go2, late=15, late_contacts=15, contacts="named")).config
    assert config.contacts.time_offset == pytest.approx(-0.015, abs=0.001)


def test_an_odd_turn_and_the_noise_are_measured(go2, tmp_path):
    imu = guessed(tmp_path, go2.turned("z", 45).turned("x", 20)).config.imu
    turn = Rotation.from_euler("ZX", [45, 20], degrees=True)
    assert (turn.inv() * Rotation.from_euler("xyz", imu.rpy)).magnitude() < np.radians(1)
    found = imu.gyroscope_noise_density, imu.accelerometer_noise_density
    assert found == pytest.approx([*takes.NOISE.values()], rel=0.2)


@pytest.mark.parametrize("style", ["array", "spot", "bools", "gz"])
def test_swapped_contacts_of_each_kind(go2, tmp_path, style):
    config = guessed(tmp_path, replace(go2.swapped(), contacts=style)).config
    if style in ("array", "spot"):
        assert (config.robot.feet, config.contacts.topics) == (SWAPPED, ("/contacts",))
    else:
        assert config.robot.feet == FEET
        assert config.contacts.topics == tuple(f"/contacts/{foot}" for foot in SWAPPED)
    assert config.contacts.source == ("force" if style == "array" else "flag")
    if config.contacts.source == "force":
        assert 5 < config.contacts.break_ < config.contacts.make < go2.log.signals[0].min()


def test_the_order_of_a_low_state_and_efforts_for_a_dead_sensor(go2, tmp_path):
    take = replace(go2.reordered(np.roll(range(12), 6)), contacts=None)
    guess = guessed(tmp_path, replace(take, topics=("/state", "/state", None)))
    assert guess.config.joints.names == take.log.joint_names
    assert guess.config.contacts.source == "effort" and guess.ate() < 0.003


def test_decoys_are_passed_over(go2, tmp_path):
    log, noise = go2.log, np.random.default_rng(0).normal(40, 1, go2.log.signals.shape)
    real = replace(go2, topics=("/robot/sensor_a", "/robot/sensor_b", "/robot/sensor_c"))
    other_robot = replace(go2, topics=("/imu", None, None)).changed(
        gyroscope=log.gyroscope[::-1], accelerometer=log.accelerometer[::-1]
    )
    planned = replace(go2, topics=(None, "/joints", "/contacts"), late=-30).changed(
        efforts=0 * log.efforts, signals=np.roll(log.planned, -10, axis=0)
    )
    temperatures = replace(go2, topics=(None, None, "/feet")).changed(signals=noise)
    config = guessed(tmp_path, real, other_robot, planned, temperatures).config
    assert (config.imu.topic, config.joints.topic, *config.contacts.topics) == real.topics


def test_a_biped_with_no_names_no_contacts_and_no_rest(tmp_path):
    walk = takes.anonymous(simulated("cassie", gait=Gait(start=-1.0)), tmp_path / "robot.urdf")
    guess = guessed(tmp_path, replace(walk, contacts=None).changed(efforts=walk.log.efforts[:, :0]))
    found, true = guess.config, walk.log.config
    assert (found.robot.base_frame, found.robot.feet) == (true.robot.base_frame, true.robot.feet)
    assert abs(np.dot(found.robot.foot_axis, true.robot.foot_axis)) > 0.999
    assert (found.robot.foot_shape, found.contacts.source) == ("line", "spring")
    assert found.imu.xyz == pytest.approx((0.03155, 0, -0.07996), abs=0.025)
    assert found.imu.rpy == pytest.approx((math.pi, 0, 0), abs=1e-5)
    assert {"robot.foot_offset", "imu.gyroscope_noise_density"} <= guess.under("Undecided")


def test_a_still_robot_gets_choices_and_no_corrections(tmp_path):
    still = simulated("go2", gait=Gait(start=math.inf))
    guess = guessed(tmp_path, replace(still.turned("z", 90).flipped("FL_hip_joint"), late=15))
    assert not guess.under("Corrected")
    assert guess.under("Undecided") == {
        *("robot.feet", "imu.rpy", "joints.flipped", "joints.time_offset", "contacts.source"),
        "robot.foot_radius",
    }
    assert f"[0.0, 0.0, {QUARTER}]" in guess.said and "sign of FL_hip_joint" in guess.said


@pytest.mark.parametrize("name", ["walk.bag", "walk.sqlite"])
def test_other_formats_and_the_bags_own_urdf(go2, tmp_path, name):
    urdf = {"data": go2.log.config.robot.urdf.read_text()}
    latched = [("/robot_description", "std_msgs/msg/String", urdf)]
    take = replace(go2, contacts=None).changed(efforts=go2.log.efforts[:, :0])
    guess = guessed(tmp_path, take, name=name, latched=latched, urdf=None)
    assert (guess.config.robot.urdf, guess.config.robot.feet) == (None, FEET)
    assert guess.config.contacts.source == "kinematic" and guess.ate() < 0.005


@pytest.mark.parametrize("known, yaw", [({}, QUARTER), ({"imu.frame": "xsens"}, 0)])
def test_a_frame_of_tf_static_counts_once(go2, tmp_path, known, yaw):
    turn = {"rotation": {"z": 0.5**0.5, "w": 0.5**0.5}}
    tie = {"header": header(0, "imu"), "child_frame_id": "xsens", "transform": turn}
    latched = [("/tf_static", "tf2_msgs/msg/TFMessage", {"transforms": [tie]})]
    take = replace(go2.turned("z", 90), frame="xsens")
    guess = guessed(tmp_path, take, known=known, latched=latched)
    assert guess.config.imu.rpy == (0, 0, yaw) and not guess.under("Corrected")


def test_what_is_given_is_kept_even_against_the_bag(go2, tmp_path):
    known = {"imu.rpy": [0, 0, 0], "joints.flipped": [], "robot.foot_radius": 0.025}
    known |= {"contacts.source": "flag", "frames.odom": "no", "frames.prefix": "a: #b"}
    known |= {"imu.gyroscope_noise_density": 1e-7, "gps.topic": "~/fix", "publish_tf": False}
    flags = replace(go2, topics=(None, None, "/flags")).changed(signals=go2.log.planned)
    guess = guessed(tmp_path, go2.turned("z", 90), flags, known=known)
    assert load_config(tmp_path / "robot.yaml", known) == guess.config
    assert (guess.config.contacts.topics, guess.config.joints.time_offset) == (("/flags",), 0)
    assert "[given-disagrees] imu.rpy is kept as [0.0, 0.0, 0.0], but" in guess.said


@pytest.mark.parametrize(
    "series, factor, cause", [("gyroscope", 57.3, "units"), ("accelerometer", -1, "wrong sign")]
)
def test_a_fault_that_no_key_undoes_leaves_nothing_sure(go2, tmp_path, series, factor, cause):
    guess = guessed(tmp_path, go2.changed(**{series: factor * getattr(go2.log, series)}))
    assert "[legs-disagree]" in guess.said and cause in guess.said
    assert (
        "unsure imu.rpy" in guess.said and "do not trust" in (tmp_path / "robot.yaml").read_text()
    )


def test_of_many_stretches_a_few_are_kept_with_the_walk_among_them(go2, tmp_path, monkeypatch):
    monkeypatch.setattr(excerpts, "_LENGTH", 10**8)
    with Bag(takes.write(tmp_path / "bag", go2)) as bag:
        kept = excerpts.read_excerpts(bag, survey(bag, None)).excerpts
    starts = [(excerpt["/imu"].stamp_ns[0] - go2.log.stamp_ns[0]) / 1e9 for excerpt in kept]
    assert len(kept) <= 6 and starts[0] == 0 and sum(start > 2 for start in starts) >= 3
