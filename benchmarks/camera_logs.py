"""Logs with feature tracks, recorded or simulated, and ways to corrupt them.

The benchmarks and the tests of the camera both use it.
"""

from dataclasses import dataclass, replace
from functools import cache

import aided
import logs
import numpy as np
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.config.loading import flat_keys
from inekf_ros.config.schema import Config
from inekf_ros.offline.evaluation import evaluate, truth_in_odom
from inekf_ros.offline.trajectory import Trajectory, read_tum
from inekf_ros.perception.lens import Lens, new_rig
from inekf_ros.sim.sensors import mean_imu, random_walk

EUROC = aided.DATA / "euroc_v101"
SIZE = np.array([752, 480])
K = np.array([[458.0, 0, 367], [0, 457, 248], [0, 0, 1]])
PINHOLE = ((K, (), "plumb_bob", None, None, False),)
LENSES = {
    "plumb_bob": [-0.283, 0.074, 2e-4, 2e-5, 0.0],
    "rational_polynomial": [0.9, 0.1, 1e-3, -2e-3, 0.0, 1.2, 0.3, 0.01],
    "equidistant": [0.0035, 0.02, -0.02, 0.002],
}
FORWARD_CAMERA = {
    "features_topic": "features",
    "xyz": [0.2, 0, 0.05],
    "rpy": [-np.pi / 2, 0, -np.pi / 2],
}
# Li's table II.
IMU = {
    "gyroscope_noise_density": 1.6968e-4,
    "gyroscope_random_walk": 1.9393e-5,
    "accelerometer_noise_density": 2e-3,
    "accelerometer_random_walk": 3e-3,
}


def stereo(D=(), model="plumb_bob", baseline=0.11):
    P = np.column_stack([K, [-K[0, 0] * baseline, 0, 0]])
    return (K, D, model, None, None, False), (K, D, model, None, P, True)


@dataclass(frozen=True, eq=False)
class CameraLog:
    config: Config
    samples: list  # the estimator calls of all sensors but the camera
    truth: Trajectory
    infos: tuple = PINHOLE
    frames: tuple = ()  # of (stamp, ids, pixels)
    late: float = 0.03

    def configured(self, keys):
        defaults = flat_keys(Config())
        given = {k: value for k, value in flat_keys(self.config).items() if value != defaults[k]}
        return replace(self, config=load_config(given, keys))

    def merged(self, late):
        return aided.merged(self.samples, [("add_features", frame) for frame in self.frames], late)

    def calls(self):
        return [("add_camera_info", info) for info in self.infos] + self.merged(self.late)

    def run(self):
        return aided.run(self.config, self.calls())

    def ate(self, estimates=None):
        estimates = self.run()[0] if estimates is None else estimates
        return evaluate(logs.trajectory(estimates), self.truth).ate_m

    def seconds(self, stamp_ns):
        return (stamp_ns - self.samples[0][1][0]) * 1e-9

    def between(self, start, end=np.inf):
        samples = [call for call in self.samples if start <= self.seconds(call[1][0]) < end]
        frames = [frame for frame in self.frames if start <= self.seconds(frame[0]) < end]
        return replace(self, samples=samples, frames=frames)

    def corrupted(self, corrupt):
        """``corrupt(rng, seconds, ids, pixels)`` gives each frame's new ids and pixels."""
        rng = np.random.default_rng(0)
        frames = [(at, *corrupt(rng, self.seconds(at), *seen)) for at, *seen in self.frames]
        return replace(self, frames=frames)

    def with_lens(self, D, model):
        """The same rays, projected with another distortion model."""
        (before,), K = (Lens(*info[:5]) for info in self.infos), self.infos[0][0]
        after = Lens(K, D, model)
        seen = self.corrupted(lambda _, __, ids, px: (ids, after.project(before.unproject(px))))
        return replace(seen, infos=((K, D, model, None, None, False),))

    def dropped(self, fraction):
        rng = np.random.default_rng(0)
        return replace(self, frames=[frame for frame in self.frames if rng.random() > fraction])

    def stamped_late(self, seconds):
        frames = [(stamp + round(seconds * 1e9), *seen) for stamp, *seen in self.frames]
        return replace(self, frames=frames)

    def misaligned(self, degrees):
        """With an error of this angle in the config's extrinsic rotation."""
        turn = Rotation.from_rotvec(np.radians(degrees) * np.array([0.6, 0.64, 0.48]))
        rpy = (Rotation.from_euler("xyz", self.config.camera.rpy) * turn).as_euler("xyz")
        return self.configured({"camera.rpy": rpy.tolist()})

    def with_tracks(
        self, infos=PINHOLE, rate=20, count=60, depths=(2, 8), life=2.0, noise=1.0, seed=0
    ):
        """With simulated tracks, which last about ``life`` seconds or until they leave the view."""
        rng, rig = np.random.default_rng(seed), new_rig(*(Lens(*info[:5]) for info in infos))
        stamp_ns = np.arange(*self.truth.stamp_ns[[0, -1]], round(1e9 / rate))
        poses, camera = self.truth.at(stamp_ns), self.config.camera
        base = Rotation.from_quat(poses.quat_xyzw)
        rotations = (base * Rotation.from_euler("xyz", camera.rpy)).as_matrix()
        positions = poses.position + base.apply(camera.xyz)
        ids, points, frames, next_id = np.zeros(0, int), np.zeros((0, 3)), [], 0
        for stamp, R, p in zip(stamp_ns.tolist(), rotations, positions, strict=True):
            kept = np.isfinite(_pixels(rig.lenses[0], (points - p) @ R)[:, 0])
            kept &= rng.random(len(ids)) > 1 / (life * rate)
            new = count - kept.sum()
            rays = rig.lenses[0].unproject(rng.uniform(1, SIZE - 1, (new, 2)))
            points = np.vstack([points[kept], p + rays @ R.T * rng.uniform(*depths, (new, 1))])
            ids, next_id = np.r_[ids[kept], next_id + np.arange(new)], next_id + new
            pixels = np.hstack(
                [_pixels(lens, ((points - p) @ R - t) @ Q) for lens, Q, t in zip(*rig, strict=True)]
            )
            frames.append((stamp, ids, rng.normal(pixels, noise)))
        return replace(self, infos=infos, frames=frames)

    def pose_errors(self, estimates):
        """The errors and their covariance at the truth's stamps, with the first poses aligned."""
        truth = self.truth[np.isin(self.truth.stamp_ns, estimates.stamp_ns)]
        rows = np.searchsorted(estimates.stamp_ns, truth.stamp_ns)
        ours = logs.trajectory(estimates)[rows]
        truth = truth_in_odom(ours, truth)
        turn = Rotation.from_quat(truth.quat_xyzw) * Rotation.from_quat(ours.quat_xyzw).inv()
        errors = np.hstack([truth.position - ours.position, turn.as_rotvec()])
        return errors, estimates.pose_covariance[rows]


def nees(errors, covariance, axes=slice(6)):
    """For each row, per degree of freedom."""
    errors, covariance = errors[:, axes], covariance[:, axes, axes]
    return np.mean(errors * np.linalg.solve(covariance, errors[..., None])[..., 0], axis=1)


def _pixels(lens, points):
    pixels = lens.project(points)
    is_seen = (points[:, 2] > 0.3 * np.linalg.norm(points, axis=1)) & (points[:, 2] > 0.3)
    is_seen &= ((pixels > 0) & (pixels < SIZE)).all(axis=1)
    return np.where(is_seen[:, None], pixels, np.nan)


@cache
def euroc():
    samples, frames = [], []
    with AnyReader([EUROC / "bag"]) as bag:
        for connection, _, data in bag.messages():
            m = bag.deserialize(data, connection.msgtype)
            stamp = m.header.stamp.sec * 10**9 + m.header.stamp.nanosec
            if connection.topic == "/imu":
                vectors = m.angular_velocity, m.linear_acceleration
                samples.append(("queue_imu", (stamp, *([v.x, v.y, v.z] for v in vectors))))
            elif connection.topic == "/features":
                points = np.frombuffer(m.data, [("id", "u4"), ("pixel", "f4", 2)])
                frames.append((stamp, points["id"], points["pixel"].astype(float)))
            else:
                infos = ((m.k, m.d, m.distortion_model, None, None, False),)
    config, truth = load_config(EUROC / "config.yaml"), read_tum(EUROC / "truth.tum")
    return CameraLog(config, samples, truth, infos, frames)


def flight(poses, duration, seed=0, rate=200, biases=(0.01, 0.07)):
    """A simulated IMU that moves as ``poses(t)`` says, which gives attitudes and positions."""
    rng, edges = np.random.default_rng(seed), np.arange(-1, duration * rate) / rate
    stamp_ns = np.round((edges[1:] + 1000) * 1e9).astype(np.int64)
    readings = list(mean_imu(poses, edges, 9.81))
    for k, name in enumerate(("gyroscope", "accelerometer")):
        walk, density = IMU[f"{name}_random_walk"], IMU[f"{name}_noise_density"]
        bias = random_walk(rng, readings[k].shape, biases[k], walk / np.sqrt(rate))
        readings[k] = rng.normal(readings[k] + bias, density * np.sqrt(rate))
    R, p = poses(edges[1:])
    truth = Trajectory(stamp_ns, p, Rotation.from_matrix(R).as_quat())
    config = load_config({"imu": IMU, "camera": FORWARD_CAMERA})
    return CameraLog(config, aided.imu_calls(stamp_ns, *readings), truth)


def ramped_time(t, start, ramp=2.0):
    """A time that is zero until ``start``, and runs at the full rate ``ramp`` seconds later."""
    s = np.clip((t - start) / ramp, 0, None)
    return ramp * np.where(s < 1, s**3 - s**4 / 2, s - 0.5)


def sinusoidal(amplitude=1.0, rotation=1.0, speed=1.0, start=-10.0):
    """Poses for `flight`: sines on every axis, which begin smoothly at ``start`` seconds."""

    def poses(t):
        s = speed * ramped_time(t, start)[:, None]
        angles = rotation * np.array([0.15, 0.15, 0.9]) * np.sin(s * [1.3, 1.1, 0.35])
        p = amplitude * np.array([2.0, 1.5, 0.4]) * np.sin(s * [0.45, 0.7, 0.9])
        return Rotation.from_euler("xyz", angles).as_matrix(), p

    return poses


def on_legs(log):
    """A walk from `logs`, with a forward-facing camera. It has no tracks yet."""
    return CameraLog(
        log.configured({"camera": FORWARD_CAMERA}).config, list(log.calls()), log.truth
    )


def with_outliers(fraction, size=None):
    """Observations that are ``size`` pixels off, or anywhere in the image."""

    def corrupt(rng, _, ids, pixels):
        wrong = rng.uniform(0, 480, pixels.shape) if size is None else rng.normal(pixels, size)
        return ids, np.where(rng.random((len(ids), 1)) < fraction, wrong, pixels)

    return corrupt


def with_moving_points(fraction):
    """Tracks that oscillate in the image, as on moving objects."""

    def corrupt(_, t, ids, pixels):
        moves = (ids * 0.618 % 1 < fraction)[:, None]
        slide = 30 * np.sin(t + ids[:, None] * [1.0, 2.3])
        return ids, pixels + moves * np.tile(slide, pixels.shape[1] // 2)

    return corrupt


def with_fewer(fraction):
    """Only that fraction of the tracks."""
    return lambda _, __, ids, pixels: (ids[(kept := ids * 0.618 % 1 < fraction)], pixels[kept])


def with_noise(sigma):
    return lambda rng, _, ids, pixels: (ids, rng.normal(pixels, sigma))


def with_nan(fraction):
    return lambda rng, _, ids, pixels: (
        ids,
        np.where(rng.random(pixels.shape) < fraction, np.nan, pixels),
    )


def with_blackout(start, end):
    return lambda _, t, ids, pixels: (ids[:0], pixels[:0]) if start <= t < end else (ids, pixels)


def with_recycled_ids():
    """A new track takes the id of one that has just ended, as in a tracker with a fixed table."""
    new_ids = {}

    def corrupt(_, __, ids, pixels):
        for lost in set(new_ids) - set(ids.tolist()):
            del new_ids[lost]
        for name in ids.tolist():
            if name not in new_ids:
                new_ids[name] = min(set(range(len(ids))) - set(new_ids.values()))
        return np.array([new_ids[name] for name in ids.tolist()]), pixels

    return corrupt
