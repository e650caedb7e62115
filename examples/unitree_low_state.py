"""A Unitree robot's LowState as the input, with no ROS.

On the robot, unitree_sdk2py calls the handler. Here a Go2 that stands still takes its place.

    from unitree_sdk2py.core.channel import ChannelFactoryInitialize, ChannelSubscriber
    from unitree_sdk2py.idl.unitree_go.msg.dds_ import LowState_  # unitree_hg for a G1

    ChannelFactoryInitialize(0, "eth0")
    subscriber = ChannelSubscriber("rt/lowstate", LowState_)
    subscriber.Init(on_low_state, 10)
"""

from types import SimpleNamespace

import numpy as np

from inekf_ros import Estimator, LowStateAdapter, load_config

config = load_config("go2", {"contacts.make": 30.0, "contacts.break": 20.0})
estimator = Estimator(config)
adapter = LowStateAdapter(config, estimator)
estimates = []


def on_low_state(message):
    if estimate := adapter.add(message):  # None in the first 0.3 s, and for a repeated message
        # A policy would now read estimate.velocity, .angular_velocity and .projected_gravity.
        estimates.append(estimate)


def standing_go2(seconds):
    """Messages with the SDK's field names, at 500 Hz. The tick wraps after the first second."""
    noise = np.random.default_rng(0).normal
    for k in range(500 * seconds):
        angles = np.array([0.0, 0.8, -1.6] * 4 + [0.0] * 8) + noise(0, 2e-4, 20)
        yield SimpleNamespace(
            tick=(2 * k - 1000) % 2**32,
            imu_state=SimpleNamespace(
                gyroscope=noise(0, 0.005, 3), accelerometer=noise([0, 0, 9.81], 0.05)
            ),
            motor_state=[SimpleNamespace(q=q, dq=0.0, tau_est=0.0) for q in angles],
            foot_force=[60, 62, 70, 68],
        )


for low_state in standing_go2(seconds=2):
    on_low_state(low_state)

for finding in estimator.findings:
    print(finding)
error = np.mean([np.sum(e.velocity**2) for e in estimates]) ** 0.5
expected = np.mean([np.trace(e.twist_covariance[:3, :3]) for e in estimates]) ** 0.5
print(f"error {error:.4f} m/s, expected {expected:.4f} m/s")
