"""The estimator inside a controller's own loop, with no ROS. A simulated Go2 is the robot."""

import numpy as np

from inekf_ros import Estimator, load_config
from inekf_ros.sim.walk import simulate  # stands in for your robot's SDK

config = load_config("go2", {"contacts.source": "flag"})
robot = simulate(config, duration=6.0)
estimator = Estimator(config)  # compiles now, so that no later call stalls

errors, variances = [], []
for tick, stamp_ns in enumerate(robot.stamp_ns.tolist()):
    estimator.add_contacts(stamp_ns, robot.contacts[tick])
    estimator.add_joints(stamp_ns, robot.joint_names, robot.positions[tick])
    estimate = estimator.add_imu(stamp_ns, robot.gyroscope[tick], robot.accelerometer[tick])
    if estimate is None:  # the first 0.3 s: hold still
        continue
    # Here a controller would use estimate.velocity, .quat_xyzw and .angular_velocity.
    errors.append(np.sum((estimate.velocity - robot.velocity[tick]) ** 2))
    variances.append(np.trace(estimate.twist_covariance[:3, :3]))

for finding in estimator.findings:
    print(finding)
print(f"error {np.mean(errors) ** 0.5:.4f} m/s, expected {np.mean(variances) ** 0.5:.4f} m/s")
