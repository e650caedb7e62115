"""Logs with aiding sensors as lists of calls, and the peers that they are compared with.

benchmarks/aiding.py and the tests of aiding both use it.
"""

import tempfile
from pathlib import Path

import logs
import numpy as np
import pymap3d
from rosbags.highlevel import AnyReader
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.replay import replay
from inekf_ros.offline.trajectory import Trajectory, read_tum

DATA = logs.WALKS.parent / "aiding"
HOME = 42.29, -83.71, 270.0
BROAD = (
    "10_undisturbed_slow_translation_A",
    "30_disturbed_stationary_magnet_C",
    "34_disturbed_attached_magnet_3cm",
)
CASSIE_LANDMARKS = {1: (0, -1, 0), 2: (1, 1, -0.5), 3: (2, -1, 0.5)}
HUSKY = {
    "imu": {"topic": "/imu/data", "rpy": [np.pi / 2, 0, -np.pi / 2]},
    "gps": {"topic": "/fix"},
    "external_velocity": {"topic": "/husky_velocity_controller/odom"},
}


def rms(errors):
    errors = np.reshape(errors, (len(errors), -1))
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def merged(calls, aiding, late=0.0):
    """Each of ``aiding`` arrives ``late`` seconds after its stamp, and after that IMU sample."""
    timed = [(call[1][0], call) for call in calls]
    timed += [(call[1][0] + round(late * 1e9), call) for call in aiding]
    return [call for _, call in sorted(timed, key=lambda pair: pair[0])]


def run(config, calls):
    estimator = BufferedEstimator(config)
    for method, arguments in calls:
        getattr(estimator, method)(*arguments)
    estimates = estimator.run()
    estimator.finish()
    return estimates, estimator


def imu_calls(stamp_ns, gyroscope, accelerometer):
    rows = zip(stamp_ns.tolist(), gyroscope.tolist(), accelerometer.tolist(), strict=True)
    return [("queue_imu", row) for row in rows]


def gps_calls(stamp_ns, east_north_up, sigma):
    positions = np.column_stack(pymap3d.enu2geodetic(*east_north_up.T, *HOME)).tolist()
    fixes = zip(stamp_ns.tolist(), positions, strict=True)
    return [("add_gps", (stamp, *position, sigma**2)) for stamp, position in fixes]


def in_map(estimates):
    poses = Trajectory(estimates.stamp_ns, estimates.map_position, estimates.map_quat_xyzw)
    return poses[np.isfinite(poses.position[:, 0])]


def largest_step(estimates):
    return float(np.linalg.norm(np.diff(estimates.position, axis=0), axis=1).max())


def walk_with_gps(log, seed=0, heading=130.0):
    """5 Hz, 0.3 m of noise, 150 ms late, 4% outliers of 15 m. The error is of the last 20 s."""
    rng, rotation = np.random.default_rng(seed), Rotation.from_euler("z", heading, degrees=True)
    stamp_ns = np.arange(log.truth.stamp_ns[0], log.truth.stamp_ns[-1], 200_000_000)
    positions = rotation.apply(log.truth.at(stamp_ns).position) + rng.normal(
        0, 0.3, (len(stamp_ns), 3)
    )
    directions = rng.normal(size=positions.shape)
    outliers = rng.random((len(positions), 1)) < 0.04
    positions += outliers * 15 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    calls = merged(log.calls(), gps_calls(stamp_ns, positions, 0.3), late=0.15)
    estimates, _ = run(log.configured({"gps.topic": "fix"}).config, calls)
    last = log.truth[log.truth.stamp_ns > log.truth.stamp_ns[-1] - 20 * 10**9]
    errors = in_map(estimates).at(last.stamp_ns).position - rotation.apply(last.position)
    return rms(errors - errors.mean(axis=0)), largest_step(estimates)


def broad(trial):
    """RMS orientation error while moving, in degrees: ours, and VQF's."""
    import h5py
    import vqf

    with h5py.File(DATA / "broad" / f"{trial}.hdf5") as file:
        names = "imu_gyr", "imu_acc", "imu_mag", "opt_quat"
        gyroscope, accelerometer, field, truth = (file[name][:].astype(float) for name in names)
        counted, period = file["movement"][:].astype(bool), 1 / file.attrs["sampling_rate"]
    counted &= np.isfinite(truth[:, 0])
    stamp_ns = np.round((1 + np.arange(len(field))) * period * 1e9).astype(np.int64)
    fields = [
        ("add_magnetometer", row) for row in zip(stamp_ns.tolist(), field * 1e-6, strict=True)
    ]
    calls = merged(imu_calls(stamp_ns, gyroscope, accelerometer), fields)
    estimates, _ = run(load_config({"magnetometer.topic": "mag"}), calls)
    ours = estimates.map_quat_xyzw[np.searchsorted(estimates.stamp_ns, stamp_ns[counted])]
    peer = vqf.VQF(period).updateBatch(
        *map(np.ascontiguousarray, (gyroscope, accelerometer, field))
    )
    true = Rotation.from_quat(np.roll(truth[counted], -1, axis=1))
    return tuple(
        np.degrees(rms((Rotation.from_quat(quat_xyzw) * true.inv()).magnitude()))
        for quat_xyzw in (ours, np.roll(peer["quat9D"][counted], -1, axis=1))
    )


def kitti(first=0, sigma=0.1):
    """The times of the withheld fixes, and both filters' errors there.

    Each gets every tenth fix from ``first`` on. Ours gets no initial state. GTSAM's, which cannot
    find a heading, gets position, velocity and heading from the fixes, and the log's noise.
    """
    import gtsam

    folder = Path(gtsam.__file__).parent / "Data"
    imu = np.loadtxt(folder / "KittiEquivBiasedImu.txt", skiprows=2)
    fixes = np.loadtxt(folder / "KittiGps_converted.txt", skiprows=2, delimiter=",")[first:]
    imu_ns, fix_ns = (np.round(table[:, 0] * 1e9).astype(np.int64) for table in (imu, fixes))
    positions, given = fixes[:, 1:], np.arange(len(fixes)) % 10 == 0
    withheld = ~given & (fix_ns <= imu_ns[-1])

    calls = imu_calls(imu_ns, imu[:, 5:8], imu[:, 2:5])
    calls = merged(calls, gps_calls(fix_ns[given], positions[given], sigma))
    estimates, _ = run(load_config({"gps": {"topic": "fix", "origin": HOME}}), calls)
    ours = in_map(estimates).at(fix_ns[withheld]).position

    velocity = (positions[1] - positions[0]) / (fixes[1, 0] - fixes[0, 0])
    start = gtsam.NavState(
        gtsam.Rot3.Yaw(np.arctan2(velocity[1], velocity[0])), positions[0], velocity
    )
    noise = gtsam.PreintegrationParams.MakeSharedU(9.81)
    noise.setAccelerometerCovariance(np.eye(3) * 0.01**2)
    noise.setGyroscopeCovariance(np.eye(3) * 0.000175**2)
    noise.setIntegrationCovariance(np.zeros((3, 3)))
    peer = gtsam.NavStateImuEKF(start, np.diag(np.repeat([0.05, sigma, 0.5], 3) ** 2), noise)
    theirs, rows = positions.copy(), np.searchsorted(imu_ns, fix_ns - 5_000_000)
    for k in range(1, len(fixes)):
        for row in imu[rows[k - 1] + 1 : rows[k] + 1]:
            peer.predict(row[5:8], row[2:5], row[1])
        theirs[k] = peer.state().position()
        if given[k]:
            H = np.hstack([np.zeros((3, 3)), peer.state().attitude().matrix(), np.zeros((3, 3))])
            peer.updateWithVector(theirs[k], H, positions[k], np.eye(3) * sigma**2)
    errors = (np.linalg.norm(p - positions[withheld], axis=1) for p in (ours, theirs[withheld]))
    return fixes[withheld, 0] - fixes[0, 0], *errors


def husky():
    """The horizontal RMS distance of the map track from the fixes, and replay's summary."""
    path = DATA / "husky" / "test1.bag"
    with AnyReader([path]) as bag:
        chosen = [connection for connection in bag.connections if connection.topic == "/fix"]
        fixes = [bag.deserialize(data, c.msgtype) for c, _, data in bag.messages(chosen)]
    stamp_ns = np.array([fix.header.stamp.sec * 10**9 + fix.header.stamp.nanosec for fix in fixes])
    positions = np.array([(fix.latitude, fix.longitude, fix.altitude) for fix in fixes])
    positions = np.column_stack(pymap3d.geodetic2enu(*positions.T, *positions[0]))
    with tempfile.TemporaryDirectory() as folder:
        summary = replay(path, load_config(HUSKY), Path(folder), report=False)
        track = read_tum(Path(folder, "trajectory_map.tum"))
    within = (stamp_ns >= track.stamp_ns[0]) & (stamp_ns <= track.stamp_ns[-1])
    return rms((track.at(stamp_ns[within]).position - positions[within])[:, :2]), summary


def cassie_landmarks(with_map):
    """The ATE with no legs. Without the map, also the largest error of a mapped landmark."""
    walk, calls = logs.WALKS / "cassie", []
    for line in (DATA / "cassie_landmarks" / "imu_landmark_measurements.txt").open():
        kind, t, *values = line.split()
        stamp, values = 1_700_000_000 * 10**9 + round(float(t) * 1e9), np.array(values, float)
        if kind == "IMU":
            calls.append(("queue_imu", (stamp, values[:3], values[3:])))
        else:
            calls.append(("add_landmarks", (stamp, values[::4], values.reshape(-1, 4)[:, 1:])))
    imu = load_config(walk / "config.yaml").imu
    keys = {"robot.feet": [], "landmarks": {"topic": "seen", "frame": imu.frame, "rpy": imu.rpy}}
    with tempfile.TemporaryDirectory() as folder:
        known = Path(folder, "map.txt")
        np.savetxt(known, [(name, *position) for name, position in CASSIE_LANDMARKS.items()], "%g")
        keys["landmarks.map"] = known if with_map else None
        estimates, estimator = run(load_config(walk / "config.yaml", keys), calls)
    poses = in_map(estimates) if with_map else logs.trajectory(estimates)
    ate = evaluate(poses, read_tum(walk / "truth.tum")).ate_m
    if with_map:
        return ate, None
    # Odom and the truth differ by a yaw and a translation.
    mapped, true = (np.array([*m.values()]) for m in (estimator.landmarks(), CASSIE_LANDMARKS))
    mapped, true = mapped - mapped.mean(axis=0), true - true.mean(axis=0)
    yaw = np.angle(np.vdot(mapped[:, :2] @ [1, 1j], true[:, :2] @ [1, 1j]))
    return ate, np.linalg.norm(Rotation.from_euler("z", yaw).apply(mapped) - true, axis=1).max()
