"""Every example runs as it is, and ends as near to its truth as it expects to."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import inekf_ros

EXAMPLES = Path(__file__).parents[1] / "examples"
# For each line that it prints, in that line's unit.
LARGEST_ERRORS = {
    "attitude_so3": [0.5],
    "controller_loop": [0.02],
    "imu_gps": [0.6, 2.0],
    "landmarks_se2": [0.1],
    "landmarks_se3": [0.15],
    "mujoco_balance": [0.01, 0.01, 0.005, 0.03],
    "stereo_slam": [0.1],
    "unitree_low_state": [0.01],
}


SCRIPTS = sorted(EXAMPLES.glob("*.py"))
RELEASED = sorted((Path(__file__).parent / "stored/examples").glob("*.py"))  # users have copies


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_the_example_imports_nothing_private(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("inekf_ros.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("inekf_ros"):
            assert node.module == "inekf_ros"
            assert {alias.name for alias in node.names} <= set(inekf_ros.__all__)


@pytest.mark.parametrize("script", SCRIPTS + RELEASED, ids=lambda path: path.stem)
def test_the_example_finds_its_truth(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    for line, largest in zip(lines, LARGEST_ERRORS[script.stem], strict=True):
        error, expected = map(float, re.findall(r"\d+\.\d+", line))
        assert error < min(largest, 3.0 * expected)
