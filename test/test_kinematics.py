"""Poses and Jacobians against Pinocchio."""

import numpy as np
import pytest

from inekf_ros import InekfError
from inekf_ros.kinematics import forward
from inekf_ros.kinematics.urdf import parse_urdf, transform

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
    builder = forward.TreeBuilder(model, imu_link, T_link_imu)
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
        forward.TreeBuilder(parse_urdf(xml), "base", np.eye(4)).add_tip("b", np.eye(4))
