"""Stereo landmarks on real tracks: mapping, localisation and SLAM against dead reckoning.

Run it as `.venv/bin/python benchmarks/stereo.py [FILE.mat ...]`. The files are in the format of
utiasSTARS/msckf-swf-comparison, and are by default those in ../shared/data/aiding/stereo.
"""

import copy
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from accuracy import table
from aided import DATA, rms
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from inekf_ros import Filter, load_config

LANDMARKS = 50

# For a file that does not state its sensors' noise: a car's navigation unit, and a KLT tracker.
# Densities are for the rates (rad/s/√Hz) and then the velocities (m/s/√Hz). KITTI's twists are in
# level axes, not the body's. So a road's slope leaks up to a tenth of the yaw rate into roll and
# pitch for a whole turn, and a hundredth of the speed into the other axes for many seconds.
AT_REST = np.array([0.002, 0.002, 0.001, 0.05, 0.05, 0.05])
PER_RATE_AND_SPEED = np.array([0.15, 0.15, 0.0, 0.004, 0.03, 0.03])  # √s
IN_DROPOUT = np.array([0.03, 0.03, 0.03, 0.3, 0.3, 0.3])  # which the log fills by interpolation
PIXEL_VARIANCE = 0.5**2
ANGULAR_DRIFT = 0.005  # rad/√m


def twist_noise(twists):
    """The noise densities of each of a car's twists, from the twists alone."""
    sizes = np.linalg.norm(twists.reshape(-1, 2, 3), axis=2).repeat(3, axis=1)
    curvature = np.abs(np.diff(twists[:, :3], 2, axis=0)).max(axis=1)
    is_interpolated = np.convolve(curvature < 0.01 * np.median(curvature), np.ones(3)) > 0
    return np.hypot(AT_REST, PER_RATE_AND_SPEED * sizes) + np.outer(is_interpolated, IN_DROPOUT)


class Recording:
    def __init__(self, path, frames=None):
        file = loadmat(path)
        self.name, self.t = Path(path).stem, file["t"].ravel()[:frames]
        frames = len(self.t)
        self.twists = np.vstack([file["w_vk_vk_i"], file["v_vk_vk_i"]]).T[:frames]
        self.rotations = Rotation.from_rotvec(file["theta_vk_i"].T[:frames]).as_matrix()
        self.positions = file["r_i_vk_i"].T[:frames]
        self.pixels = file["y_k_j"].transpose(1, 2, 0)[:frames]
        self.known = dict(enumerate(file["rho_i_pj_i"].T)) if "rho_i_pj_i" in file else None

        fu, fv, cu, cv, baseline = (file[key].item() for key in ("fu", "fv", "cu", "cv", "b"))
        K, C = np.array([[fu, 0, cu], [0, fv, cv], [0, 0, 1]]), file["C_c_v"]
        left = np.hstack([C, -C @ file["rho_v_c_v"]])
        self.projections = K @ [left, left - np.outer([baseline, 0, 0], [0, 0, 0, 1])]

        self.twist_noise, self.covariance = twist_noise(self.twists), PIXEL_VARIANCE
        self.angular_drift, self.lag = ANGULAR_DRIFT, 0
        if "y_var" in file:
            variances = np.append(file["w_var"], file["v_var"])
            self.twist_noise[:] = np.sqrt(variances * np.diff(self.t).mean())
            self.covariance = np.diag(file["y_var"].ravel())
            self.angular_drift, self.lag = 0.0, 1

    def part(self, first, frames):
        part = copy.copy(self)
        for name in ("t", "twists", "twist_noise", "rotations", "positions", "pixels"):
            setattr(part, name, getattr(self, name)[first : first + frames])
        return part

    def tracks(self, frame):
        ids = np.flatnonzero((self.pixels[frame] != -1).all(axis=1))
        return ids, self.pixels[frame, ids], self.projections, self.covariance

    def start(self, landmarks):
        pose = {"rotation": self.rotations[0], "position": self.positions[0]}
        return Filter(load_config({}), **pose, covariance=0, landmarks=landmarks)


class Result(NamedTuple):
    error: float  # RMS of the position, with no alignment
    nees: float  # of the pose, for each degree of freedom
    landmarks: dict
    frame_time: float


def mapping(log, landmarks=100):
    ekf = log.start(landmarks)
    for frame in range(len(log.t)):
        ekf.set_pose(log.rotations[frame], log.positions[frame])
        ekf.observe_stereo(*log.tracks(frame))
    return ekf.landmarks()


def navigate(log, landmarks=0, known=None, lag=None):
    """SLAM with ``landmarks``, localisation with a ``known`` map, and else dead reckoning.

    A twist applies since the previous frame, or with ``lag=1`` until the next. The default is the
    one that fits the true rotations of that kind of file.
    """
    lag = log.lag if lag is None else lag
    ekf, errors, nees, began = log.start(landmarks), [], [], time.process_time()
    for frame, (R, position) in enumerate(zip(log.rotations, log.positions, strict=True)):
        if frame:
            dt = log.t[frame] - log.t[frame - 1]
            ekf.propagate_twist(dt, log.twists[frame - lag], log.twist_noise[frame - lag])
        if landmarks or known:
            ekf.observe_stereo(*log.tracks(frame), known, angular_drift=log.angular_drift)
        rotation_error = Rotation.from_matrix(R @ ekf.rotation.T).as_rotvec()
        errors.append(error := np.append(rotation_error, position - ekf.position))
        if frame:
            nees.append(error @ np.linalg.solve(ekf.covariance, error) / 6)
    frame_time = (time.process_time() - began) / len(log.t)
    return Result(rms(np.array(errors)[:, 3:]), np.mean(nees), ekf.landmarks(), frame_time)


def in_parts(log, frames=150):
    """For a part from every 100th frame: SLAM's error over dead reckoning's, and its NEES."""
    parts = [log.part(first, frames) for first in range(0, len(log.t) - frames + 1, 100)]
    runs = [(navigate(part), navigate(part, LANDMARKS)) for part in parts]
    return np.array([(slam.error / reckoned.error, slam.nees) for reckoned, slam in runs]).T


def with_true_attitude(log):
    """Dead reckoning's error if only the velocities were wrong."""
    steps = np.diff(log.t)[:, None] * np.einsum("nij,nj->ni", log.rotations, log.twists[:, 3:])[:-1]
    return rms(log.positions[0] + steps.cumsum(axis=0) - log.positions[1:])


def map_error(log, mapped):
    distances = [np.linalg.norm(point - log.known[name]) for name, point in mapped.items()]
    return rms(distances), max(distances)


def main(paths):
    positions, others, parts, maps = [], [], [], []
    for log in map(Recording, paths):
        mapped = mapping(log)
        runs = navigate(log), navigate(log, LANDMARKS), navigate(log, known=log.known or mapped)
        cells = (f"{run.error:.3f} ({run.nees:.1f})" for run in runs)
        positions.append((log.name, *cells, f"{1000 * runs[1].frame_time:.1f}"))
        errors = (navigate(log, landmarks, lag=1 - log.lag).error for landmarks in (0, LANDMARKS))
        others.append((log.name, *(f"{e:.3f}" for e in (*errors, with_true_attitude(log)))))
        if not log.known:
            ratios, nees = in_parts(log)
            cells = (f"{np.median(values):.2f} / {values.max():.2f}" for values in (ratios, nees))
            parts.append((log.name, f"{np.sum(ratios < 1)} of {len(ratios)}", *cells))
        for how, found in [("known poses", mapped), ("SLAM", runs[1].landmarks)] * bool(log.known):
            errors = (f"{error:.3f}" for error in map_error(log, found))
            maps.append((log.name, how, f"{len(found)} of {len(log.known)}", *errors))
    header = "Set", "Dead reckoning", "SLAM", "Localisation", "SLAM, ms of CPU a frame"
    table("RMS position error in m (pose NEES for each degree of freedom)", header, positions)
    header = "Set", "Dead reckoning, other lag", "SLAM, other lag", "Dead reckoning, true attitude"
    table("The same error, with other timings of the twists, and the true attitude", header, others)
    header = "Set", "SLAM is better in", "Its error over dead reckoning's", "Its NEES"
    table("Parts of 150 frames, each from its true pose (median / worst)", header, parts)
    table("Mapped landmarks against the survey", ("Set", "By", "Mapped", "RMS m", "Worst m"), maps)


if __name__ == "__main__":
    files = sys.argv[1:] or sorted((DATA / "stereo").glob("*.mat"))
    if not files:
        sys.exit("This benchmark needs the sets in ../shared/data/aiding/stereo, or their like.")
    main(files)
