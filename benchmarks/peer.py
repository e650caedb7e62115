"""GTSAM's `LeggedInvariantEKF` on a log, with the noise of its own example and the true start."""

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import TEXTBOOK
from inekf_ros.core.layout import Layout
from inekf_ros.files import read_urdf
from inekf_ros.kernels.jit import bind
from inekf_ros.kinematics import forward
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.legs.build import build_legs
from inekf_ros.offline.trajectory import Trajectory


def _place(legs, _):
    forward.place(legs.tree, legs.joints.positions)
    return 0


def gtsam_inputs(log):
    """For each row, its arguments of `predict` and `processContacts`; and T_imu_base."""
    robot, contacts = log.config.robot, log.config.contacts
    model = parse_urdf(read_urdf(robot.urdf or robot.fallback_urdf))
    legs, names = build_legs(log.config, model, TEXTBOOK, Layout())
    make, break_ = (0.5, 0.5) if contacts.source == "flag" else (contacts.make, contacts.break_)
    positions = log.positions[:, [log.joint_names.index(name) for name in names]]
    frames, down = legs.tree.frames, np.zeros(len(legs.feet), bool)
    place = bind(_place, legs)
    tips, rows = [frames[foot.frame].t_imu for foot in legs.feet], []
    for row, dt in enumerate(np.diff(log.t), 1):
        legs.joints.positions[:] = positions[row]
        place(0)
        was_down, down = down, (log.signals[row] > make) | (down & (log.signals[row] >= break_))
        measurements = []
        for foot in np.flatnonzero(down):
            contact = gtsam.ContactMeasurement()
            contact.foot, contact.bodyPoint, contact.touchdown = (
                foot,
                tips[foot],
                not was_down[foot],
            )
            measurements.append(contact)
        rows.append((log.gyroscope[row], log.accelerometer[row], float(dt), measurements))
    base = frames[legs.model.base_frame]
    return rows, (np.array(base.R_imu), np.array(base.t_imu))


def new_gtsam_filter(log, R_imu_base):
    inertial = gtsam.PreintegrationParams.MakeSharedU(log.config.filter.gravity)
    inertial.setGyroscopeCovariance(8e-4**2 * np.eye(3))
    inertial.setAccelerometerCovariance(2e-2**2 * np.eye(3))
    inertial.setIntegrationCovariance(1e-3**2 * np.eye(3))
    params = gtsam.LeggedEstimatorParams()
    params.preintegrationParams, params.useFullContactInitialization = inertial, False
    params.footholdProcessSigma, params.footholdInitSigma = 1e-4, 0.5
    params.body_P_imu = gtsam.Pose3()  # the default is its example robot's
    params.contactCovariance = np.diag([0.03, 0.03, 0.02]) ** 2
    feet = list(log.config.robot.feet)
    R_world_imu = Rotation.from_quat(log.truth.quat_xyzw[0]).as_matrix() @ R_imu_base.T
    start = gtsam.NavState(gtsam.Rot3(R_world_imu), np.zeros(3), np.zeros(3))
    P = np.diag([1e-2, 1e-2, 1e-6, *[0.05] * 6, *[0.25] * (3 * len(feet))])
    return gtsam.LeggedInvariantEKF(start, np.zeros((3, len(feet))), P, params, feet)


def gtsam_trajectory(log):
    rows, (R_imu_base, t_imu_base) = gtsam_inputs(log)
    peer, rotations, positions = new_gtsam_filter(log, R_imu_base), [], []
    for gyroscope, accelerometer, dt, contacts in rows:
        peer.predict(gyroscope, accelerometer, dt)
        peer.processContacts(contacts)
        X = peer.estimate().matrix()
        rotations.append(X[:3, :3] @ R_imu_base)
        positions.append(X[:3, 3] + X[:3, :3] @ t_imu_base)
    quaternions = Rotation.from_matrix(np.array(rotations)).as_quat()
    return Trajectory(log.stamp_ns[1:], np.array(positions), quaternions)
