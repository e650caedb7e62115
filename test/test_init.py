"""`inekf init` on simulated walks, published in many formats and with injected faults."""

import math
import re
from dataclasses import replace

import numpy as np
import published_walks
import pytest
from commands import summary_in
from published_walks import run_init, simulated
from scipy.spatial.transform import Rotation
from vendor_types import header

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init import excerpts
from inekf_ros.offline.init.candidates import find_candidates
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
    assert (
        main(
            [
                "init",
                "walk/bag",
                "--urdf",
                "walk/robot.urdf",
                "--out",
                "new/robot.yaml",
                "--no-calibrate",
            ]
        )
        == 0
    )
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
def test_four_faults_at_once_are_corrected(go2, tmp_path, axis, late, joint):
    name = go2.log.joint_names[joint]
    published = replace(go2.rotated(axis, 90).flipped(name).swapped(), late=late, contacts="named")
    result = run_init(tmp_path, published)
    assert result.config.imu.rpy == tuple(QUARTER * (axis == other) for other in "xyz")
    assert result.config.joints.time_offset == pytest.approx(-late / 1000, abs=0.001)
    assert (result.config.joints.flipped, result.config.contacts.feet) == ((name,), SWAPPED)
    assert result.under("Corrected") == {
        *("imu.rpy", "joints.flipped", "joints.time_offset", "contacts.feet")
    }
    assert result.ate() < 1.3 * go2.log.errors().ate_m + 0.002


def test_contacts_that_are_as_late_as_the_joints(go2, tmp_path):
    config = run_init(tmp_path, replace(go2, late=15, late_contacts=15, contacts="named")).config
    assert config.contacts.time_offset == pytest.approx(-0.015, abs=0.001)


def test_an_arbitrary_imu_rotation_and_the_noise_are_measured(go2, tmp_path):
    imu = run_init(tmp_path, go2.rotated("z", 45).rotated("x", 20)).config.imu
    turn = Rotation.from_euler("ZX", [45, 20], degrees=True)
    assert (turn.inv() * Rotation.from_euler("xyz", imu.rpy)).magnitude() < np.radians(1)
    found = imu.gyroscope_noise_density, imu.accelerometer_noise_density
    assert found == pytest.approx([*published_walks.NOISE.values()], rel=0.2)


@pytest.mark.parametrize("style", ["array", "spot", "bools", "gz"])
def test_swapped_contacts_of_each_kind(go2, tmp_path, style):
    config = run_init(tmp_path, replace(go2.swapped(), contacts=style)).config
    if style in ("array", "spot"):
        assert (config.robot.feet, config.contacts.topics) == (SWAPPED, ("/contacts",))
    else:
        assert config.robot.feet == FEET
        assert config.contacts.topics == tuple(f"/contacts/{foot}" for foot in SWAPPED)
    assert config.contacts.source == ("force" if style == "array" else "flag")
    if config.contacts.source == "force":
        assert 5 < config.contacts.break_ < config.contacts.make < go2.log.signals[0].min()


def test_a_low_state_gets_its_joint_order_and_efforts_replace_a_dead_sensor(go2, tmp_path):
    published = replace(go2.reordered(np.roll(range(12), 6)), contacts=None)
    result = run_init(tmp_path, replace(published, topics=("/state", "/state", None)))
    assert result.config.joints.names == published.log.joint_names
    assert result.config.contacts.source == "effort" and result.ate() < 0.003


@pytest.mark.parametrize("order, forces", [((1, 0, 3, 2), True), ((2, 0, 3, 1), False)])
def test_legs_that_are_swapped_under_the_right_names(go2, tmp_path, order, forces):
    result = run_init(tmp_path, replace(go2.with_legs(order, forces), contacts="named"))
    names = np.reshape(go2.log.joint_names, (4, 3))[[*order]].ravel()
    assert result.config.joints.names == tuple(names)
    assert result.config.contacts.feet == tuple(FEET[leg] for leg in order) * forces
    assert result.under("Corrected") == {"joints.names", *["contacts.feet"] * forces}
    assert result.ate() < 1.3 * go2.log.errors().ate_m + 0.002


def test_a_bipeds_swapped_legs(tmp_path):
    walk = simulated("cassie")
    result = run_init(tmp_path, replace(walk.with_legs((1, 0)), contacts=None))
    assert result.config.joints.names == tuple(np.roll(walk.log.joint_names, 7))
    assert not result.config.joints.flipped


def test_swapped_legs_in_messages_of_varying_order_cannot_be_corrected(go2, tmp_path):
    swapped = go2.with_legs((1, 0, 3, 2))
    later = replace(swapped.reordered(np.roll(range(12), 1)), named_joints=True)
    halves = replace(swapped, log=swapped.log[:600]), replace(later, log=later.log[600:])
    result = run_init(tmp_path, *halves)
    assert "the legs are swapped" in result.flat_printout and not result.config.joints.names
    assert "do not trust" in result.flat_printout and "IMU agree" not in result.flat_printout


def test_an_imu_and_joints_nested_in_a_custom_message(go2, tmp_path):
    result = run_init(tmp_path, replace(go2, nested=True, frame="imu"))
    imu, joints, contacts = result.config.imu, result.config.joints, result.config.contacts
    assert (imu.topic, joints.topic, *contacts.topics) == ("/imu",) * 3
    assert (imu.field, joints.field, contacts.field) == ("body.imu", "measured", "body.loads")
    assert imu.frame == "imu" and not result.under("Corrected")
    assert result.ate() < 1.3 * go2.log.errors().ate_m + 0.002


@pytest.mark.parametrize("step", [5, 10])
def test_a_slow_imu_is_seen_to_stand_still(tmp_path, step):
    still = simulated("go2", gait=Gait(start=math.inf))
    slow = replace(still, log=still.log[::step], topics=("/imu", None, None))
    imu = run_init(tmp_path, slow, urdf=None).config.imu
    found = imu.gyroscope_noise_density, imu.accelerometer_noise_density
    thinned = np.sqrt(step) * np.array([*published_walks.NOISE.values()])
    assert found == pytest.approx(thinned, rel=0.2)


def test_similar_but_wrong_topics_are_not_chosen(go2, tmp_path):
    log, noise = go2.log, np.random.default_rng(0).normal(40, 1, go2.log.signals.shape)
    real = replace(go2, topics=("/robot/sensor_a", "/robot/sensor_b", "/robot/sensor_c"))
    other_robot = replace(go2, topics=("/imu", None, None)).changed(
        gyroscope=log.gyroscope[::-1], accelerometer=log.accelerometer[::-1]
    )
    planned = replace(go2, topics=(None, "/joints", "/contacts"), late=-30).changed(
        efforts=0 * log.efforts, signals=np.roll(log.planned, -10, axis=0)
    )
    temperatures = replace(go2, topics=(None, None, "/feet")).changed(signals=noise)
    config = run_init(tmp_path, real, other_robot, planned, temperatures).config
    assert (config.imu.topic, config.joints.topic, *config.contacts.topics) == real.topics


def test_a_biped_with_no_names_no_contacts_and_no_rest(tmp_path):
    walk = published_walks.anonymous(
        simulated("cassie", gait=Gait(start=-1.0)), tmp_path / "robot.urdf"
    )
    result = run_init(
        tmp_path, replace(walk, contacts=None).changed(efforts=walk.log.efforts[:, :0])
    )
    found, true = result.config, walk.log.config
    assert (found.robot.base_frame, found.robot.feet) == (true.robot.base_frame, true.robot.feet)
    assert abs(np.dot(found.robot.foot_axis, true.robot.foot_axis)) > 0.999
    assert (found.robot.foot_shape, found.contacts.source) == ("line", "spring")
    assert found.imu.xyz == pytest.approx((0.03155, 0, -0.07996), abs=0.025)
    assert found.imu.rpy == pytest.approx((math.pi, 0, 0), abs=1e-5)
    assert {"robot.foot_offset", "imu.gyroscope_noise_density"} <= result.under("Undecided")


def test_a_still_robot_gets_alternatives_and_no_corrections(tmp_path):
    still = simulated("go2", gait=Gait(start=math.inf))
    result = run_init(tmp_path, replace(still.rotated("z", 90).flipped("FL_hip_joint"), late=15))
    assert not result.under("Corrected")
    assert result.under("Undecided") == {
        *("robot.feet", "imu.rpy", "joints.flipped", "joints.time_offset", "contacts.source"),
        "robot.foot_radius",
    }
    assert (
        f"[0.0, 0.0, {QUARTER}]" in result.flat_printout
        and "sign of FL_hip_joint" in result.flat_printout
    )


@pytest.mark.parametrize("name", ["walk.bag", "walk.sqlite"])
def test_other_formats_and_the_bags_own_urdf(go2, tmp_path, name):
    urdf = {"data": go2.log.config.robot.urdf.read_text()}
    latched = [("/robot_description", "std_msgs/msg/String", urdf)]
    published = replace(go2, contacts=None).changed(efforts=go2.log.efforts[:, :0])
    result = run_init(tmp_path, published, name=name, latched=latched, urdf=None)
    assert (result.config.robot.urdf, result.config.robot.feet) == (None, FEET)
    assert result.config.contacts.source == "kinematic" and result.ate() < 0.005


@pytest.mark.parametrize("known, yaw", [({}, QUARTER), ({"imu.frame": "xsens"}, 0)])
def test_a_rotation_in_tf_static_is_applied_only_once(go2, tmp_path, known, yaw):
    turn = {"rotation": {"z": 0.5**0.5, "w": 0.5**0.5}}
    tie = {"header": header(0, "imu"), "child_frame_id": "xsens", "transform": turn}
    latched = [("/tf_static", "tf2_msgs/msg/TFMessage", {"transforms": [tie]})]
    published = replace(go2.rotated("z", 90), frame="xsens")
    result = run_init(tmp_path, published, known=known, latched=latched)
    assert result.config.imu.rpy == (0, 0, yaw) and not result.under("Corrected")


def test_given_keys_are_kept_even_if_the_data_contradict_them(go2, tmp_path):
    known = {"imu.rpy": [0, 0, 0], "joints.flipped": [], "robot.foot_radius": 0.025}
    known |= {"contacts.source": "flag", "frames.odom": "no", "frames.prefix": "a: #b"}
    known |= {"imu.gyroscope_noise_density": 1e-7, "gps.topic": "~/fix", "publish_tf": False}
    flags = replace(go2, topics=(None, None, "/flags")).changed(signals=go2.log.planned)
    result = run_init(tmp_path, go2.rotated("z", 90), flags, known=known)
    assert load_config(tmp_path / "robot.yaml", known) == result.config
    assert (result.config.contacts.topics, result.config.joints.time_offset) == (("/flags",), 0)
    assert "[given-disagrees] imu.rpy is kept as [0.0, 0.0, 0.0], but" in result.flat_printout


@pytest.mark.parametrize("in_degrees, in_g", [(True, False), (False, True), (True, True)])
def test_degrees_and_g_get_scale_keys_and_change_nothing_else(go2, tmp_path, in_degrees, in_g):
    rate_unit, force_unit = math.radians(1) if in_degrees else 1.0, 9.80665 if in_g else 1.0
    gyroscope, accelerometer = go2.log.gyroscope / rate_unit, go2.log.accelerometer / force_unit
    result = run_init(tmp_path, go2.changed(gyroscope=gyroscope, accelerometer=accelerometer))
    imu = result.config.imu
    assert imu.gyroscope_scale == pytest.approx([rate_unit] * 3, rel=1e-6)
    assert imu.accelerometer_scale == pytest.approx([force_unit] * 3)
    assert result.ate() < 1.3 * go2.log.errors().ate_m + 0.002
    assert (
        len(result.under("Corrected")) == in_degrees + in_g
        and "disagree" not in result.flat_printout
    )
    found = imu.gyroscope_noise_density, imu.accelerometer_noise_density
    assert found == pytest.approx([*published_walks.NOISE.values()], rel=0.2)


def test_a_given_scale_is_applied_before_the_fit(go2, tmp_path):
    counts = go2.changed(accelerometer=-100 * go2.log.accelerometer)
    result = run_init(tmp_path, counts, known={"imu.accelerometer_scale": -0.01})
    assert not result.under("Corrected") and "Legs and IMU agree" in result.flat_printout


def test_only_measured_keys_are_sure(go2, tmp_path):
    result = run_init(tmp_path, replace(go2.rotated("y", 2), frame="imu", late=2, contacts="named"))
    assert "contacts.feet: as in the messages" in result.flat_printout
    assert set(re.findall(r"^  sure +(\S+):", result.printout, re.M)) == {
        *("imu.topic", "joints.topic", "joints.flipped", "contacts.source", "contacts.topics"),
    }


@pytest.mark.parametrize(
    "series, factor, cause",
    [
        ("gyroscope", 3, "multiplied by 0.33"),
        ("gyroscope", 4000, "units"),
        ("accelerometer", -1, "wrong sign"),
        ("accelerometer", 2, "2 times gravity"),
    ],
)
def test_an_uncorrected_fault_makes_the_fitted_keys_unsure(go2, tmp_path, series, factor, cause):
    result = run_init(tmp_path, go2.changed(**{series: factor * getattr(go2.log, series)}))
    assert "[legs-disagree]" in result.flat_printout and cause in result.flat_printout
    assert (
        "unsure imu.rpy" in result.flat_printout
        and "do not trust" in (tmp_path / "robot.yaml").read_text()
    )


def test_only_a_few_excerpts_are_kept_and_they_include_the_walk(go2, tmp_path, monkeypatch):
    monkeypatch.setattr(excerpts, "_LENGTH", 10**8)
    with Bag(published_walks.write(tmp_path / "bag", go2)) as bag:
        kept = excerpts.read_excerpts(bag, find_candidates(bag)).excerpts
    starts = [(excerpt["/imu"].stamp_ns[0] - go2.log.stamp_ns[0]) / 1e9 for excerpt in kept]
    assert len(kept) <= 6 and starts[0] == 0 and sum(start > 2 for start in starts) >= 3
