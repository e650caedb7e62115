"""Wheels on legs: the simulated drive against Pinocchio, then the filter and `inekf init` on it."""

import math
from dataclasses import replace
from functools import cache

import logs
import numpy as np
import pytest
from published_walks import PublishedWalk, run_init
from simulated import SENSORS

from inekf_ros import load_config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.build import foot_shape
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.sim.walk import Gait, Ground, Sensors, Simulation

RADIUS = 0.09
FEET = {"fl": (0.2, 0.15), "fr": (0.2, -0.15), "rl": (-0.2, 0.15), "rr": (-0.2, -0.15)}
WHEELS = [3, 7, 11, 15]
SLOW, FAST = Gait(speed=1, start=2), Gait(speed=5, start=2)
CAMBERED_TURN = Gait(speed=3, turn_rate=0.6, splay=0.1, start=2)


def leg(name, x, y):
    """The right wheels' axes point the other way, as in many URDFs."""
    joints = (
        ("hip", "revolute", f"{x} {y} 0", "1 0 0", -1, 1),
        ("thigh", "revolute", "0 0 0", "0 1 0", -1, 3),
        ("calf", "revolute", "0 0 -0.22", "0 1 0", -2.7, -0.5),
        ("wheel", "continuous", "0 0 -0.22", f"0 {np.sign(y)} 0", 0, 0),
    )
    xml, parent = "", "base_link"
    for part, kind, xyz, axis, lower, upper in joints:
        link = f"{name}_{part}"
        limits = f'lower="{lower}" upper="{upper}"' * (kind == "revolute")
        xml += f"""<link name="{link}"/><joint name="{link}_joint" type="{kind}">
            <parent link="{parent}"/><child link="{link}"/><origin xyz="{xyz}"/>
            <axis xyz="{axis}"/><limit {limits} effort="30" velocity="30"/></joint>"""
        parent = link
    return xml


LEGS = "".join(leg(name, *place) for name, place in FEET.items())
URDF = f'<robot name="wheeled"><link name="base_link"/>{LEGS}</robot>'
KEYS = {
    "robot.feet": [f"{name}_wheel" for name in FEET],
    "robot.foot_radius": RADIUS,
    "contacts.source": "effort",
}


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    (urdf := tmp_path_factory.mktemp("wheels") / "robot.urdf").write_text(URDF)
    keys = KEYS | {"robot.urdf": urdf}

    @cache
    def simulation(gait, rate):
        return Simulation(load_config(keys, SENSORS), duration=9, rate=rate, gait=gait)

    def drive(gait, rate=50, wraps=False):
        walk = simulation(gait, rate).measure(0, Sensors(wraps=wraps))
        return logs.simulated(load_config(keys), walk)

    return drive


def with_angles(log, change, wheels=WHEELS):
    positions = log.positions.copy()
    positions[:, wheels] = change(positions[:, wheels], log.t[:, None])
    return replace(log, positions=positions)


def assert_followed(log, share=0.005):
    estimates, estimator = log.run()
    errors = log.errors(estimates)
    assert errors.ate_m < share * errors.path_m + 0.02
    assert logs.final_sigmas(log, estimates).max() < 3
    assert not estimator.findings


def test_simulated_wheels_touch_the_ground_and_slide_only_along_their_axles():
    import pinocchio as pin

    gait, slope = replace(CAMBERED_TURN, speed=5, start=-5), 0.05
    options = {"duration": 0.5, "gait": gait, "ground": Ground(slope=slope)}
    walk = Simulation(load_config(KEYS), URDF, **options).exact
    urdf = URDF.replace('"continuous"', '"revolute"')
    model = pin.buildModelFromXML(urdf, pin.JointModelFreeFlyer())
    assert tuple(model.names)[2:] == walk.joint_names
    data, normal = model.createData(), np.array([-math.sin(slope), 0, math.cos(slope)])
    skids = []
    for i in range(5, 245, 20):
        q = np.r_[walk.position[i], walk.quat_xyzw[i], walk.positions[i]]
        v = np.r_[walk.velocity[i], walk.angular_velocity[i], walk.velocities[i]]
        pin.forwardKinematics(model, data, q, v)
        for joint in np.add(WHEELS, 2).tolist():
            motion = pin.getVelocity(model, data, joint, pin.LOCAL_WORLD_ALIGNED)
            axle = data.oMi[joint].rotation[:, 1]
            ahead = np.cross(axle, normal) / np.linalg.norm(np.cross(axle, normal))
            down = RADIUS * np.cross(axle, ahead)
            sliding = motion.linear + np.cross(motion.angular, down)
            assert abs(axle @ normal) > 0.2
            assert abs((data.oMi[joint].translation + down) @ normal) < 1e-4
            assert abs(sliding @ ahead) < 1e-3
            skids.append(np.linalg.norm(sliding))
    assert np.mean(skids) > 0.05


def test_the_simulator_refuses_steps_under_wheels():
    with pytest.raises(InekfError, match="even ground"):
        Simulation(load_config(KEYS), URDF, ground=Ground(step_height=0.1))


@pytest.mark.parametrize(
    "joint, offset, shape",
    [
        ('"continuous"', [0, 0.04, 0], "wheel"),
        ('"revolute"', [0, 0, 0], "wheel"),
        ('"continuous"', [0, 0, -0.2], "sphere"),  # a shin on a knee without limits
    ],
)
def test_a_foot_is_a_wheel_if_it_turns_freely_about_its_centre(joint, offset, shape):
    urdf = URDF.replace('"continuous"', joint)
    urdf = urdf.replace("<limit  effort", '<limit lower="-9999" upper="9999" effort')
    robot = load_config(KEYS, {"robot.foot_offset": offset}).robot
    assert foot_shape(robot, parse_urdf(urdf)) == shape


@pytest.mark.parametrize("rate", [50, 500])
@pytest.mark.parametrize("gait", [SLOW, CAMBERED_TURN, FAST], ids=lambda gait: str(gait.speed))
def test_a_drive_is_followed_however_the_angles_are_counted(drive, gait, rate):
    unbounded, wrapped = drive(gait, rate), drive(gait, rate, wraps=True)
    assert np.abs(wrapped.positions).max() <= np.pi < 50 < np.abs(unbounded.positions).max()
    assert_followed(unbounded)
    expected = unbounded.run()[0].position
    for log in (wrapped, with_angles(unbounded, lambda q, t: q + 1e5)):
        estimates, estimator = log.run()
        assert np.abs(estimates.position - expected).max() < 0.005 and not estimator.findings


def test_large_angles_in_single_precision(drive):
    assert_followed(with_angles(drive(FAST, 500), lambda q, t: (q + 1e5).astype(np.float32)))


@pytest.mark.parametrize("rate", [50, 500])
@pytest.mark.parametrize("rate_error", [30, -5 / RADIUS], ids=["spins", "locks"])
def test_one_wheel_that_slips_for_two_seconds_is_ignored(drive, rate, rate_error):
    log = drive(FAST, rate)
    assert_followed(with_angles(log, lambda q, t: q + rate_error * np.clip(t - 5, 0, 2), [3]))


def test_more_than_half_a_turn_between_readings(drive):
    log = drive(FAST, wraps=True)
    is_dropped = (np.arange(len(log.t)) % 3 > 0) & (log.t > 4)  # which leaves 3.3 rad
    log = with_angles(log, lambda q, t: np.where(is_dropped[:, None], np.nan, q))
    assert log.errors().ate_m < 0.15


def test_skidding_round_on_the_spot_stays_there(drive):
    assert_followed(drive(Gait(speed=0, turn_rate=1.8, start=2)))


def test_a_learned_gait_on_ramps_with_the_preset(data):
    log = logs.recorded("go2w_ramps")
    preset = load_config("go2w", {"robot.urdf": log.config.robot.urdf})
    assert_followed(replace(log, config=preset))


def initialised(folder, log, flipped=(), **options):
    published = PublishedWalk(log, contacts=None, topics=("/imu", "/joint_states", None))
    for name in flipped:
        published = published.flipped(name)
    return run_init(folder, published, **options)


@pytest.mark.parametrize("gait, wraps", [(FAST, True), (CAMBERED_TURN, False)])
def test_init_finds_the_wheels_and_their_radius(drive, tmp_path, gait, wraps):
    result = initialised(tmp_path, drive(gait, 100, wraps))
    assert result.config.robot.foot_shape == "wheel" and not result.under("Corrected")
    assert result.config.robot.foot_radius == pytest.approx(RADIUS, rel=0.015)
    assert "robot.foot_radius" in result.under("Found") and "IMU agree" in result.printout


def test_init_finds_flipped_wheels_and_a_wrong_radius(drive, tmp_path):
    flipped, known = ("fr_wheel_joint", "rr_wheel_joint"), {"robot.foot_radius": 0.105}
    result = initialised(tmp_path, drive(FAST, 100), flipped, known=known)
    assert result.config.joints.flipped == flipped
    assert "[given-disagrees] robot.foot_radius" in result.printout


def test_init_says_that_a_steady_speed_does_not_show_the_radius(drive, tmp_path):
    result = initialised(tmp_path, drive(Gait(speed=2, start=-5), 100))
    assert "robot.foot_radius" in result.under("Undecided") and "IMU agree" not in result.printout


def test_init_on_a_learned_gait(data, tmp_path):
    result = initialised(tmp_path, logs.recorded("go2w_ramps")[::4])
    assert result.config.robot.foot_shape == "wheel" and not result.under("Corrected")
    assert result.config.robot.foot_radius == pytest.approx(0.086, rel=0.1)
