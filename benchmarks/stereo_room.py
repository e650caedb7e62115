"""Stereo landmarks in the estimator: a simulated flight in a room of points, with bad tracks.

Run it as `.venv/bin/python benchmarks/stereo_room.py`. The tests use its scene too.
"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import aided
import camera_logs
import logs
import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros.offline.evaluation import truth_in_odom
from inekf_ros.perception.lens import Lens, new_rig

_rng = np.random.default_rng(0)
_angles, _radii = _rng.uniform(0, 2 * np.pi, 400), _rng.uniform(4, 7, 400)
POINTS = np.c_[_radii * np.cos(_angles), _radii * np.sin(_angles), _rng.uniform(-1.5, 2.5, 400)]
# The map's frame, which is not the truth's.
R_MAP, T_MAP = Rotation.from_euler("z", 2.5), np.array([40.0, -25.0, 3.0])
SEEDS, DURATION = 3, 15
CORRUPTIONS = {
    "as simulated": lambda log: log,
    "10% of observations 20 pixels off": lambda log: log.corrupted(
        camera_logs.with_outliers(0.1, 20)
    ),
    "20% of points move": lambda log: log.corrupted(camera_logs.with_moving_points(0.2)),
    "30% of right matches fail": lambda log: log.corrupted(_unmatched),
    "2 s of darkness": lambda log: log.corrupted(camera_logs.with_blackout(5, 7)),
    "extrinsics 1.5° off": lambda log: log.configured({"camera.rpy": [-1.553, 0.0, -1.551]}),
}


def _unmatched(rng, _, ids, pixels):
    return ids, np.where(rng.random((len(ids), 1)) < [0, 0, 0.3, 0.3], np.nan, pixels)


def flight(duration, seed=0):
    """With tracks of `POINTS` at 20 Hz, whose ids are their rows."""
    log = camera_logs.flight(camera_logs.sinusoidal(start=1.5), duration, seed)
    infos, rng, camera = camera_logs.stereo(), np.random.default_rng(seed), log.config.camera
    rig, poses, frames = new_rig(*(Lens(*info[:5]) for info in infos)), log.truth[::10], []
    for stamp, p, q in zip(poses.stamp_ns.tolist(), poses.position, poses.quat_xyzw, strict=True):
        in_base = Rotation.from_quat(q).inv().apply(POINTS - p)
        seen = Rotation.from_euler("xyz", camera.rpy).inv().apply(in_base - camera.xyz)
        ids = np.flatnonzero((np.abs(seen[:, :2]) < [0.7, 0.5] * seen[:, 2:]).all(axis=1))
        pixels = [lens.project((seen[ids] - t) @ R) for lens, R, t in zip(*rig, strict=True)]
        frames.append((stamp, ids, rng.normal(np.hstack(pixels), 1.0)))
    return replace(log.configured({"camera.right_info_topic": "right"}), infos=infos, frames=frames)


def write_map(folder, points=POINTS):
    path = Path(folder) / "known.txt"
    np.savetxt(path, np.c_[range(len(points)), R_MAP.apply(points) + T_MAP], "%d %f %f %f")
    return str(path)


def error_in_map(log, estimates):
    """RMS, with no alignment, from 2 s after the map was first found."""
    ours = aided.in_map(estimates)
    ours = ours[ours.stamp_ns > ours.stamp_ns[0] + 2 * 10**9]
    return aided.rms(ours.position - R_MAP.apply(log.truth.at(ours.stamp_ns).position) - T_MAP)


def landmark_errors(log, estimates, mapped):
    """In odom, with the first poses aligned."""
    ours = logs.trajectory(estimates)
    truth = log.truth.at(ours.stamp_ns)
    in_odom = truth_in_odom(ours, truth)
    turn = Rotation.from_quat(in_odom.quat_xyzw[0]) * Rotation.from_quat(truth.quat_xyzw[0]).inv()
    true = turn.apply(POINTS[list(mapped)] - truth.position[0]) + in_odom.position[0]
    return np.linalg.norm([*mapped.values()] - true, axis=1)


def figures(log, known_map):
    slam, began = log.configured({"camera.landmarks": 20}), time.process_time()
    estimates, estimator = slam.run()
    speed = log.seconds(log.truth.stamp_ns[-1]) / (time.process_time() - began)
    nees = camera_logs.nees(*slam.pose_errors(estimates))[200:].mean()
    mapped = np.median(landmark_errors(log, estimates, estimator.landmarks()))
    in_map = error_in_map(log, log.configured({"camera.map": known_map}).run()[0])
    return log.ate(), slam.ate(estimates), nees, mapped, in_map, speed


def row(name, known_map):
    flights = (CORRUPTIONS[name](flight(DURATION, seed)) for seed in range(SEEDS))
    each = [figures(log, known_map) for log in flights]
    msckf, slam, nees, mapped, in_map, speed = np.mean(each, axis=0)
    slam_cells = f"{slam:.3f} ({nees:.1f})", f"{mapped:.2f}", f"{speed:.0f}"
    return name, f"{msckf:.3f}", *slam_cells, f"{in_map:.3f}"


if __name__ == "__main__":
    header = (
        "MSCKF alone, ATE",
        "20 landmarks, ATE",
        "Median landmark",
        "× real time",
        "In a known map",
    )
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(name, write_map(folder)) for name in CORRUPTIONS)
        table(f"Errors in m, mean of {SEEDS} flights of {DURATION} s", ("Tracks", *header), rows)
