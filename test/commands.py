"""Running `inekf` on a simulated walk. For the fixtures, name this in `pytest_plugins`.

PYTEST_DONT_REWRITE, since the tests import it before pytest does.
"""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from bag_writing import read_bag

from inekf_ros.cli import main

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def walk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walk")
    assert main(["sim", "--config", "go2", "--out", str(folder), "--duration", "6"]) == 0
    return folder


@pytest.fixture(scope="session")
def recorded(walk):
    return read_bag(walk / "bag")


@pytest.fixture(scope="session")
def clean(walk, tmp_path_factory):
    out = tmp_path_factory.mktemp("clean")
    assert main([*arguments(walk, out), "--no-report", "--truth", str(walk / "truth.tum")]) == 0
    return out


@pytest.fixture
def replay(walk, tmp_path, capfd):
    """Run on the walk, with another bag or other keys: gives the status, stdout and stderr."""

    def run(*more, bag=None, keys=None):
        (tmp_path / "keys.yaml").write_text(yaml.safe_dump(keys or {}))
        capfd.readouterr()
        command = [*arguments(walk, tmp_path / "out", bag), "--config", tmp_path / "keys.yaml"]
        status = main([*map(str, [*command, "--no-report", *more])])
        return status, *capfd.readouterr()

    return run


def arguments(walk, out, bag=None):
    return ["replay", str(bag or walk / "bag"), f"--config={walk / 'config.yaml'}", f"--out={out}"]


def start(*command, script="", **options):
    """In a process of its own."""
    code = f"import sys\n{script}\nfrom inekf_ros.cli import main\nsys.exit(main())"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([sys.executable, "-c", code, *map(str, command)], cwd=ROOT, **options)


def program(name):
    """The command for one of the venv's. Our own run from this checkout, however installed."""
    setup = (ROOT / "setup.py").read_text()
    if entry := re.search(rf'"{name} = ([\w.]+):(\w+)"', setup):
        return [sys.executable, "-c", f"from {entry[1]} import {entry[2]} as main; exit(main())"]
    return [sys.executable if name == "python" else str(Path(sys.executable).with_name(name))]


def summary_in(out):
    return json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def same_trajectory(out, clean):
    ours, expected = (np.loadtxt(folder / "trajectory.tum") for folder in (out, clean))
    return ours.shape == expected.shape and np.allclose(ours, expected, rtol=0, atol=1e-6)
