"""Every preset walks in the simulator, and the estimator tracks it."""

import re

import numpy as np
import pytest

from inekf_ros.cli import main
from inekf_ros.config.loading import flat_keys, load_config, presets
from inekf_ros.estimator.estimator import Estimator
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.sim.walk import simulate

OWN_MODEL = ("cassie", "go2", "go2_lowstate")
STAND_IN = {"a1": "go1"}  # a published URDF with the same names and layout


def assert_followed(config):
    walk, estimator = simulate(config, duration=8), Estimator(config)
    contacts = {"flag": walk.contacts, "force": walk.forces}.get(config.contacts.source)
    estimates = []
    for row, stamp_ns in enumerate(walk.stamp_ns.tolist()):
        joints = walk.positions[row], walk.velocities[row], walk.efforts[row]
        estimator.add_joints(stamp_ns, walk.joint_names, *joints)
        if contacts is not None:
            estimator.add_contacts(stamp_ns, contacts[row])
        if estimate := estimator.add_imu(stamp_ns, walk.gyroscope[row], walk.accelerometer[row]):
            estimates.append((estimate.stamp_ns, estimate.position, estimate.quat_xyzw))
    truth = Trajectory(walk.stamp_ns, walk.position, walk.quat_xyzw)
    errors = evaluate(Trajectory(*map(np.array, zip(*estimates, strict=True))), truth)
    assert errors.path_m > 3
    assert errors.ate_m < 0.02 * errors.path_m
    assert not estimator.findings


@pytest.mark.parametrize("name", sorted({*presets()} - {*OWN_MODEL, "vn100"}))
def test_a_preset_on_the_published_model(data, name):
    urdf = data / f"robots/{STAND_IN.get(name, name)}.urdf"
    assert_followed(load_config(name, {"robot.urdf": urdf}))


def test_the_h1_preset_adds_the_imu_to_a_model_that_lacks_it(data, tmp_path):
    """Unitree's h1_with_hand.urdf is such a model."""
    config, whole = load_config("h1"), (data / "robots/h1.urdf").read_text()
    cut = re.sub(r'<link name="imu_link">.*?</joint>', "", whole, count=1, flags=re.S)
    assert "imu_link" not in cut and robot_urdf(config.robot, whole) == whole
    added, own = (parse_urdf(robot_urdf(config.robot, x)).joints["imu_joint"] for x in (cut, whole))
    assert added.parent == own.parent and np.array_equal(added.T_parent_joint, own.T_parent_joint)
    Estimator(config, cut)
    (urdf := tmp_path / "cut.urdf").write_text(cut)
    assert (
        main(["sim", "--config=h1", f"--urdf={urdf}", "--duration=1", f"--out={tmp_path}/w"]) == 0
    )
    Estimator(load_config(tmp_path / "w/config.yaml"))


def test_go2_lowstate_is_go2_on_one_topic():
    keys = dict.fromkeys(("imu.topic", "joints.topic", "contacts.topics"), "/lowstate")
    assert load_config("go2_lowstate") == load_config("go2", keys)


@pytest.mark.parametrize(
    "layers",
    [
        ["cassie"],
        ["cassie", {"contacts.source": "spring"}],
        ["cassie", "vn100"],
        ["go2"],
        ["go2", "vn100"],
    ],
    ids=str,
)
def test_a_preset_on_its_own_model(layers):
    assert_followed(load_config(*layers))


@pytest.mark.parametrize(
    ("name", "walk"),
    [
        ("cassie", "cassie"),
        ("go1", "go1_loop"),
        ("go2", "go2_flat"),
        ("icub", "icub_walk"),
        ("b2", "b2_ramps"),
    ],
)
def test_a_preset_matches_the_config_of_the_log_it_was_tested_on(data, name, walk):
    preset, log = (flat_keys(load_config(s)) for s in (name, data / f"walks/{walk}/config.yaml"))
    left_open = {
        "robot.urdf",
        "robot.fallback_urdf",
        "contacts.field",
        "contacts.make",
        "contacts.break",
    }
    assert {key for key in preset if preset[key] != log[key]} <= left_open
