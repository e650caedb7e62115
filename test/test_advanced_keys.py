"""Each key under `advanced` does what the manual says, on a simulated IMU with no feet."""

import aided
import numpy as np
import pytest

from inekf_ros import InekfError, load_config

STAMP_NS = np.arange(1, 3001) * 10**7
T = STAMP_NS * 1e-9
ZERO, GRAVITY = np.zeros((len(T), 3)), np.array([0.0, 0.0, 9.81])
CONSTRAINT = "advanced.non_holonomic_constraint"


def run(keys, acceleration=ZERO, omega=ZERO, aiding=()):
    """The body stays level, so its acceleration is the same in its own frame and in the world."""
    rng = np.random.default_rng(0)
    imu = aided.imu_calls(
        STAMP_NS, rng.normal(omega, 1e-3), rng.normal(acceleration + GRAVITY, 0.02)
    )
    return aided.run(load_config(keys), aided.merged(imu, aiding))


def surging(axis):
    """The positions, velocities and accelerations of a motion along one axis."""
    motion = 3 * T - 2 * np.sin(T), 3 - 2 * np.cos(T), 2 * np.sin(T)
    return (np.outer(values, np.eye(3)[axis]) for values in motion)


def error_after_gps_outage(setting, axis, accelerometer_error=0.0):
    """Fixes come for 20 s. In the 10 s after, the accelerometer's y axis has this error."""
    position, _, acceleration = surging(axis)
    acceleration[T > 20.0, 1] += accelerometer_error
    fixes = aided.gps_calls(STAMP_NS, position, 0.1)[:2000:20]
    keys = {"gps": {"topic": "fix", "origin": aided.HOME}, CONSTRAINT: setting}
    estimates, _ = run(keys, acceleration, aiding=fixes)
    return np.linalg.norm(estimates.map_position[-1] - position[-1])


def test_the_constraint_bounds_a_cars_drift_in_an_outage_unless_it_is_off():
    unset, on, off = (error_after_gps_outage(setting, 0, 0.2) for setting in (None, True, False))
    assert max(unset, on) < 0.6 * off and off > 8.0  # 0.2 m/s² for 10 s is 10 m


def test_sideways_motion_switches_the_constraint_off_only_if_the_key_is_unset():
    unset, on, off = (error_after_gps_outage(setting, 1) for setting in (None, True, False))
    assert unset == pytest.approx(off, abs=1e-6) and off < 3.0
    assert on > 3.0 * off


def test_the_constraint_can_be_turned_on_with_any_aiding_sensor():
    """Wheels that measure only the forward speed leave the lateral velocity unobserved."""
    _, velocity, acceleration = surging(0)
    acceleration[T > 5.0, 1] += 0.2
    rows = [*zip(STAMP_NS.tolist(), velocity, strict=True)][::10]
    wheels = [("add_external_velocity", (*row, [0.01, np.inf, np.inf])) for row in rows]
    unset, on = (
        run({"external_velocity.topic": "wheels", CONSTRAINT: setting}, acceleration, aiding=wheels)
        for setting in (None, True)
    )
    assert abs(on[0].velocity[-1, 1]) < 0.3 and abs(unset[0].velocity[-1, 1]) > 2.0


def test_the_constraint_without_an_aiding_sensor_is_an_error():
    with pytest.raises(InekfError, match=r"non_holonomic_constraint needs an aiding.*gps\.topic"):
        load_config({CONSTRAINT: True})
    assert load_config({CONSTRAINT: False}).advanced.non_holonomic_constraint is False


def test_without_the_zero_velocity_update_the_imu_is_integrated_freely():
    climbing = np.outer(T > 20.0, [0.0, 0.0, 0.5])  # 5 m/s after 10 s
    held, free = (
        run({"advanced.zero_velocity_update": is_on}, climbing)[0].velocity[:, 2]
        for is_on in (True, False)
    )
    assert abs(held[-1]) < 0.5
    assert free[-1] - free[-1001] == pytest.approx(5.0, abs=0.2)


@pytest.mark.parametrize(("sensor", "peak"), [("gyroscope", 2.0), ("accelerometer", 15.0)])
def test_a_reading_at_the_configured_range_counts_as_saturated(sensor, peak):
    """With noise, the peak never repeats, so only a configured range can reveal it."""
    pulse = np.outer(np.exp(-(((T - 29.0) / 0.1) ** 2)), [peak, 0.0, 0.0])
    motion = {"omega" if sensor == "gyroscope" else "acceleration": pulse}
    counts, variances = [], []
    for limit in (None, 2.0 * peak, 0.9 * peak):
        keys = {f"advanced.{sensor}_range": limit, "advanced.zero_velocity_update": False}
        _, estimator = run(keys, **motion)
        counts.append(estimator.health()["imu_saturated"])
        block = 3 if sensor == "accelerometer" else 0  # the velocity's x, or the roll
        variances.append(estimator.covariance()[block, block])
    assert counts[:2] == [0, 0] and counts[2] >= 5
    assert variances[0] == variances[1] < variances[2]


def test_the_bias_priors_are_the_initial_standard_deviations():
    keys = {"gyroscope_bias_sigma": 0.03, "accelerometer_bias_sigma": 0.4}
    keys |= {"zero_velocity_update": False}
    imu = {"gyroscope_random_walk": 0.0, "accelerometer_random_walk": 0.0}
    _, estimator = run({"advanced": keys, "imu": imu})
    sigmas = np.sqrt(estimator.belief().covariance.diagonal()[-6:])
    np.testing.assert_allclose(sigmas, np.repeat([0.03, 0.4], 3), rtol=1e-9)
