"""The decisions of the launch files. This needs neither `launch` nor rclpy, so it can be tested."""

import os
import re
from pathlib import Path
from xml.sax.saxutils import escape

from inekf_ros.config.loading import load_config
from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.files import package_folder, resolve_path
from inekf_ros.kinematics.description import robot_urdf

ESTIMATOR = "inekf_node"
_RESOURCE = re.compile(r"""(<(?:mesh|texture)\b[^>]*?\bfilename\s*=\s*)(["'])(.*?)\2""")


def launch_config(sources: str, urdf: str = "") -> Config:
    """The config for the launch arguments `config` and `urdf`."""
    override = {"robot.urdf": resolve_path(urdf, Path.cwd())} if urdf else {}
    return load_config(*filter(None, map(str.strip, sources.split(","))), override)


def executables(config: Config) -> list[str]:
    """The nodes of this package that the config needs."""
    others = {"inekf_tracker": config.camera.image_topic, "inekf_lidar": config.lidar.topic}
    return [ESTIMATOR, *(name for name, topic in others.items() if topic)]


def relays_joints(config: Config) -> bool:
    """Whether `joints.topic` has a vendor's type, which the estimator converts to `joint_states`.

    A launch file cannot look up a topic's type, but these cannot be a plain JointState.
    """
    joints = config.joints
    name = joints.topic.rpartition("/")[2].replace("_", "").lower()
    is_shared = joints.topic.lstrip("/") == config.imu.topic.lstrip("/")
    return is_shared or bool(joints.field) or name == "lowstate"


def description(config: Config) -> str | None:
    """The URDF for robot_state_publisher, with a URL that RViz can load for each mesh."""
    path, urdf = config.robot.urdf or config.robot.fallback_urdf, robot_urdf(config.robot)
    if not (path and urdf):
        return None
    folder = path.absolute().parent
    return _RESOURCE.sub(lambda m: f"{m[1]}{m[2]}{_url(m[3], folder)}{m[2]}", urdf)


def _url(name: str, folder: Path) -> str:
    """Unitree's URDFs name meshes by relative paths, or in ROS 1 packages that nobody builds."""
    if "://" not in name:
        return f"file://{os.path.join(escape(str(folder)), name)}"
    if not name.startswith("package://"):
        return name
    package, _, inside = name.removeprefix("package://").partition("/")
    try:
        package_folder(package)
    except InekfError:
        for parent in (folder, *folder.parents):
            if os.path.isfile(parent / inside):
                return f"file://{escape(str(parent))}/{inside}"
    return name


class Readiness:
    """Follows the nodes' output, to tell when a bag can be played without losing its start."""

    def __init__(self, config: Config) -> None:
        self._awaited = dict.fromkeys(executables(config), b"")  # with the end of its output

    def on_output(self, executable: str, text: bytes) -> bool:
        """True once, when the last node has become ready."""
        if (name := Path(executable).name) not in self._awaited:
            return False
        self._awaited[name] = text = self._awaited[name][-20:] + text
        # The estimator says what it waits for only after compiling, and the bag may hold that.
        if b"ready: " in text or (name == ESTIMATOR and b"waiting for " in text):
            del self._awaited[name]
        return not self._awaited

    def on_exit(self, executable: str) -> bool:
        """As `on_output`. The odometry continues without the other nodes."""
        return Path(executable).name != ESTIMATOR and self.on_output(executable, b"ready: ")
