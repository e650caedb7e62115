"""What a controller reads from an estimate, against Pinocchio and the simulator's truth."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from simulated import SENSORS
from test_kinematics import joint, robot

from inekf_ros import Estimator, InekfError, load_config
from inekf_ros.sim.walk import Gait, Ground, Simulation

GO2 = load_config("go2", SENSORS, {"contacts.source": "flag"})
TROT, BOUND = Gait(start=0.5), Gait(start=0.5, duty=0.3, period=0.5)
AIDED = load_config("go2", SENSORS, {"contacts.source": "flag", "external_pose.topic": "pose"})


@cache
def simulated(gait=TROT, ground=Ground()):  # noqa: B008
    simulation = Simulation(GO2, duration=3.0, gait=gait, ground=ground)
    return simulation.measure(0), simulation.exact


def feed(estimator, walk, rows, late=0, velocities=True, shift_ns=0):
    """The estimates by row. The joints come ``late`` rows after the IMU, misdated by a shift."""
    estimates, stamps = {}, walk.stamp_ns.tolist()
    for k in rows:
        estimator.add_contacts(stamps[k], walk.contacts[k])
        if (j := k - late) >= 0:
            rates = walk.velocities[j] if velocities else ()
            estimator.add_joints(stamps[j] + shift_ns, walk.joint_names, walk.positions[j], rates)
        if estimate := estimator.add_imu(stamps[k], walk.gyroscope[k], walk.accelerometer[k]):
            estimates[k] = estimate
    return estimates


def pinocchio_feet(xml, base, feet, names, positions, velocities):
    import pinocchio as pin

    model = pin.buildModelFromXML(xml)
    scratch, order = model.createData(), [names.index(name) for name in model.names[1:]]
    assert model.frames[1].name == base  # the root, which Pinocchio holds still
    frames, rows = [model.getFrameId(foot) for foot in feet], []
    for q, rates in zip(positions, velocities, strict=True):
        pin.forwardKinematics(model, scratch, q[order], rates[order])
        pin.updateFramePlacements(model, scratch)
        twists = [pin.getFrameVelocity(model, scratch, f, pin.LOCAL_WORLD_ALIGNED) for f in frames]
        points = [scratch.oMf[f].translation.copy() for f in frames]
        rows.append([points, [twist.linear.copy() for twist in twists]])
    return np.swapaxes(rows, 0, 1)


def true_feet(exact, rows):
    with open(GO2.robot.fallback_urdf) as urdf:
        joints = exact.joint_names, exact.positions[rows], exact.velocities[rows]
        return pinocchio_feet(urdf.read(), "base", GO2.robot.feet, *joints)


def stacked(estimates, name, rows):
    return np.array([getattr(estimates[k], name) for k in rows])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("gait", [TROT, BOUND], ids=["trot", "flight"])
def test_gravity_velocity_and_height_are_the_truth_with_late_joints(gait):
    walk, _ = simulated(gait)
    estimates, rows = feed(Estimator(GO2), walk, range(1500), late=10), range(500, 1500)
    R = Rotation.from_quat(walk.quat_xyzw[rows])
    assert (~walk.planted[rows].any(axis=1)).any() == (gait is BOUND)
    assert rms(stacked(estimates, "projected_gravity", rows) - R.inv().apply([0, 0, -1])) < 0.005
    assert rms(stacked(estimates, "world_velocity", rows) - R.apply(walk.velocity[rows])) < 0.02
    assert abs(stacked(estimates, "height", rows) - walk.position[rows, 2]).max() < 0.005


def test_the_height_is_above_the_feet_and_not_above_odom():
    walk, exact = simulated(ground=Ground(slope=0.2))
    estimates, rows = feed(Estimator(GO2), walk, range(1500)), range(1000, 1500, 7)
    down = Rotation.from_quat(walk.quat_xyzw[rows]).inv().apply([0, 0, -1])
    depths = np.einsum("kfi,ki->kf", true_feet(exact, rows)[0], down) + GO2.robot.foot_radius
    expected = np.average(depths, axis=1, weights=stacked(estimates, "contacts", rows))
    assert abs(stacked(estimates, "height", rows) - expected).max() < 0.003
    assert estimates[1499].position[2] - estimates[1499].height > 0.1


@pytest.mark.parametrize(
    ("late", "velocities", "largest"),
    [
        (0, True, (5e-4, 0.02)),
        (0, False, (5e-4, 0.1)),
        (5, True, (1e-3, 0.1)),
        (5, False, (2e-3, 0.2)),
    ],
)
def test_the_feet_are_at_the_instant_of_the_estimate(late, velocities, largest):
    walk, exact = simulated()
    estimates, rows = feed(Estimator(GO2), walk, range(1500), late, velocities), range(700, 1500, 7)
    positions, rates = true_feet(exact, rows)
    assert rms(stacked(estimates, "foot_positions", rows) - positions) < largest[0]
    assert rms(stacked(estimates, "foot_velocities", rows) - rates) < largest[1]
    assert rms(true_feet(exact, np.array(rows) - 5)[0] - positions) > 2 * largest[0]


def test_a_waist_and_joints_in_separate_messages_from_a_reused_array():
    xml = robot(
        joint("waist", "revolute", "base", "chest", '<axis xyz="0 0.6 0.8"/>'),
        joint("hip", "revolute", "base", "thigh"),
        joint("ram", "prismatic", "thigh", "foot", '<axis xyz="0.6 0 0.8"/>'),
    )
    keys = {"robot.base_frame": "base", "robot.feet": ["foot", "thigh"], "imu.frame": "chest"}
    estimator = Estimator(load_config(keys, {"contacts.source": "flag"}), xml)
    names, rates, reused = ["ram", "waist", "hip"], np.array([0.1, 1.0, -0.7]), np.zeros(1)
    for k in range(160):
        q = 0.2 + rates * k * 0.002
        for j, name in enumerate(names):
            reused[0] = q[j]
            estimator.add_joints(k * 2_000_000, [name], reused, rates[j : j + 1])
        estimate = estimator.add_imu(k * 2_000_000, [0, 0, 0], [0, 0, 9.81])
    estimator.add_joints(k * 2_000_000, names, [1.0, 1.0, 1.0])  # too late for that estimate
    estimate = pickle.loads(pickle.dumps(estimate))
    expected = pinocchio_feet(xml, "base", ["foot", "thigh"], names, [q], [rates])[:, 0]
    np.testing.assert_allclose(
        [estimate.foot_positions, estimate.foot_velocities], expected, atol=1e-6
    )

    for k in range(160, 320):  # only the ram's readings cease
        estimator.add_joints(k * 2_000_000, names[1:], q[1:])
        estimate = estimator.add_imu(k * 2_000_000, [0, 0, 0], [0, 0, 9.81])
    assert np.isnan(estimate.foot_positions).all(axis=1).tolist() == [True, False]


def test_a_config_without_feet():
    estimator = Estimator(load_config({}))
    for k in range(160):
        estimate = estimator.add_imu(k * 2_000_000, [0, 0, 0], [0, 9.81, 0])
    assert np.isnan(estimate.height)
    assert estimate.foot_positions.shape == estimate.foot_velocities.shape == (0, 3)
    np.testing.assert_allclose(estimate.projected_gravity, [0, -1, 0], atol=1e-3)


@pytest.mark.parametrize("keep", [False, True])
def test_a_reset_to_the_true_pose_continues_on_the_truth(keep):
    walk, estimator = simulated()[0], Estimator(GO2)
    before = feed(estimator, walk, range(900))[899]
    first = 900 if keep else 1050
    turn, shift = Rotation.from_euler("z", 2.0), [300.0, -20.0, 5.0]
    positions, R = turn.apply(walk.position) + shift, turn * Rotation.from_quat(walk.quat_xyzw)
    estimator.reset(positions[first], R[first].as_quat(), keep)
    after = feed(estimator, walk, range(900, 1500))
    assert list(after) == list(range(first, 1500)) and after[first].segment == 1
    np.testing.assert_allclose(after[first].position, positions[first], atol=1e-9)
    assert abs(stacked(after, "position", after) - positions[first:]).max() < 0.01
    assert (
        Rotation.from_quat(stacked(after, "quat_xyzw", after)) * R[first:].inv()
    ).magnitude().max() < 0.02
    assert abs(stacked(after, "height", after) - walk.position[first:, 2]).max() < 0.01
    for name in ("gyroscope_bias", "accelerometer_bias"):
        assert np.allclose(getattr(after[first], name), getattr(before, name), 1e-3, 0) == keep

    estimator.reset()  # the pose and the warm start were for one segment
    anew, fresh = (feed(e, walk, range(200)) for e in (estimator, Estimator(GO2)))
    assert list(anew) == list(fresh)
    np.testing.assert_allclose(anew[199].position, fresh[199].position, atol=1e-3)


def test_the_time_offset_is_kept_and_dates_the_feet():
    (walk, exact), estimator, rows = simulated(), Estimator(GO2), range(1300, 1500, 7)
    feed(estimator, walk, range(1200), late=5, shift_ns=10_000_000)
    estimator.reset(keep_calibration=True)
    after = feed(estimator, walk, range(1200, 1500), late=5, shift_ns=10_000_000)
    assert after[min(after)].joints_time_offset == pytest.approx(-0.01, abs=0.002)
    assert min(after) < 1207
    assert rms(stacked(after, "foot_positions", rows) - true_feet(exact, rows)[0]) < 0.002
    assert rms(stacked(after, "velocity", range(1210, 1500)) - walk.velocity[1210:]) < 0.03


def test_a_simulator_may_start_its_episode_and_its_clock_again():
    walk, estimator = simulated()[0], Estimator(GO2)
    feed(estimator, walk, range(1200))
    estimator.reset(keep_calibration=True)
    estimator.reset(quat_xyzw=walk.quat_xyzw[0], keep_calibration=True)
    after = feed(estimator, walk, range(700))
    assert list(after) == list(range(700)) and not estimator.findings
    assert abs(stacked(after, "position", after) - walk.position[:700]).max() < 0.01
    assert abs(stacked(after, "velocity", range(25, 700)) - walk.velocity[25:700]).max() < 0.05


def test_late_aiding_does_not_rewind_across_a_reset():
    walk, final = simulated()[0], []
    for late in (0, 60):
        estimator, estimates = Estimator(AIDED), {}
        for k in range(1100):
            if k == 600:
                estimator.reset([5.0, 6.0, 7.0], keep_calibration=True)
            if (j := k - late) % 50 == 10 and 0 < j < 1000 and not 500 < j < 600:
                pose = walk.position[j], walk.quat_xyzw[j]
                estimator.add_external_pose(int(walk.stamp_ns[j]), *pose, 1e-4)
            if k == 630:  # from before the reset
                estimator.add_external_pose(int(walk.stamp_ns[560]), [9, 9, 9], [0, 0, 0, 1], 1e-4)
            estimates |= feed(estimator, walk, [k])
        assert [estimates[k].segment for k in range(599, 1100)] == [0] + [1] * 500
        assert np.isfinite(estimates[599].map_position).all()
        assert np.isnan(estimates[600].map_position).all()
        np.testing.assert_allclose(estimates[600].position, [5, 6, 7], atol=1e-9)
        np.testing.assert_allclose(estimates[1099].map_position, walk.position[1099], atol=0.01)
        final.append(estimates[1099].position)
    np.testing.assert_allclose(*final, atol=1e-6)


@pytest.mark.parametrize(
    "pose",
    [([1, 2],), ("abc",), ([0, 0, np.nan],), (None, [0, 0, 0, 0]), (None, [0, 0, 1]), (True,)],
)
def test_a_bad_pose_is_refused_and_resets_nothing(pose):
    walk, estimator = simulated()[0], Estimator(GO2)
    feed(estimator, walk, range(200))
    with pytest.raises(InekfError, match="reset needs"):
        estimator.reset(*pose)
    assert feed(estimator, walk, [200])[200].segment == 0
