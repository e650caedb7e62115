"""LowState objects with the fields of unitree_sdk2py, against the same samples given by name."""

from types import SimpleNamespace

import numpy as np
import pytest
from test_controller_outputs import simulated
from test_kinematics import joint, robot

from inekf_ros import Estimator, InekfError, LowStateAdapter, load_config

GO2 = load_config("go2")
SDK_LEGS = [1, 0, 3, 2]  # FR, FL, RR, RL, as indices of the URDF's FL, FR, RL, RR


def low_state(tick, q, gyroscope=(0, 0, 0), accelerometer=(0, 0, 9.81), motors=20, **more):
    padded = [*q, *[0.0] * (motors - len(q))]
    return SimpleNamespace(
        tick=tick % 2**32,
        imu_state=SimpleNamespace(gyroscope=list(gyroscope), accelerometer=list(accelerometer)),
        motor_state=[SimpleNamespace(q=value, dq=0.0, tau_est=0.0) for value in padded],
        **more,
    )


def test_a_go2_in_the_order_of_the_sdk_across_the_wrap_of_its_tick():
    walk, direct, estimator = simulated()[0], Estimator(GO2), Estimator(GO2)
    adapter, first = LowStateAdapter(GO2, estimator), 2**32 - 1001
    assert walk.joint_names[::3] == tuple(f"{leg}_hip_joint" for leg in ("FL", "FR", "RL", "RR"))
    for k in range(1000):
        stamp_ns, forces = (first + 2 * k) * 10**6, walk.forces[k].round()
        imu = walk.gyroscope[k], walk.accelerometer[k]
        direct.add_contacts(stamp_ns, forces)
        direct.add_joints(stamp_ns, walk.joint_names, walk.positions[k], (), np.zeros(12))
        expected = direct.add_imu(stamp_ns, *imu)
        q = walk.positions[k].reshape(4, 3)[SDK_LEGS].ravel()
        message = low_state(first + 2 * k, q, *imu, foot_force=forces[SDK_LEGS].astype(np.int16))
        estimate = adapter.add(message)
    assert adapter.add(message) is None
    assert (estimate.stamp_ns, estimate.segment) == (stamp_ns, 0) and not estimator.findings
    np.testing.assert_allclose(estimate.position, expected.position, atol=1e-9)
    np.testing.assert_allclose(estimate.position, walk.position[999], atol=0.03)


@pytest.mark.parametrize("names", [None, ["unused", "right_knee_joint", "waist_yaw_joint"]])
def test_a_humanoid_has_no_forces_and_may_name_its_motors(names):
    xml = robot(
        joint("waist_yaw_joint", "revolute", "base", "chest"),
        joint("right_knee_joint", "revolute", "chest", "foot"),
    )
    keys = {"robot.base_frame": "base", "robot.feet": ["foot"], "contacts.source": "effort"}
    config = load_config(keys, {"joints.names": names} if names else {})
    direct, adapter = Estimator(config, xml), LowStateAdapter(config, Estimator(config, xml))
    q = 0.05 * np.arange(29)
    for k in range(160):
        estimate = adapter.add(low_state(0, q, motors=35), stamp_ns=k * 2_000_000)
        used = q[[1, 2] if names else [9, 12]]
        direct.add_joints(k * 2_000_000, ["right_knee_joint", "waist_yaw_joint"], used)
        expected = direct.add_imu(k * 2_000_000, [0, 0, 0], [0, 0, 9.81])
    np.testing.assert_allclose(estimate.foot_positions, expected.foot_positions, equal_nan=False)


@pytest.mark.parametrize(
    ("message", "remedy"),
    [
        (None, "rt/lowstate"),
        (low_state(1, [0.0] * 29, motors=35), "contacts.source to effort"),
        (low_state(0, [0.0] * 12, foot_force=[0] * 4), "Give stamp_ns"),
    ],
)
def test_what_cannot_be_used_is_explained(message, remedy):
    adapter = LowStateAdapter(GO2, Estimator(GO2))
    with pytest.raises(InekfError, match=remedy):
        for _ in range(1000):
            adapter.add(message)
