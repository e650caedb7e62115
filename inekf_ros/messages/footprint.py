"""The footprint frame of REP 120: a child of the base that is level, and lies on the ground."""

import math
import struct

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding
from inekf_ros.estimator.estimate import FOOTPRINT, QUATERNION
from inekf_ros.kinematics.urdf import Model
from inekf_ros.messages.poses import Pose, compose

_QUATERNION_AND_OFFSET = struct.Struct(f"<{8 * QUATERNION}x4d{8 * (FOOTPRINT - QUATERNION - 4)}x3d")


def footprint_in_base(row: bytes) -> Pose:
    """Its pose, from the bytes of one row of estimates."""
    x, y, z, w, *offset = _QUATERNION_AND_OFFSET.unpack_from(row)
    half_yaw = 0.5 * math.atan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    level = (*offset, 0.0, 0.0, math.sin(half_yaw), math.cos(half_yaw))
    return compose((0.0, 0.0, 0.0, -x, -y, -z, w), level)


def footprint_conflict(config: Config, model: Model | None) -> Finding | None:
    """Why the frame cannot be published, if the URDF has already put it in the TF tree.

    robot_state_publisher publishes every joint that is not floating or planar.
    """
    name = config.frames.footprint
    for joint in model.joints.values() if model else ():
        if name in (joint.parent, joint.child) and joint.type not in ("floating", "planar"):
            return Finding(
                "footprint-frame",
                f"The URDF's joint '{joint.name}' already attaches '{name}' to the robot, and a "
                "frame can have only one parent. So it stays as the URDF has it, and tilts with "
                "the robot. Remove that link from the URDF, or give frames.footprint another name.",
            )
    return None
