"""`inekf replay` of several bags, in local processes and on a Dask cluster."""

import csv
import hashlib
import os
import pty
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from commands import contents, start, summary_in
from test_report import STORED, Page

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.offline.batch.names import folder_names
from inekf_ros.offline.progress import ProgressBar, progress
from inekf_ros.offline.results import Results

ODD_NAME = '=1+1,"<i>#%41\n'


@pytest.fixture(scope="module")
def walks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("walks")
    for seed, day in enumerate(("monday", "tuesday")):
        options = f"--out={folder / day}", f"--duration={2 + seed / 2}", f"--seed={seed}"
        assert main(["sim", "--config=go2", *options]) == 0
    return folder


@pytest.fixture
def replay(walks, tmp_path, monkeypatch, capfd):
    """Runs on a copy of the walks, by relative paths: gives the status, stdout and stderr."""
    monkeypatch.chdir(shutil.copytree(walks, tmp_path / "logs"))

    def run(*more, bags=("monday/bag", "tuesday/bag"), out="out"):
        capfd.readouterr()
        options = "--config=monday/config.yaml", f"--out={out}", "--no-report"
        return main(["replay", *bags, *options, *more]), *capfd.readouterr()

    return run


def index(out="out"):
    with open(f"{out}/index.csv", encoding="utf-8", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


@pytest.mark.parametrize(
    ("bags", "names"),
    [
        ("a.mcap b.db3.zstd c.bag.active d/metadata.yaml e.v2", "a b c d e.v2"),
        ("mon/logs/walk tue/logs/walk.mcap other", "mon-walk tue-walk other"),
        ("mon/1/bag mon/2/bag tue/1/bag", "mon-1-bag mon-2-bag tue-1-bag"),
        ("walk.mcap Walk.bag walk-2 walk.mcap", "walk-3 Walk walk-2 walk-4"),
        ("index.csv index.html.mcap", "index.csv-2 index.html-2"),
        ("x" * 250 + " y" + "x" * 250, "x" * 200 + " " + "x" * 200 + "-2"),
    ],
)
def test_each_bag_gets_a_name_of_its_own_in_any_order(bags, names):
    paths, taken = [Path("/logs", bag) for bag in bags.split()], ("index.csv", "index.html")
    assert folder_names(paths, taken) == names.split()
    if len(set(paths)) == len(paths):
        assert folder_names(paths[::-1], taken) == names.split()[::-1]


def test_each_bag_gets_the_results_of_a_replay_alone_and_a_row(replay):
    assert replay("--jobs=2", "--truth=truth.tum")[::2] == (0, "")
    rows = index()
    assert list(rows) == ["monday-bag", "tuesday-bag"]
    for day, row in zip(("monday", "tuesday"), rows.values(), strict=True):
        assert replay(f"--truth={day}/truth.tum", bags=[f"{day}/bag"], out=day)[0] == 0
        assert contents(Path("out", row["name"])).items() <= contents(Path(day)).items()
        summary = summary_in(Path(day))
        assert (row["bag"], row["verdict"], row["error"]) == (f"{day}/bag", "ok", "")
        assert float(row["duration_s"]) == summary["duration_s"]
        assert float(row["ate_m"]) == pytest.approx(summary["errors"]["ate_m"], abs=1e-6)
        assert float(row["distance_m"]) == pytest.approx(summary["errors"]["path_m"], abs=0.05)


def test_a_bad_bag_is_listed_and_names_stay_text(replay):
    Path("empty.mcap").touch()
    whole = Path("tuesday/bag/bag.mcap").read_bytes()
    Path(f"{ODD_NAME}.mcap").write_bytes(whole[: len(whole) * 9 // 10])
    Path("out").mkdir()
    Path("out/index.html").write_text("mine")
    status, stdout, stderr = replay(bags=["empty.mcap", f"{ODD_NAME}.mcap", "missing"])
    assert status == 1 and "1 replayed, 0 skipped, 2 failed" in stdout
    assert "empty: failed. Cannot read" in stderr and "index.backup-1.html" in stderr
    shown = ODD_NAME.replace("\n", r"\n")
    empty, odd, missing = (index()[name] for name in ("empty", f"'{shown}", "missing"))
    assert (empty["verdict"], odd["findings"]) == ("failed", "truncated-bag")
    assert "is empty" in empty["error"] and "no bag at" in missing["error"]
    page = Page(Path("out/index.html"))
    assert shown in page.text and empty["error"] in page.text and "i" not in page.tags
    assert page.links == [f"{ODD_NAME}/summary.json"] and Path("out", page.links[0]).exists()


def test_an_earlier_result_that_is_among_the_bags_stays(replay):
    assert replay("--bag")[0] == 0
    assert replay(bags=["monday/bag", "tuesday/bag", "out/monday-bag/estimate.mcap"])[0] == 1
    assert [path.parent.name for path in Path("out").glob("*/*.mcap")] == ["monday-bag"]


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def test_a_second_run_repeats_only_what_has_changed(replay):
    def repeated(*more):
        status, stdout, _ = replay("--truth=truth.tum", *more)
        assert status == 0
        return [day for day in ("monday", "tuesday") if f"{day}-bag: skipped" not in stdout]

    assert repeated() == ["monday", "tuesday"]
    first, written = contents(Path("out")), Path("out/monday-bag/states.csv").stat()
    append("monday/config.yaml", "# a remark\n")
    assert repeated("--jobs=2") == []
    assert contents(Path("out")) == first and Path("out/monday-bag/states.csv").stat() == written

    bag = Path("tuesday/bag/bag.mcap")
    before = bag.stat()
    bag.write_bytes(bag.read_bytes().replace(b"rosbags-", b"Rosbags-"))
    os.utime(bag, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert repeated() == ["tuesday"]
    append("monday/truth.tum", "# a remark\n")
    assert repeated() == ["monday"]
    Path("out/tuesday-bag/trace.csv").unlink()
    assert repeated() == ["tuesday"]
    append("monday/robot.urdf", "\n")
    assert repeated() == ["monday", "tuesday"]
    Path("keys.yaml").write_text("robot.foot_radius: 0.03")
    assert repeated("--config=keys.yaml") == ["monday", "tuesday"]
    assert repeated("--config=keys.yaml", "--level") == ["monday", "tuesday"]


@pytest.mark.parametrize(
    ("fault", "told"),
    [(lambda: os.kill(os.getpid(), signal.SIGKILL), "was killed"), (lambda: 1 / 0, "ZeroDivision")],
)
def test_a_crash_costs_only_its_own_bag(replay, monkeypatch, fault, told):
    def add(self, estimates, add=Results.add):
        fault() if "monday" in str(self._out) else add(self, estimates)

    monkeypatch.setattr(Results, "add", add)
    assert replay("--jobs=2")[0] == 1
    assert told in index()["monday-bag"]["error"] and index()["tuesday-bag"]["verdict"] == "ok"
    assert not list(Path("out").glob("*/.inekf-*"))


def test_an_interrupt_keeps_the_finished_bags_and_ends_the_others(replay, monkeypatch):
    def add(self, estimates, add=Results.add):
        if "monday" in str(self._out):  # the shorter one, which is second
            Path("stalled").touch()
            with progress("", 1) as step:
                step()
            while True:
                time.sleep(0.01)
        add(self, estimates)

    def advance(*_):  # in the command's own process
        if Path("stalled").exists():
            raise KeyboardInterrupt

    monkeypatch.setattr(Results, "add", add)
    monkeypatch.setattr(ProgressBar, "advance", advance)
    assert replay()[::2] == (130, "inekf: interrupted.\n")
    assert contents(Path("out")).keys() == {"tuesday-bag", "index.html", "index.csv"}
    assert "ended before" in index()["monday-bag"]["error"]


def test_one_progress_bar_covers_all_bags(walks, tmp_path):
    screen, terminal = pty.openpty()
    options = f"--config={walks}/monday/config.yaml", f"--out={tmp_path}", "--no-report"
    process = start("replay", *walks.glob("*/bag"), *options, "--jobs=2", stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # how a terminal reports its end
        while part := os.read(screen, 10_000):
            shown += part
    os.close(screen)
    assert (process.communicate()[0].count("ok"), process.returncode) == (2, 0)
    bars = [line for line in shown.decode().split("\r") if line.strip()]
    assert all(bar.startswith("replaying 2 bags") for bar in bars) and "100%" in bars[-1]


def test_results_record_what_made_them(replay):
    assert replay(bags=["monday/bag"])[0] == 0
    record = summary_in(Path("out"))["provenance"]
    assert load_config(record["config"]) == load_config("monday/config.yaml")
    urdf = Path("monday/robot.urdf").read_bytes()
    assert record["urdf_sha256"] == hashlib.sha256(urdf).hexdigest()
    assert f"<version>{record['version']}<" in (STORED.parents[1] / "package.xml").read_text()


def test_folders_are_compared_bag_by_bag(replay, capfd):
    assert replay("--truth=truth.tum", out="a")[0] == 0
    shutil.copytree("a", "b")
    Path("keys.yaml").write_text("robot.foot_radius: 0.04")
    Path("tuesday/bag/bag.mcap").write_text("overwritten")
    assert replay("--truth=truth.tum", "--config=keys.yaml", out="b")[0] == 1
    shutil.copytree(STORED / "no_feet", "a/stored")
    assert main(["compare", "a", "b", "--out=page.html"]) == 0
    assert capfd.readouterr().out.startswith("robot.foot_radius differs: A 0.022, B 0.04\nWrote")
    page = Page(Path("page.html"))
    ates = [f"{summary_in(Path(f, 'monday-bag'))['errors']['ate_m']:.4f} m" for f in "ab"]
    order = [
        "foot_radius0.0220.04",
        "monday-bag",
        *ates,
        "stored",
        "Missing",
        "tuesday-bag",
        "Failed",
    ]
    places = [page.text.index(text, page.text.index("What differs")) for text in order]
    assert places == sorted(set(places))
    assert {"A", "B"} <= page.pictures["Path of monday-bag"]
    assert "B" not in page.pictures["Path of tuesday-bag"]  # its earlier results are stale
    assert main(["compare", "a", "b/monday-bag", "--out=page.html"]) == 1
    assert "of one kind" in capfd.readouterr().err


def die_in_the_first_job(marker):
    """Runs on each worker. The one that first writes estimates is killed."""
    add = Results.add

    def add_or_die(self, estimates):
        add(self, estimates)
        with suppress(FileExistsError):
            marker.touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)

    Results.add = add_or_die


def test_a_cluster_gives_the_same_results_although_a_worker_dies(replay, tmp_path):
    import distributed

    assert replay("--truth=truth.tum")[0] == 0
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # With no retry by Dask itself, the dead worker's job is blamed, and is then run on its own.
    scheduler = {"dashboard": False, "allowed_failures": 0}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, scheduler_kwargs=scheduler, **local
    ) as cluster:
        client = cluster.get_client()
        client.run(die_in_the_first_job, tmp_path / "died")
        remote = f"--scheduler={cluster.scheduler_address}"
        bags = "monday/bag", "tuesday/bag", "missing"
        assert replay(remote, "--truth=truth.tum", bags=bags, out="remote")[0] == 1
        client.run(os.chdir, tmp_path)  # the paths are relative to this process's folder
        assert replay(remote, "--truth=monday/truth.tum", bags=bags[:1], out="one")[0] == 0
        client.close()
    assert (tmp_path / "died").exists() and "no bag at" in index("remote")["missing"]["error"]
    for name in index():
        assert contents(Path("remote", name)) == contents(Path("out", name))
    assert contents(Path("one")) == contents(Path("out/monday-bag"))


def test_a_scheduler_that_cannot_be_used_gets_one_message(replay, monkeypatch):
    import distributed  # noqa: F401

    status, _, stderr = replay("--scheduler=tpc://127.0.0.1:1")
    assert status == 1 and "Cannot connect" in stderr and len(stderr.splitlines()) == 1
    monkeypatch.delitem(sys.modules, "inekf_ros.offline.batch.cluster")
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, stderr = replay("--scheduler=tpc://127.0.0.1:1")
    assert status == 1 and "pip install distributed" in stderr and not Path("out").exists()
