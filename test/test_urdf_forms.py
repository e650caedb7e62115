"""URDFs that urdfdom loads although they are not well-formed, and very long chains of links."""

import cProfile
import pstats
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from conftest import unavailable

from inekf_ros import load_config
from inekf_ros.errors import InekfError
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.build import build_kinematics
from inekf_ros.kinematics.poses import chain_poses
from inekf_ros.kinematics.urdf import parse_urdf, transform
from inekf_ros.offline.init import urdf_legs
from inekf_ros.offline.init.foot_shape import collision_shapes

CONFIG = load_config("go2")
GO2 = CONFIG.robot.fallback_urdf.read_text()
GO2 = GO2[GO2.index("<robot") :]


def joint(name, parent="base", kind="continuous", inside="", child=None):
    link = "" if child else f'<link name="{name}"/>'
    ends = f'<parent link="{parent}"/><child link="{child or name}"/>'
    return f'{link}<joint name="{name}" type="{kind}">{ends}{inside}</joint>'


def with_(markup):
    return GO2.replace("</robot>", f"{markup}</robot>")


def arm(inside):
    return with_(joint("arm") + joint("hand", "arm", inside=inside) + joint("finger", "hand"))


FORMS = {
    "dashes in a comment": with_('<!-- a -- b ---><!-- <link name="base"/> -->'),
    "undeclared prefix": with_('<gazebo><sensor:camera a:b="c"/></gazebo>'),
    "default namespace": GO2.replace("<robot", '<robot xmlns="http://www.ros.org"'),
    "ampersands": with_('<gazebo a="b & c">R&D &nbsp; &#0; &#9999999;</gazebo>'),
    "brackets in a value": with_('<gazebo a=\'x<y>"z\'b="2"/>'),
    "control characters": with_("\x01\x0c<g><![CDATA[<link>]]> ]]></g>"),
    "spaces in tags": with_("< gazebo >< /gazebo >"),
    "declarations": '<?xml version=1.0?><?xml version="1.0"?><!DOCTYPE a [<!ELEMENT a (b)>]>' + GO2,
    "other roots": f"text<a/>{GO2}<b/></robot>",
    "escaped names": GO2.replace('name="base"', 'name="b&#97;s&#x65;"'),
    "leftover xacro": with_('<xacro:include filename="$(find absent)/gazebo.xacro"/>'),
    "dangling mimic": arm('<mimic joint="absent"/>'),
    "mimic loop": arm('<mimic joint="hand"/>'),
    "zero axis": arm('<axis xyz="0 0 0"/>'),
    "fixed joint without an axis": with_(joint("a", kind="fixed", inside='<axis xyz=""/>')),
    "closed loop": with_(joint("a") + joint("b", "a") + joint("c", child="b")),
    "detached loop": with_(joint("a", "b") + joint("b", "a")),
}


def legs(urdf):
    model = parse_urdf(urdf)
    feet = urdf_legs.find_feet(model)
    frames = build_kinematics(CONFIG, model).tree.frames
    return feet, urdf_legs.find_base(model, feet), frames.tobytes()


@pytest.mark.parametrize("form", FORMS)
def test_what_urdfdom_loads_gives_the_same_legs(tmp_path, form):
    beside_python = str(Path(sys.executable).parent)
    if not (check_urdf := shutil.which("check_urdf", path=beside_python)):
        unavailable("needs urdfdom's check_urdf")
    (path := tmp_path / "robot.urdf").write_text(FORMS[form])
    subprocess.run([check_urdf, path], check=True, capture_output=True)
    assert legs(read_urdf(path)) == legs(GO2)


@pytest.mark.parametrize(
    "urdf, words",
    [
        (
            GO2.replace("<axis", '<mimic joint="absent"/><axis', 1),
            "mimics 'absent', which does not",
        ),
        (with_(joint("rod", child="FL_calf")), "'FL_calf' has two parents"),
        (GO2[:-200], "not valid XML"),
        ("<robot>\n <link></joint></robot>", "<link> is closed by </joint>: line 2, column 7"),
        ('<robot a="1" a="2"/>', "repeated"),
        ("<robot><!-- </robot>", "unclosed <!--"),
    ],
)
def test_faults_in_the_legs_or_in_the_structure_are_still_refused(urdf, words):
    with pytest.raises(InekfError, match=words):
        legs(urdf)


@pytest.mark.parametrize("version, yaw", [("1.0", 0), ("1.1", np.pi / 2)])
def test_an_origin_may_be_a_quaternion_since_urdf_1_1(version, yaw):
    urdf = with_(joint("a", inside='<origin xyz="1 2 3" quat_xyzw="0 0 2 2"/>'))
    model = parse_urdf(urdf.replace("<robot", f'<robot version="{version}"'))
    assert model.joints["a"].T_parent_joint == pytest.approx(transform((1, 2, 3), (0, 0, yaw)))


def test_the_rest_pose_follows_the_offsets_of_mimic_joints():
    mimic = '<origin xyz="0 1 2" rpy="1 2 3"/><mimic joint="{}" multiplier="2" offset="0.3"/>'
    chain = joint("c", "b", "prismatic", mimic.format("b")) + joint(
        "b", "a", inside=mimic.format("a")
    )
    model = parse_urdf(with_(chain + joint("a")))
    assert (model.joints["c"].multiplier, model.joints["c"].offset) == pytest.approx((4, 0.9))
    poses = chain_poses(model, "imu", "c", np.eye(4), ["a"], np.zeros((1, 1)))
    assert model.rest_pose("imu", "c")[:3] == pytest.approx(np.c_[poses.R[0], poses.p[0]])


@pytest.mark.parametrize(
    "parent, kind", [("base", "fixed"), ("FL_foot", "fixed"), ("base", "continuous")]
)
def test_the_work_of_finding_the_legs_is_linear_in_the_length_of_a_chain(parent, kind, monkeypatch):
    monkeypatch.setattr(urdf_legs, "_RANDOM_STARTS", 2)

    def calls(length):
        names, origin = [parent, *(f"n{i}" for i in range(length))], '<origin xyz="0 0 1e-5"/>'
        urdf = with_("".join(joint(b, a, kind, origin) for a, b in pairwise(names)))
        with cProfile.Profile() as profile:
            model = parse_urdf(urdf)
            feet = urdf_legs.find_feet(model)
            found = urdf_legs.legs_of(model, urdf_legs.find_base(model, feet), feet, np.zeros(3))
            urdf_legs.find_trunk(model, "base", found)
            collision_shapes(urdf, model, feet[0])
        assert feet == CONFIG.robot.feet
        return pstats.Stats(profile).total_calls

    _, short, middle, long = map(calls, (1, 1, 101, 201))  # the first run loads the compiled code
    assert long - middle < 1.05 * (middle - short)
