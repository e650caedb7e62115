"""A walk as arrays, from ../shared/data/walks or from the simulator, and ways to vary it.

The benchmarks and the tests of accuracy both use it.
"""

from dataclasses import dataclass, replace
from functools import cache, reduce
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from inekf_ros import load_config
from inekf_ros.config.loading import flat_keys
from inekf_ros.config.schema import Config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import AGES, SEGMENT, STAMP
from inekf_ros.lie.quaternions import inverse, rotate
from inekf_ros.offline.evaluation import evaluate, truth_in_odom
from inekf_ros.offline.trajectory import Trajectory, read_tum

WALKS = Path(__file__).resolve().parents[2] / "shared" / "data" / "walks"
# ATE in metres of the authors' C++ filter, from the README of those walks.
REFERENCE_ATE = {
    "cassie": 0.003,
    "icub_walk": 0.010,
    "icub_sway": 0.004,
    "go2_flat": 0.300,
    "go2_steps": 0.329,
    "go2_slip": 0.145,
    "go2_soft": 0.273,
    "go2_stand": 0.002,
}
GO2_WALKS = ("go2_flat", "go2_steps", "go2_slip", "go2_soft")
NO_THRESHOLDS = {"contacts.make": None, "contacts.break": None}
_SERIES = ("stamp_ns", "gyroscope", "accelerometer", "positions", "efforts", "signals", "planned")


@dataclass(frozen=True, eq=False)
class Log:
    """One row for each IMU sample, in every array."""

    config: Config
    joint_names: tuple
    stamp_ns: np.ndarray
    gyroscope: np.ndarray
    accelerometer: np.ndarray
    positions: np.ndarray
    efforts: np.ndarray
    signals: np.ndarray  # of the contacts
    planned: np.ndarray  # flags of the gait planner; no columns where there are none
    truth: Trajectory | None

    @property
    def t(self):
        return (self.stamp_ns - self.stamp_ns[0]) * 1e-9

    def __getitem__(self, rows):
        return replace(self, **{name: getattr(self, name)[rows] for name in _SERIES})

    def configured(self, keys):
        """With ``keys`` over those that differ from their defaults."""
        defaults = flat_keys(Config())
        given = {k: value for k, value in flat_keys(self.config).items() if value != defaults[k]}
        return replace(self, config=load_config(given, keys))

    def calls(self):
        """(name of the estimator's method, its arguments), in the order of arrival."""
        arrays = (getattr(self, name).tolist() for name in _SERIES[:-1])
        for stamp, gyroscope, accelerometer, positions, efforts, signals in zip(
            *arrays, strict=True
        ):
            yield "add_contacts", (stamp, signals)
            yield "add_joints", (stamp, self.joint_names, positions, (), efforts)
            yield "queue_imu", (stamp, gyroscope, accelerometer)

    def run(self, calls=None, estimator=None):
        """The estimates, and the estimator."""
        estimator = estimator or BufferedEstimator(self.config)
        for method, arguments in self.calls() if calls is None else calls:
            getattr(estimator, method)(*arguments)
        estimates = estimator.run()
        estimator.finish()
        return estimates, estimator

    def errors(self, estimates=None):
        return evaluate(trajectory(self.run()[0] if estimates is None else estimates), self.truth)


def is_finite(estimates):
    """But for the ages, which are NaN for an input that never came."""
    return np.isfinite(np.delete(estimates.rows, [STAMP, SEGMENT, AGES, AGES + 1], axis=1)).all()


def trajectory(poses):
    return Trajectory(poses.stamp_ns, poses.position, poses.quat_xyzw)


@cache
def recorded(name):
    folder, topics = WALKS / name, {}
    config = load_config(folder / "config.yaml")
    with AnyReader([folder / "bag"]) as bag:
        for connection, _, data in bag.messages():
            topics.setdefault(connection.topic, []).append(
                bag.deserialize(data, connection.msgtype)
            )

    def series(topic, path):
        return np.array([reduce(getattr, path.split("."), m) for m in topics[topic]])

    def vectors(path):
        return np.column_stack([series(imu, f"{path}.{axis}") for axis in "xyz"])

    imu, joints, contacts = config.imu.topic, config.joints.topic, config.contacts
    stamp_ns = series(imu, "header.stamp.sec") * 10**9 + series(imu, "header.stamp.nanosec")
    none = np.zeros((len(stamp_ns), 0))
    signals = [series(topic, contacts.field) for topic in contacts.topics if topic in topics]
    return Log(
        config,
        tuple(topics[joints][0].name),
        stamp_ns,
        vectors("angular_velocity"),
        vectors("linear_acceleration"),
        series(joints, "position"),
        series(joints, "effort"),
        np.column_stack([none, *signals]),
        series("/foot_contacts", "contacts") * 1.0 if "/foot_contacts" in topics else none,
        read_tum(folder / "truth.tum") if (folder / "truth.tum").exists() else None,
    )


def simulated(config, walk):
    flags = walk.contacts * 1.0
    signals = flags if config.contacts.source == "flag" else walk.forces
    series = (walk.stamp_ns, walk.gyroscope, walk.accelerometer, walk.positions, walk.efforts)
    return Log(config, walk.joint_names, *series, signals, flags, trajectory(walk))


def from_effort(log):
    return log.configured({"contacts.source": "effort", **NO_THRESHOLDS})


def from_kinematics(log):
    return log.configured({"contacts.source": "kinematic"})


def with_found_thresholds(log):
    return log.configured(NO_THRESHOLDS)


def from_planned_flags(log):
    return replace(log.configured({"contacts.source": "flag"}), signals=log.planned)


def with_early_flags(log):
    """Flags that come on 20 to 60 ms before the force does, and chatter around each change."""
    rng, period = np.random.default_rng(0), np.median(np.diff(log.t))
    down = log.signals > (log.config.contacts.make + log.config.contacts.break_) / 2
    flags, reach = down.copy(), round(0.01 / period)
    for row, foot in np.argwhere(down[1:] & ~down[:-1]):
        flags[max(row - round(rng.uniform(0.02, 0.06) / period), 0) : row + 1, foot] = True
    for row, foot in np.argwhere(flags[1:] != flags[:-1]):
        near = flags[max(row - reach, 0) : row + reach, foot]
        near ^= rng.random(len(near)) < 0.3
    return replace(log.configured({"contacts.source": "flag"}), signals=flags * 1.0)


def thinned_to_200_hz(log):
    """By dropping samples, with no filter."""
    return log[np.unique(np.searchsorted(log.t, np.arange(0, log.t[-1], 0.005)))]


def started_in_mid_stride(log):
    return log[log.t > 7.1]


VARIANTS = (
    from_effort,
    from_planned_flags,
    with_early_flags,
    thinned_to_200_hz,
    started_in_mid_stride,
    with_found_thresholds,
    from_kinematics,
)


def loop_errors(log, estimates):
    """For go1_loop: how far it ends from its start horizontally, and its change of height."""
    t, position = (estimates.stamp_ns - log.stamp_ns[0]) * 1e-9, estimates.position
    late, early = (position[(t > a) & (t < a + 1.5), 2].mean() for a in (19.5, 3.0))
    return np.linalg.norm(position[-1, :2] - position[0, :2]), late - early


def velocity_nees(log, estimates):
    """For each axis of the base, against the differences of the true positions."""
    truth = log.truth
    velocity = np.gradient(truth.position, (truth.stamp_ns - truth.stamp_ns[0]) * 1e-9, axis=0)
    velocity = rotate(inverse(truth.quat_xyzw), velocity)
    shared = np.isin(truth.stamp_ns, estimates.stamp_ns[:-1])
    rows = np.searchsorted(estimates.stamp_ns, truth.stamp_ns[shared])
    variances = np.einsum("nii->ni", estimates.twist_covariance[rows, :3, :3])
    return np.mean((estimates.velocity[rows] - velocity[shared]) ** 2 / variances, axis=0)


def final_sigmas(log, estimates):
    """The last position error in published standard deviations, with the starts made to meet."""
    ours = trajectory(estimates)
    truth = truth_in_odom(ours, log.truth[log.truth.stamp_ns >= estimates.stamp_ns[0]])
    error = ours.at(truth.stamp_ns[-1:]).position[0] - truth.position[-1]
    return np.abs(error) / np.sqrt(np.diag(estimates.pose_covariance[-1])[:3])
