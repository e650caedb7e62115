"""A simulated robot's systematic errors, against Pinocchio, scipy and the error-free robot."""

from dataclasses import fields, replace
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.signal import freqs
from scipy.spatial.transform import Rotation
from test_sim import (
    DT,
    HUMANOID,
    HUMANOID_KEYS,
    Oracle,
    assert_feet_stay_planted,
    assert_imu_integrates_to_truth,
)

from inekf_ros import InekfError, load_config
from inekf_ros.files import read_urdf
from inekf_ros.sim.sensors import low_pass
from inekf_ros.sim.walk import Gait, RobotErrors, Simulation, draw_errors, simulate

GO2 = load_config("go2")
MID_STRIDE = Gait(start=-2, turn_rate=0.5)


@cache
def go2(**errors):
    return Simulation(GO2, duration=1, gait=MID_STRIDE, errors=RobotErrors(**errors))


@pytest.mark.parametrize("is_quadruped", [True, False])
def test_undoing_the_drawn_errors_gives_planted_feet_and_the_true_motion(is_quadruped):
    keys = ["go2"] if is_quadruped else [HUMANOID_KEYS]
    config = load_config(*keys, {"imu.rpy": [2.0, -0.5, 1.0]})
    urdf = read_urdf(config.robot.fallback_urdf) if is_quadruped else HUMANOID
    errors = draw_errors(config, urdf, seed=3)
    errors = replace(errors, joint_latency=0, contact_latency=0, imu_cutoff_hz=np.inf)
    walk = Simulation(config, urdf, duration=3, errors=errors).exact
    with pytest.raises(AssertionError):
        assert_feet_stay_planted(Oracle(config, walk, urdf))

    tree = ElementTree.fromstring(urdf)
    for name, shift in errors.joint_origins.items():
        origin = tree.find(f"joint[@name='{name}']/origin")
        origin.set("xyz", " ".join(map(str, np.array(origin.get("xyz").split(), float) + shift)))
    R_imu = Rotation.from_euler("xyz", config.imu.rpy) * Rotation.from_euler("xyz", errors.imu_rpy)
    true_keys = {
        "imu.rpy": R_imu.as_euler("xyz").tolist(),
        "imu.xyz": np.add(config.imu.xyz, errors.imu_xyz).tolist(),
        "robot.foot_radius": config.robot.foot_radius + errors.foot_radius,
        "robot.foot_offset": np.add(config.robot.foot_offset, errors.foot_offset).tolist(),
    }
    zeros = [errors.joint_zeros[name] for name in walk.joint_names]
    corrected = replace(
        walk,
        positions=walk.positions - zeros - errors.joint_compliance * walk.efforts,
        gyroscope=walk.gyroscope / errors.gyroscope_scale,
        accelerometer=walk.accelerometer / errors.accelerometer_scale,
    )
    oracle = Oracle(load_config(*keys, true_keys), corrected, ElementTree.tostring(tree, "unicode"))
    assert_feet_stay_planted(oracle)
    assert_imu_integrates_to_truth(oracle)


def test_latency_delays_the_joints_and_contacts_and_nothing_else():
    timely, late = go2().exact, go2(joint_latency=5 * DT, contact_latency=-3 * DT).exact
    assert late.positions[300:] == pytest.approx(timely.positions[295:-5], abs=1e-6)
    assert late.efforts[300:] == pytest.approx(timely.efforts[295:-5], abs=1e-3)
    assert late.forces[:-3] == pytest.approx(timely.forces[3:], abs=1e-3)
    assert np.array_equal(go2(contact_latency=3 * DT).measure(0).contacts[3:], timely.planted[:-3])
    for name in ("stamp_ns", "gyroscope", "accelerometer", "position", "planted"):
        assert np.array_equal(getattr(late, name), getattr(timely, name))


def test_clock_drift_grows_the_latency():
    timely, drifting = go2().exact, go2(clock_drift=0.01).exact
    # A rolling foot is integrated from the first sample of its stance, which drift shifts.
    assert drifting.positions[400] == pytest.approx(timely.positions[396], abs=2e-4)
    assert drifting.forces[400] == pytest.approx(timely.forces[396], abs=1e-3)


@pytest.mark.parametrize(("rate", "cutoff_hz"), [(500, 50), (1000, 10), (200, 120)])
def test_the_imu_filter_has_a_butterworth_response(rate, cutoff_hz):
    t, omega, corner = np.arange(2 * rate) / rate, 2 * np.pi * 8, 2 * np.pi * cutoff_hz
    (response,) = freqs([corner**2], [1, 2**0.5 * corner, corner**2], [omega])[1]
    filtered = low_pass(np.column_stack([np.sin(omega * t), 9.81 + 0 * t]), cutoff_hz, rate)
    assert filtered[rate:, 0] == pytest.approx(
        (response * np.exp(1j * omega * t)).imag[rate:], abs=0.01
    )
    assert filtered[:, 1] == pytest.approx(9.81)


def test_the_imu_filter_delays_both_sensors():
    # At low frequencies the delay is √2 / (2π cutoff), which is two samples here.
    timely, filtered = go2().exact, go2(imu_cutoff_hz=2**0.5 / (2 * np.pi * 2 * DT)).exact
    assert filtered.gyroscope[50:] == pytest.approx(timely.gyroscope[48:-2], abs=1e-3)
    assert filtered.accelerometer[50:] == pytest.approx(timely.accelerometer[48:-2], abs=3e-3)


def test_a_seed_gives_one_robot_with_every_kind_of_error():
    first, again, other = (draw_errors(GO2, seed=s, clock_drift_sigma=1e-4) for s in (0, 0, 1))
    assert first == again
    same = [f.name for f in fields(first) if getattr(first, f.name) == getattr(other, f.name)]
    assert same == ["foot_offset"]  # a round foot wears in its radius


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"joint_zeros": {"FL_hip": 0.1}}, "Did you mean 'FL_hip_joint'"),
        ({"foot_radius": -0.1}, "foot radius"),
        ({"imu_cutoff_hz": 0}, "cutoff"),
    ],
)
def test_impossible_errors_are_refused(errors, message):
    with pytest.raises(InekfError, match=message):
        simulate(GO2, duration=0.1, errors=RobotErrors(**errors))
