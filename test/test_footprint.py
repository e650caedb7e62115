"""The footprint frame against REP 120, with the feet from the simulator's joints and Pinocchio."""

import numpy as np
import pinocchio
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros import InekfError, load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.footprint import footprint_conflict, footprint_in_base
from inekf_ros.messages.poses import compose
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.replay import Playback
from inekf_ros.sim.walk import simulate


def footprints_in_odom(estimates):
    bases = np.c_[estimates.position, estimates.quat_xyzw]
    in_base = [footprint_in_base(row.tobytes()) for row in estimates.rows]
    return np.array([*map(compose, bases, in_base)])


@pytest.mark.parametrize("preset", ["go2", "cassie"])
def test_it_is_level_at_the_lowest_sole_under_the_feet_with_the_heading_of_the_base(preset):
    config = load_config(preset)
    walk, estimator = simulate(config, duration=5, rate=200), BufferedEstimator(config)
    signals = walk.forces if config.contacts.source == "force" else walk.contacts
    for k, stamp_ns in enumerate(walk.stamp_ns.tolist()):
        estimator.add_joints(stamp_ns, walk.joint_names, walk.positions[k])
        estimator.add_contacts(stamp_ns, signals[k])
        estimator.queue_imu(stamp_ns, walk.gyroscope[k], walk.accelerometer[k])
    estimates = estimator.run()
    footprints, attitudes = footprints_in_odom(estimates), Rotation.from_quat(estimates.quat_xyzw)
    headings = attitudes.as_euler("ZYX") * (1, 0, 0)
    assert np.abs(attitudes.as_euler("ZYX")[:, 1:]).max() > 0.01  # the base is not level
    turns = Rotation.from_quat(footprints[:, 3:]).inv() * Rotation.from_euler("ZYX", headings)
    assert turns.magnitude().max() < 1e-9

    robot = config.robot
    model = pinocchio.buildModelFromUrdf(str(robot.fallback_urdf))
    data, columns = model.createData(), [walk.joint_names.index(n) for n in list(model.names)[1:]]
    for k in range(0, len(estimates), 17):
        pinocchio.framesForwardKinematics(model, data, walk.positions[k - len(estimates), columns])
        base, *feet = (data.oMf[model.getFrameId(name)] for name in (robot.base_frame, *robot.feet))
        in_base = [base.actInv(foot).act(np.array(robot.foot_offset)) for foot in feet]
        points = estimates.position[k] + attitudes[k].apply(in_base)
        expected = [*points[:, :2].mean(axis=0), points[:, 2].min() - robot.foot_radius]
        np.testing.assert_allclose(footprints[k, :3], expected, atol=0.006)


def test_it_stays_on_the_ground_during_a_jump(data):
    folder = data / "walks/go2_jump"
    with Bag(folder / "bag") as bag:
        parts = list(filter(len, Playback(bag, load_config(folder / "config.yaml")).run()))
    heights = np.concatenate([footprints_in_odom(part)[:, 2] for part in parts])
    in_flight = np.concatenate([~part.contacts.any(axis=1) for part in parts])
    rises = np.diff(heights)[in_flight[1:]]
    assert len(rises) > 100 and rises.max() < 1e-3 and np.abs(heights).max() < 0.08


@pytest.mark.parametrize(
    ("parent", "child", "kind", "is_taken"),
    [
        ("base_footprint", "base_link", "fixed", True),
        ("base_link", "base_footprint", "fixed", True),
        ("base_footprint", "base_link", "floating", False),
        ("base_link", "other", "fixed", False),
    ],
)
def test_a_frame_that_the_urdf_attaches_gets_no_second_parent(parent, child, kind, is_taken):
    model = parse_urdf(
        f"""<robot><link name="{parent}"/><link name="{child}"/><joint name="j" type="{kind}">
        <parent link="{parent}"/><child link="{child}"/></joint></robot>"""
    )
    conflict = footprint_conflict(load_config({"frames.footprint": "base_footprint"}), model)
    assert bool(conflict) == is_taken and not footprint_conflict(load_config(), model)


@pytest.mark.parametrize("name", ["odom", "map", "base"])
def test_it_needs_a_name_of_its_own(name):
    with pytest.raises(InekfError, match=r"frames\.footprint"):
        load_config("go2", {"frames.footprint": name})
