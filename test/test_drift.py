"""Drift from a declared loop or level floor, and the report's next step."""

import html
import json
import re
import shlex

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_report_assessment import without_innovations

from inekf_ros import cli
from inekf_ros.errors import Finding
from inekf_ros.estimator.estimate import HEIGHT
from inekf_ros.offline.drift import Declared
from inekf_ros.offline.report.assessment import Assessment
from inekf_ros.offline.report.checks import Level
from inekf_ros.offline.report.next_step import next_step
from inekf_ros.offline.report.run import Run
from inekf_ros.offline.results import Results, describe

BOTH, NEITHER = Declared(loop=True, level=True), Declared()


def circle(error, feet=2, segment=0):
    """Ten metres and one turn plus 2°, in which the robot also stands up by 0.2 m."""
    estimates, s = without_innovations(feet=feet, segment=segment), np.linspace(0, 1, 1000)
    around = np.column_stack([np.sin(2 * np.pi * s), -np.cos(2 * np.pi * s), 0 * s]) * 5 / np.pi
    estimates.rows[:, HEIGHT] = 0.1 + 0.2 * s * bool(feet)
    estimates.position[:] = (
        around + np.outer(s, error) + np.outer(estimates.rows[:, HEIGHT], [0, 0, 1])
    )
    estimates.quat_xyzw[:] = Rotation.from_rotvec(
        np.outer(np.radians(179 + 362 * s), [0, 0, 1])
    ).as_quat()
    return estimates


def write(out, parts, declared, findings=(), health=None):
    feet = ["left", "right"][: parts[0].contacts.shape[1]]
    with Results(out, feet, "my bag", False, declared, ["--config=go2"]) as results:
        for part in parts:
            results.add(part)
        return results.finish([Finding(code, "") for code in findings], health or {}, None)


@pytest.mark.parametrize("feet", [2, 0])
def test_the_figures_are_the_planted_error_whatever_the_posture(tmp_path, feet):
    summary = write(tmp_path, [circle([0.3, 0.0, -0.4], feet)], BOTH)
    expected = {"segment": 0, "path_m": 10, "loop_m": 0.5, "loop_percent": 5, "loop_yaw_deg": 2}
    expected |= {"level_m": -0.4, "level_percent": -4}
    assert summary["drift"] == pytest.approx(expected, rel=0.01)
    assert re.search(r"Height drift +-0\.(39|40)", describe(summary, tmp_path))
    assert sum("has drifted by" in note.text for note in Assessment(Run(tmp_path)).notes) == 2


def test_only_what_is_declared_and_known_is_given(tmp_path):
    assert "drift" not in write(tmp_path, [circle([0, 0, 0])], NEITHER)
    assert "loop_m" not in write(tmp_path, [circle([0, 0, 0])], Declared(level=True))["drift"]
    summary = write(tmp_path, [circle([0, 0, 0]), circle([0, 0, 0], segment=1)], BOTH)
    assert summary["drift"]["loop_m"] is None and "odom restarted" in describe(summary, tmp_path)
    assert Assessment(Run(tmp_path)).level == Level.WARNING


@pytest.mark.parametrize(
    ("feet", "error", "declared", "findings", "expected"),
    [
        (2, 0.0, NEITHER, [], "inekf calibrate 'my bag' --config=go2 --out"),
        (2, 3.0, BOTH, [], "inekf calibrate 'my bag' --config=go2 --level"),
        (2, 0.0, BOTH, [], "inekf_node --ros-args -p config:=go2"),
        (2, 0.0, BOTH, ["degrees"], "inekf init 'my bag'"),
        (0, 0.0, NEITHER, [], "inekf replay LOOP_BAG --config=go2 --loop"),
        (0, 3.0, BOTH, [], "inekf replay 'my bag'"),
    ],
)
def test_the_next_step_is_a_command_that_parses(
    tmp_path, feet, error, declared, findings, expected
):
    health = {} if feet else {"gps_used": 10, "gps_rejected": 0}
    write(tmp_path, [circle([0, 0, error], feet)], declared, findings, health)
    _, command = next_step(run := Run(tmp_path), Assessment(run))
    assert command.startswith(expected)
    program, *arguments = shlex.split(command)
    assert program == "inekf_node" or cli._parser().parse_args(arguments).run


def test_a_config_without_feet_is_not_told_to_check_them(tmp_path):
    estimates = circle([0, 0, 0], feet=0)
    estimates.pose_covariance[:] = 100 * np.eye(6)
    write(tmp_path, [estimates], BOTH)
    notes = " ".join(note.text for note in Assessment(Run(tmp_path)).notes)
    assert "Only the IMU" in notes and "covariance allows" in notes
    assert not re.search("foot|feet", notes)


def test_replay_prints_stores_and_reports_them(tmp_path, capsys):
    assert cli.main(["sim", "--config=go2", "--duration=4", f"--out={tmp_path}"]) == 0
    options = f"--config={tmp_path}/config.yaml", f"--out={tmp_path}/out", "--level"
    assert cli.main(["replay", f"{tmp_path}/bag", *options]) == 0
    drift = json.loads((tmp_path / "out/summary.json").read_text())["drift"]
    assert abs(drift["level_m"]) < 0.01 and 1.0 < drift["path_m"] < 1.6
    page, figure = (tmp_path / "out/report.html").read_text(), f"{drift['level_m']:+.4f} m"
    assert figure in capsys.readouterr().out and figure in page
    last = html.unescape(page.rpartition("<section")[2])
    assert "Next step" in last and f"config:={tmp_path}/config.yaml" in last
