"""The report of one run and of two, from synthetic estimates and from stored folders."""

import base64
import csv
import shutil
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from test_results import FEET, contents, walk, write

from inekf_ros import load_config
from inekf_ros.cli import main
from inekf_ros.errors import Finding
from inekf_ros.estimator.estimate import CONTACTS, Estimates
from inekf_ros.offline.provenance import provenance
from inekf_ros.offline.report.run import Run
from inekf_ros.offline.results import Results
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.perception.ply import write_ply

# Results that `inekf replay` wrote before trace.csv existed. Never regenerate them.
STORED = Path(__file__).parent / "stored"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", {}
        self.links = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        for name, value in attributes:
            if (tag, name) == ("a", "href"):
                self.links.append(unquote(value))
            else:
                assert name not in ("src", "href") or value.startswith("data:")
        if tag == "img":
            named = dict(attributes)
            svg = ElementTree.fromstring(base64.b64decode(named["src"].split(",")[1]))
            self.pictures[named["alt"]] = set(svg.itertext())

    def handle_data(self, data):
        self.text += data


def noisy_hour(out, seed):
    """A run with everything that a page can show, and noisy enough that no plot is simplified."""
    noise, estimates = np.random.default_rng(seed), walk(36_000, feet=4)
    estimates.stamp_ns[:] = 10**18 + np.arange(36_000) * 10**8 + noise.integers(10**7, size=36_000)
    estimates.position[:] = noise.normal(size=(36_000, 3))
    estimates.quat_xyzw[:] = Rotation.random(36_000, seed).as_quat()
    truth = Trajectory(estimates.stamp_ns, estimates.position[::-1], estimates.quat_xyzw[::-1])
    with Results(out, "abcd", "a_long_name/" * 20) as results:
        results.add(Estimates(estimates.rows, np.tile([1.0, 2, 3, 0, 0, 0, 1], (36_000, 1))))
        results.add_landmarks(dict(enumerate(noise.normal(size=(5000, 3)))))
        write_ply(results.path("map.ply"), {axis: noise.random(700_000) for axis in "xyz"})
        health = {"gps_used": 1234, "gps_rejected": 56, "/topic" * 30: 1}
        results.finish([Finding("imu-gap", "a_long_word" * 20)], health, truth)
    return out


def compare(first, second, out):
    return main(["compare", str(first), str(second), "--out", str(out)])


def test_names_stay_plain_text(tmp_path):
    feet = ['a,"b"', "<script>x</script>", r"$\frac{$", "=1+1;=2", "two\nlines\x01", "左足"]
    finding = Finding("odd", "<script>alert(1)</script>")
    write(tmp_path, [walk(feet=6)], feet, True, [finding], {"<i>/topic": 1})
    shown = [foot.replace("\n", r"\n").replace("\x01", r"\x01") for foot in feet]
    lines = (tmp_path / "states.csv").read_text("utf-8").splitlines()
    assert next(csv.reader(lines[:1]))[-9:-3] == [f"contact_{foot}" for foot in shown]
    assert np.loadtxt(lines[1:], delimiter=",").shape == (1000, 39)
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "i"}
    assert page.text.index(finding.message) < page.text.index("Path from above")
    assert set(shown) <= page.pictures["Contacts"] & page.pictures["Slips by foot"]


def test_an_hour_stays_small_alone_and_compared(tmp_path):
    hour = noisy_hour(tmp_path / "hour", 0)
    assert compare(hour, hour, tmp_path / "both.html") == 0
    for path, pictures in (hour / "report.html", 15), (tmp_path / "both.html", 16):
        page = Page(path)
        assert len(page.pictures) == pictures
        assert "gps: used, rejected1,234, 56" in page.text
        assert path.stat().st_size < 4.5e6


def test_a_long_table_is_read_to_both_ends_and_without_aliasing(tmp_path):
    estimates = walk(20_000)
    estimates.rows[:, CONTACTS] = np.arange(20_000) % 10 < 3
    write(tmp_path, [estimates])
    run = Run(tmp_path)
    assert len(run.poses) < 2100
    assert (np.diff(run.poses.stamp_ns) > 0).all()
    assert np.allclose(run.poses.position[[0, -1]], estimates.position[[0, -1]])
    shares = [part.mean() for part in np.array_split(run.contacts["left"], 8)]
    assert shares == pytest.approx([0.3] * 8, abs=0.1)


def test_truth_is_drawn_in_its_own_segment_and_aligned_at_the_start(tmp_path):
    longest = walk(900, segment=1)
    turn = Rotation.from_euler("z", 2)
    attitude = (turn * Rotation.from_quat(longest.quat_xyzw)).as_quat()
    truth = Trajectory(longest.stamp_ns, turn.apply(longest.position) + 5, attitude)
    write(tmp_path, [walk(300), longest], truth=truth)
    run = Run(tmp_path)
    assert np.isnan(run.truth.position[:400]).all()
    assert np.allclose(run.truth.position[401:-1], longest.position[101:-1], atol=1e-5)


def test_stored_folders_are_compared_and_left_as_they_are(tmp_path):
    before = contents(STORED / "with_truth")
    assert compare(STORED / "with_truth", STORED / "no_feet", tmp_path / "new/page.html") == 0
    page = Page(tmp_path / "new/page.html")
    assert "A: No fault was found." in page.text and "B: No, not as it is." in page.text
    assert "slips and timing were not checked" in page.text
    assert {"A", "B"} <= page.pictures["Path from above"]
    assert "Timing" not in page.pictures
    assert contents(STORED / "with_truth") == before


def test_any_number_of_results_are_compared(tmp_path, capfd):
    folders = [STORED / "no_feet"]
    for radius in (0.01, 0.02, 0.02, 0.03):
        folders.append(tmp_path / str(len(folders)))
        made_by = provenance(
            load_config({"robot.foot_radius": radius}), f"<robot {radius > 0.01}/>"
        )
        with Results(folders[-1], FEET, "walk", report=False) as results:
            results.add(walk(20))
            results.finish([], {}, None, made_by=made_by)
    assert main(["compare", *map(str, folders), f"--out={tmp_path}/page.html"]) == 0
    urdf, radius, _ = capfd.readouterr().out.splitlines()
    assert urdf.startswith("URDF differs")
    assert radius == "robot.foot_radius differs: A not recorded, B 0.01, C 0.02, D 0.02, E 0.03"
    page = Page(tmp_path / "page.html")
    assert "robot.foot_radiusnot recorded0.010.020.020.03" in page.text
    assert set("ABCDE") <= page.pictures["Path from above"] and "imu.topic" not in page.text


def test_a_stored_folder_beside_a_new_one(tmp_path):
    write(tmp_path, [walk()])
    assert compare(STORED / "no_feet", tmp_path, tmp_path / "page.html") == 0
    assert set(FEET) <= Page(tmp_path / "page.html").pictures["Slips by foot"]


@pytest.mark.parametrize(
    ("name", "change", "told"),
    [
        ("summary.json", None, "summary.json: No such file"),
        ("states.csv", None, "states.csv: No such file"),
        ("summary.json", lambda text: text[:100], "damaged"),
        ("summary.json", lambda text: "[]", "damaged"),
        ("summary.json", lambda text: text.replace('version": 1', 'version": 2'), "newer format"),
        ("summary.json", lambda text: text.replace("ate_m", "other"), "damaged"),
        ("states.csv", lambda text: text[:-100], "damaged"),
        ("states.csv", lambda text: text.splitlines()[0], "damaged"),
        ("states.csv", lambda text: text.replace("sigma_yaw", "other"), "damaged"),
    ],
)
def test_a_bad_folder_gets_one_message(tmp_path, capfd, name, change, told):
    path = shutil.copytree(STORED / "with_truth", tmp_path / "bad") / name
    path.write_text(change(path.read_text())) if change else path.unlink()
    assert compare(STORED / "no_feet", path.parent, tmp_path / "page.html") == 1
    (message,) = capfd.readouterr().err.splitlines()
    assert told in message and str(path.parent) in message
    assert not (tmp_path / "page.html").exists()


@pytest.mark.parametrize("name", ["states.csv", "."])
def test_compare_overwrites_only_an_html_file(tmp_path, capfd, name):
    folder = shutil.copytree(STORED / "no_feet", tmp_path / "run")
    assert compare(folder, folder, folder / name) == 1
    assert "not an HTML file" in capfd.readouterr().err
    assert contents(folder) == contents(STORED / "no_feet")
