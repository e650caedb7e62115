"""A controller stands and sways a Go2 in MuJoCo, on the estimate alone. Needs `pip install mujoco`.

The controller computes the wrench that a spring and damper would put on the base, and shares it
among the feet. MuJoCo's true state is read only to print the errors.
"""

import mujoco
import numpy as np

from inekf_ros import Estimator, load_config

LEGS = {"FL": (1, 1), "FR": (1, -1), "RL": (-1, 1), "RR": (-1, -1)}  # the signs of x and y
JOINTS = [f"{leg}_{part}_joint" for leg in LEGS for part in ("hip", "thigh", "calf")]
HIPS = np.array([[0.1934 * x, 0.0465 * y, 0.0] for x, y in LEGS.values()])
THIGH_OFFSET, LINK = 0.0955, 0.213  # m, as in the preset's URDF
MASS, STEP_NS, STANDING = 15.0, 2_000_000, np.tile([0.0, 0.8, -1.6], 4)

LEG = """
<body pos="{hip[0]} {hip[1]} 0"><joint axis="1 0 0"/><geom size="0.04" mass="0.5"/>
  <body pos="0 {offset} 0"><joint axis="0 1 0"/><geom class="link" mass="0.5"/>
    <body pos="0 0 -0.213"><joint axis="0 1 0"/><geom class="link" mass="0.2"/>
      <geom pos="0 0 -0.213" size="0.022" mass="0.05" contype="1"/>
      <site name="{name}" pos="0 0 -0.213" size="0.03"/>
</body></body></body>"""
MODEL = """
<mujoco>
  <option timestep="0.002" cone="elliptic" impratio="100"/>
  <default>
    <joint armature="0.01" damping="0.1"/><geom contype="0" conaffinity="0" solref="0.005 1"/>
    <default class="link"><geom type="capsule" fromto="0 0 0 0 0 -0.2" size="0.01"/></default>
  </default>
  <worldbody>
    <geom type="plane" size="2 2 1" conaffinity="1"/>
    <body pos="0 0 0.319">
      <freejoint/><geom type="box" size="0.19 0.075 0.057" mass="10" contype="1"/>
      <site name="imu" pos="-0.02557 0 0.04232"/>{legs}
    </body>
  </worldbody>
  <sensor><gyro site="imu"/><accelerometer site="imu"/>{touch}</sensor>
</mujoco>""".format(
    legs="".join(
        LEG.format(name=name, hip=hip, offset=THIGH_OFFSET * LEGS[name][1])
        for name, hip in zip(LEGS, HIPS, strict=True)
    ),
    touch="".join(f'<touch site="{name}"/>' for name in LEGS),
)


def target(t):
    """The base's sideways position and height (m), and its roll (rad). It sways from 1 s on."""
    wave = np.sin(np.pi * max(t - 1.0, 0.0))
    return 0.04 * wave, 0.3 + 0.03 * wave, 0.15 * wave


def foot_forces(estimate, t):
    """The force of the ground on each foot, in the base frame."""
    side, height, roll = target(t)
    up, feet = -estimate.projected_gravity, estimate.foot_positions
    x, y, _ = estimate.position
    heading = 2.0 * np.arctan2(*estimate.quat_xyzw[2:])
    # The rows of this rotation are odom's axes in the base frame.
    R = np.empty(9)
    mujoco.mju_quat2Mat(R, np.roll(estimate.quat_xyzw, 1))
    error = np.array([-x, side - y, height - estimate.height])
    acceleration = 400.0 * error - 25.0 * estimate.world_velocity
    force = MASS * (acceleration @ R.reshape(3, 3) + 9.81 * up)
    turn = np.cross([0.0, np.sin(roll), np.cos(roll)], up) - heading * up
    torque = 200.0 * turn - 5.0 * estimate.angular_velocity
    levers = np.cross(feet[:, None], np.eye(3)).reshape(12, 3).T
    wrench_by_forces = np.vstack([np.tile(np.eye(3), 4), levers])
    return np.linalg.lstsq(wrench_by_forces, [*force, *torque], rcond=None)[0].reshape(4, 3)


def joint_torques(estimate, q, forces):
    """τ = -Jᵀ f: the moment of each foot's force about each of its joints."""
    roll, pitch = q[0::3], q[1::3]
    axis = np.column_stack([0.0 * roll, np.cos(roll), np.sin(roll)])  # of the thigh and the knee
    down = np.column_stack([0.0 * roll, np.sin(roll), -np.cos(roll)])
    thigh = LINK * (np.cos(pitch)[:, None] * down - np.outer(np.sin(pitch), [1, 0, 0]))
    about_hip = np.cross(estimate.foot_positions - HIPS, forces)
    about_knee = about_hip - np.cross(thigh, forces)
    moments = about_hip[:, 0], (about_hip * axis).sum(1), (about_knee * axis).sum(1)
    return -np.column_stack(moments).ravel()


model = mujoco.MjModel.from_xml_string(MODEL)
data = mujoco.MjData(model)
data.qpos[7:] = STANDING
estimator = Estimator(load_config("go2", {"contacts.make": 10.0, "contacts.break": 5.0}))
noise = np.random.default_rng(0).normal
errors, variances, targets, reached = [], [], [], []

for step in range(2000):
    mujoco.mj_step(model, data)
    q, rates = data.qpos[7:] + noise(0, 2e-4, 12), data.qvel[6:] + noise(0, 0.02, 12)
    gyroscope = data.sensordata[0:3] + noise(0.002, 0.005, 3)
    accelerometer = data.sensordata[3:6] + noise(0.02, 0.05, 3)
    estimator.add_contacts(step * STEP_NS, data.sensordata[6:])
    estimator.add_joints(step * STEP_NS, JOINTS, q, rates)
    estimate = estimator.add_imu(step * STEP_NS, gyroscope, accelerometer)
    if estimate is None:  # the first 0.3 s: hold the joints
        data.qfrc_applied[6:] = 150.0 * (STANDING - q) - 3.0 * rates
        continue
    data.qfrc_applied[6:] = joint_torques(estimate, q, foot_forces(estimate, data.time))

    errors.append(np.sum((estimate.world_velocity - data.qvel[:3]) ** 2))
    variances.append(np.trace(estimate.twist_covariance[:3, :3]))
    targets.append(target(data.time))
    reached.append((data.qpos[1], data.qpos[2], 2.0 * np.arctan2(data.qpos[4], data.qpos[3])))

for finding in estimator.findings:
    print(finding)
print(f"error {np.mean(errors) ** 0.5:.4f} m/s, expected {np.mean(variances) ** 0.5:.4f} m/s")
missed = np.sqrt(np.mean(np.subtract(reached, targets) ** 2, axis=0))
for name, error, sway in zip(("side", "height", "roll"), missed, np.std(targets, 0), strict=True):
    print(f"{name}: off the target by {error:.4f}, in a sway of {sway:.4f} (RMS, m or rad)")
