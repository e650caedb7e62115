"""Every example runs as it is, and ends as near to its truth as it expects to."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# For each line that it prints, in that line's unit.
LARGEST_ERRORS = {
    "attitude_so3": [0.5],
    "controller_loop": [0.02],
    "imu_gps": [0.6, 2.0],
    "landmarks_se2": [0.1],
    "landmarks_se3": [0.15],
    "stereo_slam": [0.1],
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_the_example_finds_its_truth(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    for line, largest in zip(lines, LARGEST_ERRORS[script.stem], strict=True):
        error, expected = map(float, re.findall(r"\d+\.\d+", line))
        assert error < min(largest, 3.0 * expected)
