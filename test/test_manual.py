"""Each page's commands and snippets, run as they are written, in order, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from inekf_ros import load_config

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NODES = ("inekf_node", "inekf_tracker", "inekf_lidar")
# These need the network or a ROS install. scripts/check_installs.sh runs most of them.
INSTALLING = ("pip", "python3", "git", "cd", "source", "colcon", "rosdep", "sudo")


def fences(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def commands(page):
    """The words of each."""
    lines = "".join(fences(page, "sh")).replace("\\\n", " ").replace(".venv/bin/", "").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def pages_with(wanted):
    return pytest.mark.parametrize("page", list(filter(wanted, PAGES)), ids=lambda page: page.name)


def runs_a_node(page):
    return any(words[0] in NODES for words in commands(page))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setenv("MPLBACKEND", "agg")
    for name in ("examples", "scripts"):
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


def run(page):
    for program, *arguments in commands(page):
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "ros2":
            check_launch_arguments(*arguments)
        elif program in NODES:
            start_and_stop(program, arguments)
        elif program not in INSTALLING:
            done = subprocess.run([*command(program), *arguments], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert not re.search(r"^\[[a-z-]+\]", done.stderr, re.M), "a finding"


def command(program):
    """Our own are run from this checkout, however it was installed."""
    setup = (ROOT / "setup.py").read_text()
    if entry := re.search(rf'"{program} = ([\w.]+):(\w+)"', setup):
        return [sys.executable, "-c", f"from {entry[1]} import {entry[2]} as main; exit(main())"]
    if program == "python":
        return [sys.executable]
    if program.startswith("evo_"):
        import evo  # noqa: F401

    return [str(Path(sys.executable).with_name(program))]


def check_launch_arguments(verb, *arguments):
    """PyPI has no `ros2`, so this is as far as it goes."""
    if verb == "launch":
        _, name, *given = arguments
        files = [(ROOT / "launch" / file).read_text() for file in (name, "inekf.launch.py")]
        declared = re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', "".join(files))
        assert {word.partition(":=")[0] for word in given} <= set(declared)


def start_and_stop(program, arguments):
    from inekf_ros.ros.harness import NodeProcess

    with NodeProcess(*arguments[1:], command=command(program)) as node:
        node.wait_for("ready")
    assert node.process.returncode == 0, node.log


@pages_with(lambda page: commands(page) and not runs_a_node(page))
def test_commands(page, folder):
    run(page)


@pages_with(runs_a_node)
def test_commands_with_nodes(page, folder, ros):
    run(page)


@pages_with(lambda page: fences(page, "python"))
def test_python(page, folder):
    exec("".join(fences(page, "python")), {})


@pages_with(lambda page: fences(page, "yaml"))
def test_configs(page, folder, monkeypatch):
    (folder / "share/my_robot").mkdir(parents=True)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(folder))
    for text in fences(page, "yaml"):
        (folder / "keys.yaml").write_text(text)
        assert load_config("go2", "keys.yaml") != load_config("go2")


@pages_with(bool)
def test_no_fence_escapes_these_tests(page):
    openings = re.findall(r"^```(.*)", page.read_text(), re.M)[::2]
    assert set(openings) <= {"sh", "python", "yaml", "text"}
