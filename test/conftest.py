"""What is skipped where, and why."""

import os
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
IN_CI = os.environ.get("CI") == "true"
# What `make test` installs and `rosdep install` may not.
OPTIONAL = re.compile(
    r"No module named '(backports|cv2|distributed|evo|gtsam|h5py|hypothesis|lz4|mcap\w*|mujoco"
    r"|numba|pinocchio"
    r"|playwright|pymap3d|rclpy|rosbags|\w+_(interfaces|msgs|srvs)|vqf|xacro)\b"
)

sys.path.append(str(ROOT / "benchmarks"))  # Humble's pytest has no `pythonpath` setting


def unavailable(reason):
    """Skip the test, except in CI, where everything has to run."""
    (pytest.fail if IN_CI else pytest.skip)(reason)


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report():
    """A file or a test that fails to import an optional package is `unavailable` too."""
    report = (yield).get_result()
    if report.failed and not IN_CI and (missing := OPTIONAL.search(report.longreprtext)):
        report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {missing[1]}")


pytest_runtest_makereport = pytest_make_collect_report


@pytest.fixture(scope="session")
def data():
    """The folder of real logs and published URDFs, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        unavailable("needs the logs in ../shared/data")
    return SHARED / "data"


@pytest.fixture(scope="session")
def ros():
    """Every test that starts ROS asks for this."""
    from inekf_ros import Estimator, load_config
    from inekf_ros.ros.harness import isolate

    isolate()
    Estimator(load_config("go2"))  # compiles once for all the nodes


@pytest.fixture
def player(ros):
    from inekf_ros.ros.harness import Player

    with Player() as player:
        yield player


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "ros" in item.fixturenames:
            item.add_marker("ros")
