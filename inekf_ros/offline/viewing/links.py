"""The transforms between a robot's links, which robot_state_publisher would add to the node's."""

import math
from collections.abc import Mapping
from itertools import takewhile

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.messages.encoding import POSE, TransformsEncoder
from inekf_ros.messages.poses import Pose, compose, pose_of

_UNMEASURED = "floating", "planar"  # joint types that no reading describes


class LinkTransforms:
    """``root`` is odom's child, so the joints above it are reversed: a frame has one parent."""

    def __init__(self, config: Config, model: Model, root: str) -> None:
        model = model.flipped(config.joints.flipped)
        frames, self._zeros = config.frames, config.joints.zeros
        above = takewhile(lambda joint: joint.type not in _UNMEASURED, model.joints_above(root))
        self._reversed = set(above)
        pairs = {
            joint: (joint.child, joint.parent)
            if joint in self._reversed
            else (joint.parent, joint.child)
            for joint in model.joints.values()
            if joint.type not in _UNMEASURED
        }
        joints = [
            joint for joint, (_, child) in pairs.items() if child not in (frames.odom, frames.map)
        ]
        self._origins = {joint: pose_of(joint.T_parent_joint) for joint in joints}
        self.fixed = [joint for joint in joints if joint.type == "fixed"]
        self.moving = [joint for joint in joints if joint.type != "fixed"]
        named = {joint: (frames.prefix + a, frames.prefix + b) for joint, (a, b) in pairs.items()}
        self._encode_fixed = TransformsEncoder(*map(named.__getitem__, self.fixed))
        self._encode_moving = TransformsEncoder(*map(named.__getitem__, self.moving))

    def encode_fixed(self, time: bytes) -> bytes:
        return self._encode_fixed(time, *(self._pose(joint, 0.0) for joint in self.fixed))

    def encode_moving(self, time: bytes, readings: Mapping[str, float]) -> bytes:
        """A joint with no reading is at zero, so that viewers can still place its link."""
        poses = []
        for joint in self.moving:
            zero = self._zeros.get(joint.source, 0.0)
            reading = readings.get(joint.source, zero) - zero
            poses.append(self._pose(joint, joint.multiplier * reading + joint.offset))
        return self._encode_moving(time, *poses)

    def _pose(self, joint: Joint, position: float) -> bytes:
        if joint.type == "prismatic":
            motion = (*(position * joint.axis).tolist(), 0.0, 0.0, 0.0, 1.0)
        else:
            vector_part = (math.sin(position / 2) * joint.axis).tolist()
            motion = (0.0, 0.0, 0.0, *vector_part, math.cos(position / 2))
        pose = compose(self._origins[joint], motion)
        return POSE.pack(*(_inverse(pose) if joint in self._reversed else pose))


def _inverse(pose: Pose) -> Pose:
    *negated, w = np.negative(pose).tolist()
    return compose((0.0, 0.0, 0.0, *negated[3:], -w), (*negated[:3], 0.0, 0.0, 0.0, 1.0))
