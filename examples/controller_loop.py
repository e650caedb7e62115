"""The estimator inside a controller's own loop, with no ROS. A Go2 that squats is the robot."""

import numpy as np

from inekf_ros import Estimator, load_config

JOINTS = [
    f"{leg}_{part}_joint" for leg in ("FL", "FR", "RL", "RR") for part in ("hip", "thigh", "calf")
]
PERIOD = 0.002  # s
noise = np.random.default_rng(0).normal

# These stand in for your robot's SDK. The legs fold under the hips, and the round feet roll.
thigh = 0.8 - 0.2 * np.cos(3.0 * PERIOD * np.arange(3000))
position = np.column_stack([-0.022 * thigh, 0.0 * thigh, 0.426 * np.cos(thigh)])
velocity = np.gradient(position, PERIOD, axis=0)
specific_force = np.diff(velocity, axis=0, prepend=velocity[:1]) / PERIOD + [0.0, 0.0, 9.81]

config = load_config("go2", {"contacts.source": "flag"})
estimator = Estimator(config)  # compiles now, so that no later call stalls

errors, variances = [], []
for tick, angle in enumerate(thigh):
    stamp_ns = round(tick * PERIOD * 1e9)
    estimator.add_contacts(stamp_ns, [1, 1, 1, 1])
    estimator.add_joints(stamp_ns, JOINTS, noise([0.0, angle, -2.0 * angle] * 4, 2e-4))
    estimate = estimator.add_imu(stamp_ns, noise(0.0, 0.005, 3), noise(specific_force[tick], 0.05))
    if estimate is None:  # the first 0.3 s: hold still
        continue
    # Here a controller would use estimate.velocity, .projected_gravity and .angular_velocity.
    errors.append(np.sum((estimate.velocity - velocity[tick]) ** 2))
    variances.append(np.trace(estimate.twist_covariance[:3, :3]))

for finding in estimator.findings:
    print(finding)
print(f"error {np.mean(errors) ** 0.5:.4f} m/s, expected {np.mean(variances) ** 0.5:.4f} m/s")
