"""Poses and Jacobians against Pinocchio."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros import InekfError, load_config
from inekf_ros.kinematics import forward
from inekf_ros.kinematics.build import build_kinematics
from inekf_ros.kinematics.builder import TreeBuilder
from inekf_ros.kinematics.parameters import get_parameters, parameter_jacobians, set_parameters
from inekf_ros.kinematics.poses import chain_poses, tree_poses
from inekf_ros.kinematics.urdf import parse_urdf, transform
from inekf_ros.sim.chain import Chain

LIMIT = '<limit lower="-2" upper="2" effort="1" velocity="1"/>'


def joint(name, kind, parent, child, extra=""):
    return (
        f'<link name="{child}"/><joint name="{name}" type="{kind}"><parent link="{parent}"/>'
        f'<child link="{child}"/><origin xyz="0.1 -0.2 0.3" rpy="0.4 -0.5 0.6"/>{extra}{LIMIT}'
        "</joint>"
    )


def robot(*joints):
    return f'<robot name="r"><link name="base"/>{"".join(joints)}</robot>'


EVERY_KIND = robot(
    joint("waist", "revolute", "base", "chest", '<axis xyz="0 0 -1"/>'),
    joint("neck", "prismatic", "chest", "head", '<axis xyz="0.6 0 0.8"/>'),
    joint("hip", "continuous", "base", "thigh"),
    joint("bracket", "fixed", "thigh", "rod"),
    joint("knee", "revolute", "rod", "shin", '<mimic joint="hip" multiplier="-2" offset="0.3"/>'),
    joint("ram", "prismatic", "shin", "foot", '<mimic joint="knee" multiplier="0.1" offset="1"/>'),
)


def assert_equal_to_pinocchio(xml, imu_link, mimics=None):
    import pinocchio as pin

    model, T_link_imu = parse_urdf(xml), transform((0.1, 0.2, -0.3), (2.0, 0.5, -1.0))
    builder = TreeBuilder(model, imu_link, T_link_imu)
    tips = {link: builder.add_tip(link, np.eye(4)) for link in model.links}
    tree, names = builder.build(), builder.joint_names
    oracle = pin.buildModelFromXML(xml.replace('"continuous"', '"revolute"'))
    scratch = oracle.createData()

    def poses(q):
        values = dict(zip(names, q, strict=True))
        values.update(mimics(values) if mimics else {})
        pin.framesForwardKinematics(
            oracle, scratch, np.array([values[n] for n in oracle.names[1:]])
        )
        T = {k: scratch.oMf[oracle.getFrameId(k, pin.BODY)].homogeneous for k in model.links}
        return {k: np.linalg.inv(T[imu_link] @ T_link_imu) @ T[k] for k in T}

    q = np.random.default_rng(0).uniform(-1, 1, len(names))
    forward.place(tree, q)
    expected = poses(q)
    changes = [(poses(q + step), poses(q - step)) for step in 1e-6 * np.eye(len(q))]
    for link, tip in tips.items():
        np.testing.assert_allclose(tree.frames[tip].R_imu, expected[link][:3, :3], atol=1e-12)
        np.testing.assert_allclose(tree.frames[tip].t_imu, expected[link][:3, 3], atol=1e-12)
        dT = np.array([(after[link] - before[link]) / 2e-6 for after, before in changes])
        spin = dT[:, :3, :3] @ expected[link][:3, :3].T
        linear, angular = forward.differentiate(tree, tip)
        np.testing.assert_allclose(linear, dT[:, :3, 3], atol=1e-8)
        np.testing.assert_allclose(angular, spin[:, [2, 0, 1], [1, 2, 0]], atol=1e-8)


def test_every_published_urdf_from_its_root_and_from_a_limb(data):
    files = sorted((data / "robots").glob("*.urdf"))
    assert len(files) >= 7
    for file in files:
        xml = file.read_text()
        model = parse_urdf(xml)
        deepest = max(model.links, key=lambda link: len(model.joints_above(link)))
        for imu_link in (model.joints_above(deepest)[-1].parent, deepest):
            assert_equal_to_pinocchio(xml, imu_link)


@pytest.mark.parametrize("imu_link", ["base", "head", "foot"])
def test_every_kind_of_joint(imu_link):
    def mimics(q):
        return {"knee": -2 * q["hip"] + 0.3, "ram": 0.1 * (-2 * q["hip"] + 0.3) + 1}

    assert_equal_to_pinocchio(EVERY_KIND, imu_link, mimics)


CALIBRATED = {
    "robot": {"base_frame": "base", "feet": ["foot", "rod"], "foot_offset": [0.03, 0.0, -0.05]},
    "robot.foot_axis": [0.0, 0.6, 0.8],
    "robot.link_length_errors": {"waist": 0.02, "bracket": -0.03, "ram": 0.01},
    "imu": {"frame": "head", "xyz": [0.1, 0.2, -0.3], "rpy": [2.0, 0.5, -1.0]},
    "joints.zeros": {"waist": 0.1, "hip": -0.2},
    "joints.compliance": {"neck": 0.01, "hip": 0.02},
    "joints.flipped": ["waist"],
}


def test_a_calibrated_model_is_pinocchios_of_the_changed_urdf():
    import pinocchio as pin

    config = load_config(CALIBRATED)
    legs = build_kinematics(config, parse_urdf(EVERY_KIND))
    xml, origin = EVERY_KIND.replace('"continuous"', '"revolute"'), np.array([0.1, -0.2, 0.3])
    for name, error in config.robot.link_length_errors.items():
        before, start, after = xml.partition(f'<joint name="{name}"')
        longer = " ".join(map(str, origin * (1 + error / np.linalg.norm(origin))))
        xml = before + start + after.replace("0.1 -0.2 0.3", longer, 1)
    oracle = pin.buildModelFromXML(xml)
    scratch = oracle.createData()
    readings, efforts = np.random.default_rng(0).uniform(-1, 1, (2, 4, 3))
    found = tree_poses(legs.tree, legs.foot_frames, readings, efforts)
    for reading, effort, p in zip(readings, efforts, found.p, strict=True):
        q, tau = (dict(zip(legs.joint_names, x, strict=True)) for x in (reading, effort))
        hip = q["hip"] + 0.2 - 0.02 * tau["hip"]
        true = {"waist": 0.1 - q["waist"], "neck": q["neck"] - 0.01 * tau["neck"], "hip": hip}
        true |= {"knee": 0.3 - 2 * hip, "ram": 0.1 * (0.3 - 2 * hip) + 1}
        pin.framesForwardKinematics(oracle, scratch, np.array([true[n] for n in oracle.names[1:]]))
        T = {k: scratch.oMf[oracle.getFrameId(k, pin.BODY)].homogeneous for k in legs.model.links}
        T_imu_world = np.linalg.inv(T["head"] @ transform(config.imu.xyz, config.imu.rpy))
        points = [T_imu_world @ T[foot] @ [0.03, 0.0, -0.05, 1.0] for foot in config.robot.feet]
        np.testing.assert_allclose(p, np.array(points)[:, :3], atol=1e-12)


def test_the_jacobian_by_each_parameter_is_its_numerical_derivative():
    legs = build_kinematics(load_config(CALIBRATED), parse_urdf(EVERY_KIND))
    tree, tips = legs.tree, [legs.base_frame, *legs.foot_frames]
    q, efforts = np.random.default_rng(0).uniform(-1, 1, (2, 4, 3))
    start, poses = get_parameters(tree), tree_poses(tree, tips, q, efforts)
    jacobians = parameter_jacobians(tree, poses, efforts)
    assert list(jacobians) == list(start._fields)

    def moved(name, step):
        value = getattr(start, name)
        value = value @ Rotation.from_rotvec(step).as_matrix() if value.ndim > 1 else value + step
        set_parameters(tree, start._replace(**{name: value}))
        return tree_poses(tree, tips, q, efforts)

    for name, J in jacobians.items():
        for k, step in enumerate(1e-6 * np.eye(J.shape[-1])):
            after, before = moved(name, step), moved(name, -step)
            spin = (after.R - before.R) @ poses.R.swapaxes(-1, -2)
            change = np.concatenate([after.p - before.p, spin[..., [2, 0, 1], [1, 2, 0]]], -1)
            assert np.abs(change).max() > 1e-8
            np.testing.assert_allclose(J[..., k], change / 2e-6, atol=1e-8, err_msg=name)


def test_a_chain_is_the_simulators():
    model, names = parse_urdf(EVERY_KIND), ("hip", "neck", "waist")
    arguments = model, "head", "foot", transform((0.1, 0.2, 0.3), (1.0, 2.0, 3.0)), names
    q, chain = np.random.default_rng(0).uniform(-1, 1, (5, 3)), Chain(*arguments)
    found, expected = chain_poses(*arguments, q), chain.pose(q)
    np.testing.assert_allclose(found.R, expected.R, atol=1e-12)
    np.testing.assert_allclose(found.p, expected.p, atol=1e-12)
    np.testing.assert_allclose(found.J_linear[..., chain.columns], expected.J_linear, atol=1e-12)
    np.testing.assert_allclose(found.J_angular[..., chain.columns], expected.J_angular, atol=1e-12)
    assert chain_poses(model, "base", "base", np.eye(4), (), np.zeros((1, 0))).p.shape == (1, 3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"joints.zeros.hipp": 0.1}, "joints.zeros: .* Did you mean 'hip'"),
        ({"joints.compliance.bracket": 0.1}, "no moving joint 'bracket'"),
        ({"robot.link_length_errors.thigh": 0.1}, "joint at its far end"),
    ],
)
def test_a_calibration_of_an_unknown_joint_is_named(keys, words):
    with pytest.raises(InekfError, match=words):
        build_kinematics(load_config(CALIBRATED, keys), parse_urdf(EVERY_KIND))


@pytest.mark.parametrize(
    ("xml", "words"),
    [
        ("<robot><link", "not valid XML"),
        ("<sdf/>", "no <robot>"),
        (robot(joint("a", "revolut", "base", "b")), "Did you mean 'revolute'"),
        (robot(joint("a", "revolute", "bass", "b")), "Did you mean 'base'"),
        (robot(joint("a", "revolute", "base", "b", '<axis xyz="0 0 0"/>')), "zero axis"),
        (robot(joint("a", "revolute", "base", "b", '<axis xyz="0,0,1"/>')), "3 number"),
        (robot(joint("a", "revolute", "base", "b", '<mimic joint="a"/>')), "mimics itself"),
        (robot(joint("a", "fixed", "base", "b"), joint("c", "fixed", "base", "b")), "two parents"),
        (robot(joint("a", "fixed", "c", "b"), joint("d", "fixed", "b", "c")), "loop"),
        (robot('<link name="b"/>'), "No joints connect"),
        (robot(joint("a", "floating", "base", "b")), "no encoder"),
    ],
)
def test_a_broken_urdf_is_named(xml, words):
    with pytest.raises(InekfError, match=words):
        TreeBuilder(parse_urdf(xml), "base", np.eye(4)).add_tip("b", np.eye(4))
