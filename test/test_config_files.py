"""Config files as people save them give the same result as the clean one, or one clear error."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from inekf_ros.config.loading import flat_keys, key_table, load_config, presets
from inekf_ros.config.schema import TEXTBOOK_NOISE, Config
from inekf_ros.config.yaml_entries import parse_entries
from inekf_ros.errors import InekfError

BODY = """\
robot:
  feet: [left, "2"]  # 90° apart
  foot_shape: flat
imu:
  xyz: [0.0, 1.0, 0.001]
contacts:
  topics: [/feet]
  make: 20.0
  break: 10.0
publish_tf: false
"""
DEFAULT = Config()
EXPECTED = Config(
    robot=replace(DEFAULT.robot, feet=("left", "2"), foot_shape="flat"),
    imu=replace(DEFAULT.imu, xyz=(0.0, 1.0, 0.001)),
    contacts=replace(DEFAULT.contacts, topics=("/feet",), make=20.0, break_=10.0),
    publish_tf=False,
)


def under(*keys, body=BODY):
    for key in reversed(keys):
        body = f"{key}:\n" + "".join(f"  {line}\n" for line in body.splitlines())
    return body


CLEAN = under("/**", "ros__parameters")
OTHER_NODE = under("ekf_node", "ros__parameters", body="publish_tf: true\njoints: [a]\nrate: 30")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "robot.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    return load


SAME = {
    "clean": CLEAN,
    "no wrapper": BODY,
    "half a wrapper": under("ros__parameters"),
    "node name": under("my_estimator", "ros__parameters"),
    "namespace": under("/robot1", "inekf", "ros__parameters"),
    "other nodes": OTHER_NODE + under("legs", "ros__parameters"),
    "keys for other nodes": OTHER_NODE + CLEAN + "    robot_name_prefix: a\n",
    "node over wildcard": under("inekf", "ros__parameters") + CLEAN.replace("20.0", "30.0"),
    "keys of ROS": BODY + "use_sim_time: true\nqos_overrides: {/odom: {publisher: {depth: 1}}}",
    "dotted": BODY.replace("imu:\n  xyz", "imu.xyz"),
    "group twice": BODY.replace("  make", "contacts:\n  make"),
    "empty group": BODY + "frames:\n  # odom: odom\n",
    "numbers": BODY.replace("[0.0, 1.0, 0.001]", "[0, '1', 1e-3]").replace("20.0", "20"),
    "as in a URDF": BODY.replace("[0.0, 1.0, 0.001]", "0 1 0.001"),
    "mixed list": BODY.replace('"2"', "2"),
    "one for a list": BODY.replace("[/feet]", "/feet"),
    "letter case": BODY.replace("flat", "FLAT").replace("false", "Off"),
    "merge key": BODY.replace("  make: 20.0", "  <<: {make: &m 20, break: *m}"),
    "documents": "---\n" + CLEAN + "---\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_means_the_same(load, name):
    assert load(SAME[name]) == EXPECTED


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)
)
REFUSED = [
    ("imu: {topik: a}", "line 1: unknown key 'imu.topik'. Did you mean 'imu.topic'"),
    ("feet: [a]", "Did you mean 'robot.feet'"),
    (under("/**", "ros_parameters"), "two underscores"),
    (OTHER_NODE + under("/**", "ros__parameters", body="robto.feet: a"), "'robot.feet'"),
    ("imu: /imu", "is a group"),
    ("imu.topic: a\nimu: {topic: b}", "line 2: imu.topic is set twice"),
    ("imu.topic: [a, b]", "one plain value"),
    ("imu.topic: ''", "Give a name"),
    ("contacts.source: forse", "Did you mean 'force'"),
    ("publish_tf: maybe", "true or false"),
    ("filter.gravity: .nan", "finite number"),
    ("filter.gravity: inf", "finite number"),
    ("filter.gravity: 9,81", "finite number"),
    ("filter.gravity: -9.81", "range is 0.1 to 30"),
    ("imu.rpy: [180, 0, 0]", r"range is -7 to 7.*\(rad\)"),
    ("imu.xyz: [1, 2]", "three numbers"),
    ("joints.zeros: 0.1", "a number for each joint"),
    ("joints.zeros: {knee: 90}", "joints.zeros.knee cannot be '90'. Its range"),
    ("imu.gyroscope_scale: 0", "is zero"),
    ("contacts: {make: 1}", "both, or neither"),
    ("contacts: {make: 1, break: 2}", "is above"),
    ("robot.feet: [a, b, c]\ncontacts.topics: [a, b]", "2 topics for 3"),
    ("robot.feet: [a, b]\ncontacts: {source: spring, springs: a}", "1 joints for 2"),
    ("robot.feet: [a, a]", "'a' twice"),
    ("robot.foot_shape: sphere", "Set robot.foot_radius"),
    ("robot.foot_axis: [0, 0, 0]", "is zero"),
    ("frames.odom: base_link", "must differ"),
    ("robot.urdf: package://no_such_package/a.urdf", "'no_such_package' is not in"),
    ("robot:\n\tfeet: a", "line 2.*not tabs"),
    ("# nothing", "holds no"),
    ("<robot/>", "holds no"),
    (b"\x89MCAP0\r\n\0\0", "not a text file"),
    ("#" * 1_000_001, "limit of 1 MB"),
    ("a: " + "[" * 40 + "]" * 40, "32 levels of nesting"),
    ("a: " + "[" * 500_000, "nesting"),
    (ALIAS_BOMB, "aliases expanded"),
    ("a: &a [*a]", "no finished anchor"),
    ("robot.feet: [" + "a," * 1001 + "]", "at most 1000"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_mistake_is_named(load, content, message):
    with pytest.raises(InekfError, match=message):
        load(content)


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"[]{}:,-?&*!|>'\"#\n a1~", ": ", "<<", "&a ", "*a", "!!set "])))
def test_any_text_is_parsed_or_refused(pieces):
    try:
        entries = parse_entries("imu.xyz: " + "".join(pieces), "text")
        load_config({".".join(entry.path): entry.value for entry in entries})
    except InekfError as error:
        assert "\n" not in str(error)


def test_later_layers_win_and_null_unsets():
    config = load_config("icub", {"contacts": {"make": None, "break": None}}, {"imu.topic": "a"})
    assert (config.contacts.make, config.imu.topic) == (None, "a")
    assert config.robot.feet == ("l_sole", "r_sole")


def test_numbers_by_joint_are_layered_joint_by_joint(load, tmp_path):
    first = load("joints:\n  zeros: {hip: 0.1, leg.knee: 2e-1, toe: 1}\nimu.gyroscope_scale: 2")
    assert first.imu.gyroscope_scale == (2.0, 2.0, 2.0)
    assert load_config(flat_keys(first)) == first and hash(first) != hash(DEFAULT)
    file, later = tmp_path / "robot.yaml", {"joints.zeros.hip": 0.3, "joints.zeros": {"toe": None}}
    assert load_config(file, later).joints.zeros == {"hip": 0.3, "leg.knee": 0.2}
    assert not load_config(file, {"joints.zeros": None}).joints.zeros


def test_textbook_noise_lies_under_every_layer():
    values = flat_keys(load_config({"joints.position_noise": 0.5}, {"filter.textbook": True}))
    assert values == values | TEXTBOOK_NOISE | {"joints.position_noise": 0.5}


def test_a_path_is_relative_to_the_file_that_names_it(load, tmp_path, monkeypatch):
    assert load("robot.urdf: not/yet.urdf").robot.urdf == tmp_path / "not/yet.urdf"
    assert load_config("go2", tmp_path / "robot.yaml").robot.fallback_urdf.is_file()
    (tmp_path / "share/dog").mkdir(parents=True)
    monkeypatch.setenv("AMENT_PREFIX_PATH", f"{tmp_path}/other{os.pathsep}{tmp_path}")
    assert load("robot.urdf: package://dog/a.urdf").robot.urdf == tmp_path / "share/dog/a.urdf"


def test_a_folder_does_not_hide_a_preset(tmp_path, monkeypatch):
    (tmp_path / "cassie").mkdir()
    monkeypatch.chdir(tmp_path)
    assert load_config("cassie").robot.base_frame == "pelvis"
    with pytest.raises(InekfError, match="Did you mean 'cassie'"):
        load_config("casie")


@pytest.mark.parametrize("preset", presets())
def test_flat_keys_load_back(preset):
    config = load_config(preset)
    assert load_config(flat_keys(config)) == config


def test_every_default_is_in_its_own_range():
    assert load_config({name: key.default for name, key in key_table().items()}) == Config()


def test_the_reference_page_is_current():
    root = Path(__file__).parents[1]
    script = [sys.executable, root / "scripts/key_table.py"]
    environment = os.environ | {"PYTHONPATH": str(root)}
    table = subprocess.run(script, capture_output=True, check=True, env=environment).stdout
    assert b"`contacts.break`" in table
    page = (root / "docs/configuration.md").read_bytes()
    assert table in page, "run scripts/key_table.py --write"
