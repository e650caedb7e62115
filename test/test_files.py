"""URDF files in various encodings, and finding the package's own files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from inekf_ros.errors import InekfError
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.urdf import parse_urdf

ROOT = Path(__file__).parents[1]
XACRO = '<robot name="a" xmlns:xacro="http://www.ros.org/wiki/xacro">{}</robot>'


@pytest.fixture
def write(tmp_path):
    def write(text, name="robot.urdf", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    return write


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_any_encoding_gives_the_same_names(write, encoding):
    xml = f'<?xml version="1.0" encoding="{encoding}"?>\r\n<robot><link name="Fuß"/></robot>'
    assert parse_urdf(read_urdf(write(xml, encoding=encoding))).links == ["Fuß"]


def test_xacro_is_expanded_with_its_includes(write):
    import xacro  # noqa: F401

    macro = '<xacro:macro name="leg" params="n"><link name="leg${n + 1}"/></xacro:macro>'
    write(XACRO.format(macro), "leg.xacro")
    path = write(XACRO.format('<xacro:include filename="leg.xacro"/><xacro:leg n="1"/>'))
    assert parse_urdf(read_urdf(path)).links == ["leg2"]
    with pytest.raises(InekfError, match=r"^\[xacro\] Cannot expand.*arm"):
        read_urdf(write(XACRO.format("<xacro:arm/>")))


def test_without_xacro_only_unexpanded_files_are_refused(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "xacro", None)
    leftovers = '<!-- <xacro:leg/> --><link name="a"><mesh filename="$(find a)/a.stl"/></link>'
    assert parse_urdf(read_urdf(write(XACRO.format(leftovers)))).links == ["a"]
    with pytest.raises(InekfError, match=r"^\[xacro\].*Install xacro"):
        read_urdf(write(XACRO.format('<link name="${name}"/>')))


@pytest.mark.parametrize(
    ("piece", "count", "message"),
    [(" ", 16_000_001, "16 MB"), ("<link/>", 5001, "5000 links"), ("<!ENTITY", 1, "entities")],
)
def test_limits(write, piece, count, message):
    with pytest.raises(InekfError, match=message):
        read_urdf(write(piece * count))


def test_a_path_that_is_not_a_file_raises_an_error(write, tmp_path):
    write("")
    with pytest.raises(InekfError, match=r"Did you mean 'robot\.urdf'"):
        read_urdf(tmp_path / "robto.urdf")
    with pytest.raises(InekfError, match="directory"):
        read_urdf(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InekfError, match="pipe' is not valid XML"):
        read_urdf(tmp_path / "pipe")


def test_presets_are_found_in_an_install_prefix(tmp_path):
    packages = tmp_path / "lib/python3/site-packages"
    shutil.copytree(ROOT / "inekf_ros", packages / "inekf_ros", ignore=lambda *_: ["__pycache__"])
    shutil.copytree(ROOT / "config", tmp_path / "share/inekf_ros/config")
    code = "from inekf_ros.config.loading import *; print(load_config('go2').robot.fallback_urdf)"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=packages, text=True)
    assert Path(found.strip()) == tmp_path / "share/inekf_ros/config/urdf/go2.urdf"
