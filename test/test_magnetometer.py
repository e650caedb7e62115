"""The magnetometer's hard iron, latency and recovery, on a simulated body that turns in place."""

import aided
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.sim.sensors import mean_imu

FIELD = np.array([0.0, 20e-6, -45e-6])
RATE = 50


def attitudes(t, turn_from):
    """It yaws to and fro from ``turn_from`` on, and stays level, as a robot on a floor does."""
    yaw = 0.7 + 1.0 - np.cos(0.8 * np.maximum(t - turn_from, 0.0))
    return Rotation.from_rotvec(np.outer(yaw, [0, 0, 1]))


def run(duration, turn_from=3.0, world=lambda t: 0.0, body=lambda t: 0.0, latency=0.0):
    """The times, the errors in the map in degrees, and the health. Fields are added to Earth's."""
    rng, edges = np.random.default_rng(0), np.arange(duration * RATE + 1) / RATE
    t, stamp_ns = edges[1:], np.round(edges[1:] * 1e9).astype(np.int64)
    rates, force = mean_imu(
        lambda t: (attitudes(t, turn_from).as_matrix(), np.zeros((len(t), 3))), edges, 9.81
    )
    calls = aided.imu_calls(stamp_ns, rng.normal(rates, 1e-3), rng.normal(force, 0.02))
    field = attitudes(t - latency, turn_from).inv().apply(FIELD + world(t[:, None]))
    rows = zip(stamp_ns.tolist(), rng.normal(field + body(t[:, None]), 3e-7), strict=True)
    calls = aided.merged(calls, [("add_magnetometer", row) for row in rows][::10])
    estimates, estimator = aided.run(load_config({"magnetometer.topic": "on"}), calls)
    poses = aided.in_map(estimates)
    t = poses.stamp_ns * 1e-9
    errors = (Rotation.from_quat(poses.quat_xyzw) * attitudes(t, turn_from).inv()).magnitude()
    return t, np.degrees(errors), estimator.health()


@pytest.mark.parametrize("hard_iron", [(25e-6, -10e-6, 15e-6), (-90e-6, 60e-6, -120e-6)])
def test_a_hard_iron_that_is_not_configured_is_found_by_turning(hard_iron):
    t, errors, health = run(30, body=lambda t: hard_iron)
    assert errors[0] > 20.0 and errors[t > 25].max() < 3.0
    found = [health[f"magnetometer_hard_iron_{axis}"] for axis in "xy"]
    np.testing.assert_allclose(found, hard_iron[:2], atol=1e-6)


def test_a_magnet_that_is_attached_and_removed_does_not_turn_the_map():
    _, errors, health = run(50, body=lambda t: ((t > 5) & (t < 35)) * [15e-6, 5e-6, 0.0])
    assert errors.max() < 3.0 and health["magnetometer_recoveries"] == 0
    assert health["magnetometer_used"] > health["magnetometer_rejected"]


@pytest.mark.parametrize(("turn_from", "is_adopted"), [(99.0, False), (25.0, True)])
def test_a_changed_field_is_adopted_only_after_a_rotation(turn_from, is_adopted):
    turned = Rotation.from_euler("z", 1.0).apply(FIELD) - FIELD
    t, errors, health = run(40, turn_from, world=lambda t: (t < 4) * turned)
    assert errors[t < 25].min() > 50.0
    assert (errors[-1] < 3.0) == is_adopted == bool(health["magnetometer_recoveries"])


def test_the_latency_is_estimated():
    assert 0.02 < run(60, latency=0.06)[2]["magnetometer_latency_s"] < 0.07
