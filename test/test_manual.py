"""Each page's commands and snippets, run as they are written, in order, in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from commands import program

from inekf_ros import load_config

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NODES = ("inekf_node", "inekf_tracker", "inekf_lidar")
# These need the network or a ROS install. scripts/check_installs.sh runs most of them.
INSTALLING = ("pip", "python3", "git", "cd", "source", "colcon", "rosdep", "sudo")


def fences(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def commands(page):
    """Each command as a list of words."""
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
    for name, *arguments in commands(page):
        if name == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif name == "ros2":
            check_launch_arguments(*arguments)
        elif name in NODES:
            start_and_stop(name, arguments)
        elif name == "echo":
            *text, _, file = arguments
            Path(file).write_text(" ".join(text))
        elif name not in INSTALLING:
            if name.startswith("evo_"):
                import evo  # noqa: F401
            done = subprocess.run([*program(name), *arguments], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            assert not re.search(r"^\[(?!no-numba)[a-z-]+\]", done.stderr, re.M), "a finding"


def check_launch_arguments(verb, *arguments):
    """PyPI has no `ros2` command, so a launch cannot be run here."""
    if verb == "launch":
        _, name, *given = arguments
        files = [(ROOT / "launch" / file).read_text() for file in (name, "inekf.launch.py")]
        declared = re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', "".join(files))
        assert {word.partition(":=")[0] for word in given} <= set(declared)


def start_and_stop(name, arguments):
    from inekf_ros.ros.harness import NodeProcess

    with NodeProcess(*arguments[1:], command=program(name)) as node:
        node.wait_for("ready" if name == "inekf_node" else "listening")
    assert node.process.returncode == 0, node.log


@pages_with(lambda page: commands(page) and not runs_a_node(page))
def test_commands(page, folder):
    run(page)


@pages_with(runs_a_node)
def test_commands_with_nodes(page, folder, ros):
    run(page)


@pages_with(lambda page: fences(page, "python"))
def test_python(page, folder):
    exec("".join(fences(page, "python")), {"__name__": "__main__"})


@pages_with(lambda page: fences(page, "yaml"))
def test_configs(page, folder, monkeypatch):
    (folder / "share/my_robot").mkdir(parents=True)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(folder))
    for text in fences(page, "yaml"):
        (folder / "keys.yaml").write_text(text)
        assert load_config("go2", "keys.yaml") != load_config("go2")


@pages_with(bool)
def test_every_code_block_has_a_language_that_is_tested(page):
    openings = re.findall(r"^```(.*)", page.read_text(), re.M)[::2]
    assert set(openings) <= {"sh", "python", "yaml", "text", "diff"}  # test_architecture.py
