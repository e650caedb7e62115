"""Every preset walks in the simulator, and the estimator tracks it."""

import numpy as np
import pytest

from inekf_ros.config.loading import flat_keys, load_config, presets
from inekf_ros.estimator.estimator import Estimator
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.sim.walk import simulate

OWN_MODEL = ("cassie", "go2")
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
