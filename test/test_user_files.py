"""No command loses an input, or a file that is not its own earlier result."""

import json
import shutil

import pytest
from commands import contents, summary_in
from test_report import STORED, compare
from test_results import walk as estimates
from test_results import write

from inekf_ros.cli import main
from inekf_ros.offline.formats import FILES
from inekf_ros.offline.report.run import Run

pytest_plugins = ["commands"]
RESULTS = {"trajectory.tum", "states.csv", "trace.csv", "summary.json"}


def backups(folder):
    return {name: data for name, data in contents(folder).items() if ".backup-" in name}


@pytest.mark.parametrize("summary", ["mine", "[]", json.dumps({"files": FILES, "samples": 0})])
def test_files_with_the_names_of_results_stay_or_are_moved_aside(tmp_path, capfd, summary):
    mine = {name: f"my {name}" for name in FILES} | {"summary.json": summary}
    for name, text in (mine | {"trace.backup-1.csv": "taken"}).items():
        (tmp_path / name).write_text(text)
    for _ in range(2):
        write(tmp_path, [estimates()])
    assert all((tmp_path / name).read_text() == mine[name] for name in mine.keys() - RESULTS)
    moved = backups(tmp_path)
    assert moved.pop("trace.backup-1.csv") == b"taken"
    assert sorted(moved.values()) == sorted(mine[name].encode() for name in RESULTS)
    notices = capfd.readouterr().err.splitlines()
    assert len(notices) == 4 and all(name in "".join(notices) for name in moved)
    assert Run(tmp_path).landmarks is None  # the user's landmarks.txt is not read as a result


def test_an_edited_result_is_the_users(tmp_path):
    write(tmp_path, [estimates()])
    tum, summary = tmp_path / "trajectory.tum", tmp_path / "summary.json"
    tum.write_text(tum.read_text().replace("1", "2", 1))
    summary.write_text(json.dumps(summary_in(tmp_path) | {"note": "rain"}))
    edited = {"trajectory.backup-1.tum": tum, "summary.backup-1.json": summary}
    edited = {name: path.read_bytes() for name, path in edited.items()}
    write(tmp_path, [estimates(500)])
    assert backups(tmp_path) == edited


def test_a_link_is_moved_aside_and_its_target_is_not_written(tmp_path):
    write(tmp_path / "out", [estimates()])
    target = (tmp_path / "out/trajectory.tum").rename(tmp_path / "kept.tum")
    (tmp_path / "out/trajectory.tum").symlink_to(target)
    before = target.read_bytes()
    write(tmp_path / "out", [estimates(500)])
    assert (tmp_path / "out/trajectory.backup-1.tum").is_symlink()
    assert target.read_bytes() == before


@pytest.mark.parametrize("name", ["no_feet", "with_truth"])
def test_a_folder_of_an_earlier_release_is_replaced(tmp_path, capfd, name):
    out = shutil.copytree(STORED / name, tmp_path / "out")
    (out / "report.html").write_text("mine")
    write(out, [estimates()])
    assert contents(out).keys() == RESULTS | {"report.html"}
    assert not capfd.readouterr().err


def test_in_such_a_folder_a_file_that_contradicts_the_summary_is_the_users(tmp_path):
    out = shutil.copytree(STORED / "with_truth", tmp_path / "out")
    (out / "trajectory.tum").write_text("mine\n")
    write(out, [estimates()])
    assert backups(out) == {"trajectory.backup-1.tum": b"mine\n"}


def test_an_earlier_result_that_is_an_input_is_kept(clean, replay, tmp_path):
    out = shutil.copytree(clean, tmp_path / "out")
    (tmp_path / "link.tum").symlink_to(out / "trajectory.tum")
    status, _, stderr = replay("--truth", tmp_path / "link.tum", keys={"robot.foot_radius": 0.04})
    assert status == 0 and summary_in(out)["errors"]["ate_m"] > 0.005
    assert backups(out) == {"trajectory.backup-1.tum": (clean / "trajectory.tum").read_bytes()}
    assert "trajectory.backup-1.tum: it is an input" in stderr


def test_sim_replaces_only_what_it_wrote(tmp_path, capfd):
    def sim(seed, config="go2"):
        options = f"--config={config}", f"--out={tmp_path}", "--duration=0.1", f"--seed={seed}"
        assert main(["sim", *options]) == 0

    sim(0)
    sim(1)
    assert not backups(tmp_path) and not capfd.readouterr().err
    config = tmp_path / "config.yaml"
    config.write_text(edited := config.read_text().replace("base", "base  ", 1))
    (tmp_path / "bag/notes.txt").write_text("mine")
    sim(2)
    assert backups(tmp_path) == {"config.backup-1.yaml": edited.encode(), "bag.backup-1": False}
    assert (tmp_path / "bag.backup-1/notes.txt").read_text() == "mine"
    given = config.read_bytes()
    sim(3, config)
    assert backups(tmp_path)["config.backup-2.yaml"] == given


def test_compare_replaces_only_a_comparison(tmp_path, capfd, monkeypatch):
    monkeypatch.setattr("inekf_ros.offline.report.pictures.pictures", lambda runs: [])
    write(tmp_path, [estimates()], report=True)
    page = tmp_path / "report.html"
    report = page.read_bytes()
    for other in ("no_feet", "with_truth"):
        assert compare(tmp_path, STORED / other, page) == 0
    assert backups(tmp_path) == {"report.backup-1.html": report}
    assert capfd.readouterr().err.count("Moved") == 1
