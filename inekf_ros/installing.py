"""The pip command that messages suggest for a missing package."""

import shlex


def pip_command(*requirements: str) -> str:
    """It keeps NumPy's version, since ROS and the system's SciPy break under another."""
    import numpy as np

    major, minor, *_ = np.__version__.split(".")
    return shlex.join(["pip", "install", *requirements, f"numpy=={major}.{minor}.*"])
