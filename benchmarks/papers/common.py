"""The initial conditions, the simulated walk and the plotting that the experiments share."""

import argparse
from pathlib import Path

import logs
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from inekf_ros import load_config
from inekf_ros.core import state as core
from inekf_ros.core.layout import VELOCITY
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.kinematics import forward
from inekf_ros.legs import systematic
from inekf_ros.monitor import modes, monitor
from inekf_ros.sim.walk import Gait, Sensors, simulate

FORMS = {"InEKF": {"filter.error": "right"}, "Quaternion EKF": {"filter.error": "quaternion"}}
AS_IN_THE_PAPER = {"filter.textbook": True, "filter.estimate_biases": False}
TABLE_1 = (np.radians(30.0), 1.0, 0.1, 0.005, 0.05)  # standard deviations at the start


def started(log, R_world_base, velocity, covariance=None):
    """An estimator that has processed the log's first row, and is initialised with this state.

    The IMU is at the origin. ``covariance`` is that of attitude, velocity and position.
    """
    estimator = BufferedEstimator(log.config)
    log[:1].run(estimator=estimator)
    m, biases = estimator._memory, log.config.filter.estimate_biases
    forward.place(m.legs.tree, m.legs.joints.positions)
    R_world_imu = R_world_base @ m.legs.tree.frames[m.legs.model.base_frame].R_imu.T
    core.initialise(m.state, R_world_imu, (*TABLE_1[:3], *np.multiply(TABLE_1[3:], biases)))
    core.set_vector(m.state, VELOCITY, velocity)
    # The same ordinary errors in every form (eq. 33).
    P, to_invariant = m.state.P[:9, :9], np.eye(9)
    to_invariant[3:6, :3] = np.cross(np.eye(3), velocity)
    P[:] = to_invariant @ (P if covariance is None else covariance) @ to_invariant.T
    systematic.start(m.legs, m.state)
    m.segment.phase, m.segment.filter_ns = modes.PUBLISHING, int(log.stamp_ns[0])
    modes.start(m.motion, m.segment.filter_ns)
    monitor.start(m.monitor, m.segment.filter_ns)
    return estimator


def straight_walk(noisy):
    """Our simulated Cassie, 8 s at 1 m/s, and its true velocity at the start.

    The filter assumes the noise of table 1. The sensors have that much if ``noisy``, else none.
    """
    sources = ("cassie", AS_IN_THE_PAPER, {"robot.foot_shape": "point"})
    quiet = {
        "imu.gyroscope_noise_density": 1e-9,
        "imu.accelerometer_noise_density": 1e-9,
        "joints.position_noise": 1e-7,
    }
    steady = {"imu.gyroscope_random_walk": 0.0, "imu.accelerometer_random_walk": 0.0}
    walk = simulate(
        load_config(*sources, steady, {} if noisy else quiet),
        duration=8.002,
        gait=Gait(speed=1.0, turn_rate=0.0, start=-2.0),
        sensors=Sensors(gyroscope_bias=0.0, accelerometer_bias=0.0),
    )
    velocity = (walk.position[1] - walk.position[0]) / 0.002
    return logs.simulated(load_config(*sources), walk), velocity


def uncertain_heading(velocity, yaw_sigma, sigmas):
    """A covariance for `started`. A heading error rotates the velocity too.

    ``sigmas`` are those of the tilt, the remaining velocity error and the position.
    """
    heading = np.r_[0, 0, 1, np.cross([0, 0, 1], velocity), 0, 0, 0] * yaw_sigma
    independent = np.repeat(sigmas, 3) * (np.arange(9) != 2)
    return np.outer(heading, heading) + np.diag(independent**2)


def plots_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("plots"), help="folder for the plot")
    return parser.parse_args().out


def panels(rows, columns, height, **shared):
    figure = Figure(figsize=(9.0, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def save(figure, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )
    print(f"\nWrote {path}")
