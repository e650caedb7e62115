"""GTSAM's equivariant visual-inertial filter, with the tuning that it ships for `euroc_v101`."""

import csv
from pathlib import Path

import gtsam
import numpy as np
from gtsam_unstable import eqvio
from scipy.spatial.transform import Rotation

from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.perception.lens import Lens

_SETTINGS = {
    "initialPointDepth": "initial_point_depth",
    "initialPointVariance": "initial_point_variance",
    "outlierThresholdAbs": "outlier_threshold_abs_norm",
    "featureRetention": "feature_retention",
    "biasOmegaProcessVariance": "process_var_bias_omega",
    "biasAccelProcessVariance": "process_var_bias_accel",
    "attitudeProcessVariance": "process_var_attitude",
    "positionProcessVariance": "process_var_position",
    "velocityProcessVariance": "process_var_velocity",
    "cameraAttitudeProcessVariance": "process_var_cam_attitude",
    "cameraPositionProcessVariance": "process_var_cam_position",
    "pointProcessVariance": "process_var_point",
}
_INPUTS = "gyr", "acc", "gyr_bias_walk", "acc_bias_walk"
_STATES = "bias_omega bias_accel attitude position velocity cam_attitude cam_position"


def eqvio_trajectory(log):
    """Its position at each frame. Its binding hides the attitude, which ATE does not need."""
    tuning, lens = _tuning(), Lens(*log.infos[0][:3])
    peer, pinhole = _new_filter(tuning, log.config.camera), gtsam.PinholeCameraCal3_S2()
    now_ns, poses = None, []
    for method, (stamp_ns, *values) in log.merged(late=0.0):
        if method == "queue_imu":
            imu = eqvio.IMUInput()
            imu.stamp, imu.gyr, imu.acc = stamp_ns * 1e-9, *map(np.array, values)
            imu.gyrBiasVel = imu.accBiasVel = np.zeros(3)
            if now_ns is None:
                peer.initializeFromIMU(imu)
            else:
                peer.predict(imu, (stamp_ns - now_ns) * 1e-9)
            now_ns = stamp_ns
        elif now_ns:
            ids, rays = values[0].tolist(), lens.unproject(values[1])
            N = np.eye(2 * len(ids)) * tuning["measurement_noise_variance_norm"]
            peer.update(dict(zip(ids, rays[:, :2] / rays[:, 2:], strict=True)), pinhole, N)
            poses.append((stamp_ns, np.array(peer.position()), [0.0, 0.0, 0.0, 1.0]))
    return Trajectory(*map(np.array, zip(*poses, strict=True)))


def _tuning():
    with (Path(gtsam.__file__).parent / "Data" / "eqvio_processed_30s.csv").open() as file:
        pairs = [row[-2:] for row in csv.reader(file) if row[-2].startswith("eqf.")]
    return {key[4:]: float(value) for key, value in pairs if key != "eqf.coordinate_choice"}


def _new_filter(tuning, camera):
    settings, start = eqvio.EqVIOFilterParams(), eqvio.State()
    for name, key in _SETTINGS.items():
        setattr(settings, name, tuning[key])
    settings.inputNoise = np.diag(np.repeat([tuning[f"input_var_{n}"] for n in _INPUTS], 3))
    R = gtsam.Rot3(Rotation.from_euler("xyz", camera.rpy).as_matrix())
    start.cameraOffset = gtsam.Pose3(R, np.array(camera.xyz))
    P = np.diag(np.repeat([tuning[f"initial_var_{name}"] for name in _STATES.split()], 3))
    return eqvio.EqVIOFilter(start, P, [], settings)
