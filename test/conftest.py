"""What is skipped where, and why."""

import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def unavailable(reason):
    """Skip the test, except in CI, where everything has to run."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of real logs and published URDFs, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        unavailable("needs the logs in ../shared/data")
    return SHARED / "data"
