"""Simulated walks of our own models, so that these tests need nothing but the project."""

from functools import cache

import logs

from inekf_ros import load_config
from inekf_ros.sim.walk import Gait, Ground, Sensors, simulate

# A legged robot's usual sensors, whatever the filter is told about them.
SENSORS = {
    "imu.gyroscope_noise_density": 2e-4,
    "imu.accelerometer_noise_density": 2e-3,
    "imu.gyroscope_random_walk": 2e-5,
    "imu.accelerometer_random_walk": 2e-4,
    "joints.position_noise": 5e-4,
}
# Tells the filter that the robot is exactly as its URDF says, as a simulated one is by default.
CALIBRATED = {
    f"uncertainty.{name}": 0.0
    for name in ("imu_rotation", "joint_zero", "link_length", "foot_size")
}
_GAIT, _GROUND, _SENSORS = Gait(start=2.0), Ground(), Sensors()


@cache
def walk(preset, *keys, duration=12.0, gait=_GAIT, ground=_GROUND, sensors=_SENSORS, rate=500):
    """``keys`` are (key, value) pairs over the preset."""
    config = load_config(preset, dict(keys))
    options = {"duration": duration, "rate": rate, "gait": gait, "ground": ground}
    made = simulate(load_config(preset, SENSORS, dict(keys)), sensors=sensors, **options)
    return logs.simulated(config, made)
