"""The example in docs/architecture.md, applied to a copy of the package as the page says."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text()
WALK = """
import json, inekf_ros, simulated
log = simulated.walk("go2", ("imu.frame", "base"), duration=5.0, rate=100)
estimates, estimator = log.run()
memory, row = estimator._memory, 3 * estimator.covariance_labels.index("body_height")
print(json.dumps({
    "package": inekf_ros.__file__,
    "truth": log.truth.position[:, 2].mean(),
    "estimate": memory.state.values[memory.height_block],
    "sigma": estimator.covariance()[row, row] ** 0.5,
    "sigma_of_z": estimates.pose_covariance[-1, 2, 2] ** 0.5,
    "ate": log.errors(estimates).ate_m,
}))
"""


def fences(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.S | re.M)


def apply_diff(folder, diff):
    """Each hunk's context must occur exactly once in the file."""
    header, *hunks = diff.split("@@\n")
    path = folder / header.removeprefix("--- ").strip()
    text = path.read_text()
    for hunk in hunks:
        lines = hunk.splitlines(keepends=True)
        old, new = ("".join(line[1:] for line in lines if line[0] != sign) for sign in "+-")
        assert text.count(old) == 1, f"{path.name} no longer matches the page:\n{old}"
        text = text.replace(old, new)
    path.write_text(text)


def test_one_new_module_and_two_diffs_add_a_scalar_state_that_converges(tmp_path):
    for name in ("inekf_ros", "config", "resource"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    (module,), diffs = fences("python"), fences("diff")
    (tmp_path / re.search(r"Save this as `(.+?)`", PAGE)[1]).write_text(module)
    assert len(diffs) <= 2
    for diff in diffs:
        apply_diff(tmp_path, diff)

    paths = os.pathsep.join(map(str, (tmp_path, ROOT / "test", ROOT / "benchmarks")))
    environment = {"NUMBA_DISABLE_JIT": "1", **os.environ, "PYTHONPATH": paths}
    command = [sys.executable, "-c", WALK]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert Path(result["package"]).is_relative_to(tmp_path)
    assert result["truth"] < 0.5  # far from the prior of 1 m
    assert result["estimate"] == pytest.approx(result["truth"], abs=0.01)
    # Its uncertainty is that of the noise averaged over the walk, plus at most that of odom's z.
    averaged_noise = 0.01 / 5.0**0.5
    assert averaged_noise < result["sigma"] < 1.1 * averaged_noise + result["sigma_of_z"] < 0.1
    assert result["ate"] < 0.02
