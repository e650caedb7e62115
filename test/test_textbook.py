"""`filter.textbook` is the paper's filter: compiled, interpreted and dense, and consistent."""

import os
import pickle
import subprocess
import sys

import logs
import numpy as np
import pytest
import simulated
import textbook
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.core import world
from inekf_ros.core.belief import rows_and_columns
from inekf_ros.core.layout import ACCELEROMETER_BIAS, ATTITUDE, GYROSCOPE_BIAS, POSITION, VELOCITY
from inekf_ros.core.state import vector, vectors
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import INNOVATIONS
from inekf_ros.sim.walk import Gait, Sensors, Simulation

TEXTBOOK = ("filter.textbook", True)
FLAGS = ("contacts.source", "flag")


def foot_readings(log):
    """A function of the row: each foot's position and Jacobian in the IMU frame, by Pinocchio."""
    import pinocchio as pin

    robot = log.config.robot
    model = pin.buildModelFromUrdf(str(robot.fallback_urdf))
    scratch, order = model.createData(), [log.joint_names.index(n) for n in model.names[1:]]

    def readings(row):
        pin.computeJointJacobians(model, scratch, log.positions[row, order])
        pin.updateFramePlacements(model, scratch)
        T_imu_base = scratch.oMf[model.getFrameId(log.config.imu.frame)].inverse()
        frames = {k: model.getFrameId(robot.feet[k]) for k in np.flatnonzero(log.signals[row])}
        return {
            k: (
                T_imu_base.act(scratch.oMf[frame].translation),
                T_imu_base.rotation
                @ pin.getFrameJacobian(model, scratch, frame, pin.LOCAL_WORLD_ALIGNED)[:3],
            )
            for k, frame in frames.items()
        }

    return readings


def as_dense(estimator):
    """The state and P, in the paper's order, with the planted feet in the order of the config."""
    state = estimator._memory.state
    feet = np.flatnonzero(~np.isnan(estimator.footholds()[:, 0]))
    X = np.eye(5 + len(feet))
    points = [POSITION, *(estimator._memory.legs.feet[k].point_block for k in feet)]
    X[:3, :3], X[:3, 3] = state.rotations[ATTITUDE], vector(state, VELOCITY)
    X[:3, 4:] = (vectors(state, points) + state.origin).T
    biases = [GYROSCOPE_BIAS, ACCELEROMETER_BIAS]
    rows = rows_and_columns([ATTITUDE, VELOCITY, *points, *biases])
    return X, vectors(state, biases).ravel(), world.covariance_in_odom(state)[rows], feet


@pytest.mark.parametrize("biases", [True, False])
def test_it_equals_the_dense_equations_over_a_walk_with_contact_changes(biases):
    keys = (TEXTBOOK, FLAGS, ("filter.estimate_biases", biases))
    log = simulated.walk("go2", *keys, duration=3.0, gait=Gait(start=-2.0, duty=0.45))
    readings, first = foot_readings(log), 200
    _, estimator = log[:first].run()
    dense = textbook.DenseFilter(*as_dense(estimator), log.config)
    assert set(log.signals[first:].sum(axis=1)) >= {0, 2}
    for row in range(first, len(log.t)):
        log[row : row + 1].run(estimator=estimator)
        dense.propagate(log.gyroscope[row], log.accelerometer[row], 0.002)
        dense.correct(readings(row))
        X, bias, P, feet = as_dense(estimator)
        assert sorted(dense.feet) == list(feet)
        if dense.feet == list(feet):
            for ours, theirs in ((X, dense.X), (bias, dense.bias), (P, dense.P)):
                np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9)
    assert bias.any() == biases


@pytest.mark.parametrize(
    ("preset", "keys"),
    [
        ("go2", (TEXTBOOK, FLAGS)),
        ("go2", ()),
        ("go2", (("contacts.source", "effort"),)),
        ("cassie", ()),
    ],
)
def test_without_numba_the_result_is_the_same(preset, keys, tmp_path):
    log = simulated.walk(preset, *keys, duration=2.0, gait=Gait(start=-2.0))
    # Late joints and a gap, so that the prediction and the guards are compared too.
    calls = [call for call in log.calls() if not 1.0 < (call[1][0] - log.stamp_ns[0]) / 1e9 < 1.1]
    calls.sort(key=lambda call: call[1][0] + 5e6 * (call[0] == "add_joints"))
    (tmp_path / "in").write_bytes(pickle.dumps((log, calls)))
    script = (
        "import sys, pickle, numpy; sys.modules['numba'] = None\n"
        "log, calls = pickle.load(open('in', 'rb')); numpy.save('out', log.run(calls)[0].rows)"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    compiled, interpreted = log.run(calls)[0].rows, np.load(tmp_path / "out.npy")
    assert len(compiled) > 700
    for rows in (compiled, interpreted):  # the mean NIS, since the sum's rounding grows with it
        rows[:, INNOVATIONS] /= rows[:, INNOVATIONS + 1].clip(1)
    np.testing.assert_allclose(interpreted[:, 2:], compiled[:, 2:], rtol=0, atol=1e-9)


def normalised_errors(walk, estimates, shift):
    """NEES per degree of freedom of the published pose and twist, at rows across the walk."""
    first = np.searchsorted(walk.stamp_ns, estimates.stamp_ns[0])
    rows = np.arange(250, len(estimates), 125)
    true, ours = Rotation.from_quat(walk.quat_xyzw), Rotation.from_quat(estimates.quat_xyzw)
    # Odom is defined by the first estimate's heading and position.
    heading = [R.as_euler("ZYX")[0] for R in (ours[0], true[first])]
    into_odom = Rotation.from_euler("z", heading[0] - heading[1])
    position = into_odom.apply(walk.position - walk.position[first]) + estimates.position[0] + shift
    pose = np.hstack(
        [
            position[first + rows] - estimates.position[rows],
            (into_odom * true[first + rows] * ours[rows].inv()).as_rotvec(),
        ]
    )
    twist = np.hstack([walk.velocity, walk.angular_velocity])[first + rows]
    twist -= np.hstack([estimates.velocity, estimates.angular_velocity])[rows]
    return [
        np.mean(error * np.linalg.solve(covariance[rows], error[..., None])[..., 0])
        for error, covariance in (
            (pose, estimates.pose_covariance),
            (twist, estimates.twist_covariance),
        )
    ]


MOUNTED = {"imu.xyz": [0.3, -0.2, 0.1], "imu.rpy": [2.5, -0.6, 1.2]}


@pytest.mark.parametrize(
    ("mounting", "turn_rate", "distance"),
    [({}, 0.0, 0.0), (MOUNTED, 0.0, 0.0), (MOUNTED, 0.45, 0.0), (MOUNTED, 0.45, 10_000.0)],
    ids=["plain", "offset and rotated IMU", "90 degrees of yaw", "10 km away"],
)
def test_the_published_covariance_is_honest(mounting, turn_rate, distance):
    noise = {"contacts.slip_noise_density": 0.01, "joints.position_noise": 0.003}
    config = load_config(
        "go2", dict([TEXTBOOK, FLAGS]), {"robot.foot_shape": "point"}, noise, mounting
    )
    simulation = Simulation(config, duration=4.5, gait=Gait(start=0.0, turn_rate=turn_rate))
    sensors = Sensors(gyroscope_bias=0.005, accelerometer_bias=0.05, creep=True)
    shift, results, innovations = np.array([0.8, -0.6, 0.0]) * distance, [], []
    for seed in range(40):
        walk = simulation.measure(seed, sensors)
        log, estimator = logs.simulated(config, walk), BufferedEstimator(config)
        before, _ = log[:200].run(estimator=estimator)
        # The same robot, as sure of itself, so far from the filter's own origin.
        state = estimator._memory.state
        origin = state.origin.copy()
        world.move_origin(state, -shift)
        state.origin[:] = origin
        estimator._memory.output.last.continues = False
        after, _ = log[200:].run(estimator=estimator)
        estimates = type(after)(np.vstack([before.rows, after.rows]))
        results.append(normalised_errors(walk, estimates, shift))
        innovations.append(after.innovations[-1] - after.innovations[0])
    assert np.divide(*np.sum(innovations, axis=0)) == pytest.approx(1.0, abs=0.05)
    if turn_rate:
        assert Rotation.from_quat(after.quat_xyzw[-1]).as_euler("ZYX")[0] > np.pi / 2
    print("NEES of pose and twist:", np.mean(results, axis=0))
    assert np.all((np.mean(results, axis=0) > 0.7) & (np.mean(results, axis=0) < 1.4))


@pytest.mark.parametrize("keys", [(TEXTBOOK,), ()], ids=["textbook", "default"])
def test_hours_of_walking_keep_P_positive_and_R_orthonormal(keys):
    gait = Gait(start=-2.0, turn_rate=0.0, period=0.5, speed=0.8)
    log = simulated.walk("go2", FLAGS, *keys, duration=30.0, gait=gait, rate=100)
    estimator, calls = BufferedEstimator(log.config), list(log.calls())
    for lap in range(240):
        lap_calls = ((name, (a[0] + lap * 30 * 10**9, *a[1:])) for name, a in calls)
        estimates, _ = log.run(lap_calls, estimator)
    state = estimator._memory.state
    used = np.flatnonzero(state.kinds)
    P, R = state.P[np.ix_(used, used)], state.rotations[0]
    assert np.linalg.norm(np.diff(estimates.position[[0, -1]], axis=0)) == pytest.approx(
        24, rel=0.1
    )
    assert estimates.segment[-1] == 0
    assert np.linalg.norm(vector(state, POSITION)) < 25
    scale = np.sqrt(np.outer(np.diag(P), np.diag(P)))
    np.testing.assert_allclose(P / scale, P.T / scale, rtol=0, atol=1e-12)
    np.linalg.cholesky(P)
    np.testing.assert_allclose(R @ R.T, np.eye(3), rtol=0, atol=1e-14)
