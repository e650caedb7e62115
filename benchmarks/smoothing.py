"""Runs the smoother on logs, and measures its errors beside the filter's.

benchmarks/smoother.py and the smoother's tests both use it.
"""

from contextlib import closing
from typing import NamedTuple

import aided
import logs
import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.lie.quaternions import inverse, rotate
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.sim.walk import Gait, Sensors, Simulation
from inekf_ros.smoother.estimator import SmoothingEstimator

R_MAP_TRUTH = Rotation.from_euler("z", 130, degrees=True)
POSE_KEYS = {"external_pose.topic": "pose"}
GPS_KEYS = {"gps": {"topic": "fix", "origin": aided.HOME}}


class Run(NamedTuple):
    filtered: Estimates
    smoothed: Estimates
    estimator: SmoothingEstimator

    @property
    def t(self):
        return (self.smoothed.stamp_ns - self.smoothed.stamp_ns[0]) * 1e-9

    def map_errors(self, log):
        """The filter's, which are NaN before its map exists, and the smoother's. No alignment."""
        true = truth_in_map(log).at(self.smoothed.stamp_ns).position
        return self.filtered.map_position - true, self.smoothed.position - true


def run(config, calls):
    with closing(SmoothingEstimator(config)) as estimator:
        for method, arguments in calls:
            getattr(estimator, method)(*arguments)
        filtered = estimator.run()
        estimator.finish()
        rows = np.concatenate([chunk.rows for chunk in estimator.smoothed()])
    return Run(filtered, Estimates(rows), estimator)


def truth_in_map(log):
    truth = log.truth
    quat_xyzw = (R_MAP_TRUTH * Rotation.from_quat(truth.quat_xyzw)).as_quat()
    return Trajectory(truth.stamp_ns, R_MAP_TRUTH.apply(truth.position), quat_xyzw)


def _sampled(log, rate, gap):
    truth = truth_in_map(log)
    stamp_ns = np.arange(truth.stamp_ns[0], truth.stamp_ns[-1], round(1e9 / rate))
    t = (stamp_ns - log.stamp_ns[0]) * 1e-9
    return truth.at(stamp_ns[(t < gap[0]) | (t >= gap[1])])


def pose_calls(log, gap=(0, 0), seed=0, sigma=0.01):
    """At 20 Hz, with noise of ``sigma`` in m and rad, and none between the seconds of ``gap``."""
    rng, true = np.random.default_rng(seed), _sampled(log, 20, gap)
    shift, turn = rng.normal(0, sigma, (2, len(true), 3))
    quat_xyzw = (Rotation.from_rotvec(turn) * Rotation.from_quat(true.quat_xyzw)).as_quat()
    poses = zip(true.stamp_ns.tolist(), true.position + shift, quat_xyzw, strict=True)
    return [("add_external_pose", (*pose, sigma**2)) for pose in poses]


def gps_calls(log, gap=(0, 0), seed=0, sigma=0.3, outliers=0.0):
    """At 5 Hz. The fraction ``outliers`` of the fixes is 15 m off."""
    rng, true = np.random.default_rng(seed), _sampled(log, 5, gap)
    noise, directions = rng.normal(size=(2, len(true), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    wrong = 15 * directions * (rng.random((len(true), 1)) < outliers)
    return aided.gps_calls(true.stamp_ns, true.position + sigma * noise + wrong, sigma)


def run_aided(log, keys, aiding, late=0.0):
    return run(log.configured(keys).config, aided.merged(log.calls(), aiding, late))


def largest_jump(estimates):
    """The most that the position moves in one sample, beyond what the velocity explains (m)."""
    dt, velocity = np.diff(estimates.stamp_ns)[:, None] * 1e-9, estimates.world_velocity
    steps = np.diff(estimates.position, axis=0) - 0.5 * (velocity[1:] + velocity[:-1]) * dt
    return float(np.linalg.norm(steps, axis=1).max())


def velocity_and_tilt_errors(log, estimates):
    """RMS in m/s and degrees. The true velocity is from the differences of the true positions."""
    truth = log.truth
    velocity = np.gradient(truth.position, (truth.stamp_ns - truth.stamp_ns[0]) * 1e-9, axis=0)
    covered = (truth.stamp_ns >= estimates.stamp_ns[0]) & (truth.stamp_ns < estimates.stamp_ns[-1])
    rows = np.searchsorted(estimates.stamp_ns, truth.stamp_ns[covered])
    into_base = inverse(truth.quat_xyzw[covered])
    return (
        aided.rms(estimates.velocity[rows] - rotate(into_base, velocity[covered])),
        np.degrees(aided.rms(estimates.projected_gravity[rows] - rotate(into_base, -np.eye(3)[2]))),
    )


def with_matching_noise(runs, duration=4.0):
    """The paper's filter, and walks whose noise is exactly what it assumes."""
    keys = {"filter.textbook": True, "contacts.source": "flag", "robot.foot_shape": "point"}
    noise = {"contacts.slip_noise_density": 0.01, "joints.position_noise": 0.003}
    config = load_config("go2", keys, noise, {"imu.xyz": [0.3, -0.2, 0.1], "imu.rpy": [2.5, 0, 1]})
    simulation = Simulation(config, duration=duration, rate=200, gait=Gait(start=0, turn_rate=0.4))
    sensors = Sensors(gyroscope_bias=0.005, accelerometer_bias=0.05, creep=True)
    return config, (simulation.measure(seed, sensors) for seed in range(runs))


def monte_carlo(config, walks):
    """For the filter and the smoother: the mean errors of velocity and tilt, then the `nees`."""
    results = []
    for walk in walks:
        log = logs.simulated(config, walk)
        both = run(config, log.calls())[:2]
        results.append([[*velocity_and_tilt_errors(log, e), *nees(walk, e)] for e in both])
    return np.mean(results, axis=0)


def nees(walk, estimates):
    """Per degree of freedom, of a simulated walk's velocity, tilt and whole pose in odom."""
    first = np.searchsorted(walk.stamp_ns, estimates.stamp_ns[0])
    rows = np.arange(len(estimates) // 20, len(estimates), 7)  # at first, odom has no error
    true, ours = Rotation.from_quat(walk.quat_xyzw[first:]), Rotation.from_quat(estimates.quat_xyzw)
    yaw = ours[0].as_euler("ZYX")[0] - true[0].as_euler("ZYX")[0]
    into_odom = Rotation.from_euler("z", yaw)
    position = into_odom.apply(walk.position[first:] - walk.position[first]) + estimates.position[0]
    pose = np.hstack([position - estimates.position, (into_odom * true * ours.inv()).as_rotvec()])
    velocity = walk.velocity[first:] - estimates.velocity
    return [
        np.mean(error[rows] * np.linalg.solve(covariance[rows], error[rows, :, None])[..., 0])
        for error, covariance in (
            (velocity, estimates.twist_covariance[:, :3, :3]),
            (pose[:, 3:5], estimates.pose_covariance[:, 3:5, 3:5]),
            (pose, estimates.pose_covariance),
        )
    ]
