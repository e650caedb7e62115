"""Stereo landmarks in the estimator: a simulated flight in a room of points, with spoilt tracks.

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
TURN, SHIFT = Rotation.from_euler("z", 2.5), np.array([40.0, -25.0, 3.0])
SPOILS = {
    "as simulated": lambda _, __, *tracks: tracks,
    "10% of sightings 20 pixels off": camera_logs.with_outliers(0.1, 20),
    "20% of points move": camera_logs.with_moving_points(0.2),
    "20% of numbers NaN": camera_logs.with_nan(0.2),
    "30% of right matches fail": lambda rng, _, ids, pixels: (
        ids,
        np.where(rng.random((len(ids), 1)) < [0, 0, 0.3, 0.3], np.nan, pixels),
    ),
    "2 s of darkness": camera_logs.with_blackout(5, 7),
}


def in_room(log, infos=None, noise=1.0, seed=0):
    """With tracks of `POINTS` at 20 Hz, whose ids are their rows."""
    infos, rng, camera = (
        infos or camera_logs.stereo(),
        np.random.default_rng(seed),
        log.config.camera,
    )
    rig = new_rig(*(Lens(*info[:5]) for info in infos))
    poses, frames = log.truth.at(np.arange(*log.truth.stamp_ns[[0, -1]], 50_000_000)), []
    for stamp, p, quat in zip(
        poses.stamp_ns.tolist(), poses.position, poses.quat_xyzw, strict=True
    ):
        in_base = Rotation.from_quat(quat).inv().apply(POINTS - p)
        seen = Rotation.from_euler("xyz", camera.rpy).inv().apply(in_base - camera.xyz)
        ids = np.flatnonzero((np.abs(seen[:, :2]) < [0.7, 0.5] * seen[:, 2:]).all(axis=1))
        pixels = [lens.project((seen[ids] - t) @ R) for lens, R, t in zip(*rig, strict=True)]
        frames.append((stamp, ids, rng.normal(np.hstack(pixels), noise)))
    return replace(log.configured({"camera.right_info_topic": "right"}), infos=infos, frames=frames)


def flight(duration, seed=0, **camera):
    poses = camera_logs.roaming(start=1.5)
    return in_room(camera_logs.flight(poses, duration, seed), seed=seed, **camera)


def write_map(folder, points=POINTS):
    path = Path(folder) / "known.txt"
    np.savetxt(path, np.c_[range(len(points)), TURN.apply(points) + SHIFT], "%d %f %f %f")
    return str(path)


def error_in_map(log, estimates):
    """RMS, with no alignment, from 2 s after the map was first found."""
    ours = aided.in_map(estimates)
    ours = ours[ours.stamp_ns > ours.stamp_ns[0] + 2 * 10**9]
    return aided.rms(ours.position - TURN.apply(log.truth.at(ours.stamp_ns).position) - SHIFT)


def landmark_errors(log, estimates, mapped):
    """In odom, with the starts made to meet."""
    ours = logs.trajectory(estimates)
    truth = log.truth.at(ours.stamp_ns)
    in_odom = truth_in_odom(ours, truth)
    turn = Rotation.from_quat(in_odom.quat_xyzw[0]) * Rotation.from_quat(truth.quat_xyzw[0]).inv()
    true = turn.apply(POINTS[list(mapped)] - truth.position[0]) + in_odom.position[0]
    return np.linalg.norm([*mapped.values()] - true, axis=1)


def row(name, known_map):
    log = flight(20).spoilt(SPOILS[name])
    cells = [name, f"{log.ate():.3f}"]
    slam, began = log.configured({"camera.landmarks": 20}), time.process_time()
    estimates, estimator = slam.run()
    pace = (time.process_time() - began) / estimator.health()["stereo_used"]
    nees = camera_logs.nees(*slam.pose_errors(estimates))[200:].mean()
    errors = landmark_errors(log, estimates, estimator.landmarks())
    cells += [f"{slam.ate(estimates):.3f} ({nees:.1f})", f"{np.median(errors):.2f}"]
    placed = error_in_map(log, log.configured({"camera.map": known_map}).run()[0])
    return *cells, f"{placed:.3f}", f"{1000 * pace:.1f}"


if __name__ == "__main__":
    header = "MSCKF alone, ATE", "20 landmarks, ATE (NEES)", "Median landmark", "In a known map"
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(name, write_map(folder)) for name in SPOILS)
        table("Errors in m", ("Tracks", *header, "ms of CPU a keyframe"), rows)
