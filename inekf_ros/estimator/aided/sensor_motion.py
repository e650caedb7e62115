"""Predicts an aiding sensor's motion at the timestamp of its measurement."""

from inekf_ros.aiding.extrinsics import SensorExtrinsics
from inekf_ros.aiding.sensor import PredictedMotion
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import vector
from inekf_ros.estimator.memory import Memory
from inekf_ros.kernels.small import cross
from inekf_ros.lie import so3
from inekf_ros.monitor.modes import UNSUPPORTED, mode_at
from inekf_ros.sync import queue


def predict_motion(
    m: Memory, extrinsics: SensorExtrinsics, stamp_ns: int, dt: float
) -> PredictedMotion:
    """Extrapolate the state by ``dt`` seconds with one IMU sample, and apply the extrinsics."""
    state, feet, waiting = m.state, m.legs.feet, m.sync.imu_queue
    is_on_imu, R_imu_sensor, t_imu_sensor = extrinsics
    if not is_on_imu:
        base = m.legs.tree.frames[m.legs.model.base_frame]
        R_imu_sensor, t_imu_sensor = (
            base.R_imu @ R_imu_sensor,
            base.R_imu @ t_imu_sensor + base.t_imu,
        )

    imu = queue.sample(waiting, 0)[1] if queue.size(waiting) else m.sync.imu.row
    R, v = state.rotations[ATTITUDE], vector(state, VELOCITY)
    omega = R @ (imu[:3] - vector(state, GYROSCOPE_BIAS))
    acceleration = R @ (imu[3:6] - vector(state, ACCELEROMETER_BIAS))
    acceleration[2] -= m.settings.gravity
    R = so3.exp(omega * dt) @ R if dt else R
    lever_arm = R @ t_imu_sensor
    position = vector(state, POSITION) + v * dt + lever_arm
    velocity = v + acceleration * dt + cross(omega, lever_arm)

    has_contact = any(feet[k].planted for k in range(len(feet)))
    is_imu_only = not has_contact and (not len(feet) or mode_at(m.motion, stamp_ns) == UNSUPPORTED)
    motion = R @ R_imu_sensor, position, velocity, omega
    return PredictedMotion(state, stamp_ns, dt, *motion, has_contact, is_imu_only)
