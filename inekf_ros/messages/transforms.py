"""The TF message of each estimate, which is the same from the node and in a written bag."""

import math

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.kinematics.urdf import Model
from inekf_ros.messages.encoding import POSE, TransformsEncoder, pose_bytes
from inekf_ros.messages.footprint import footprint_conflict, footprint_in_base
from inekf_ros.messages.poses import compose, pose_of


class EstimateTransforms:
    """Encodes odom -> `root`, and base -> footprint and map -> odom where they exist.

    `root` is the topmost link fixed to the base, because a frame has one parent. `conflict` says
    why a configured footprint is left out.
    """

    def __init__(self, config: Config, model: Model | None) -> None:
        frames, base = config.frames, config.robot.base_frame
        self.root, T_base_root = model.fixed_root(base) if model else (base, np.eye(4))
        self._root_in_base = None if (T_base_root == np.eye(4)).all() else pose_of(T_base_root)
        odom = frames.prefix + frames.odom
        pairs = [(odom, frames.prefix + self.root)]
        self.conflict = footprint_conflict(config, model)
        if frames.footprint and not self.conflict:
            pairs.append((frames.prefix + base, frames.prefix + frames.footprint))
        self._has_footprint = len(pairs) > 1
        self._encode = TransformsEncoder(*pairs)
        self._encode_with_map = TransformsEncoder(*pairs, (frames.map, odom))

    def __call__(self, time: bytes, row: bytes, odom_in_map: bytes) -> bytes:
        """``odom_in_map`` is a packed `POSE`, or empty while there is no map."""
        pose = pose_bytes(row)
        if self._root_in_base:
            pose = POSE.pack(*compose(POSE.unpack(pose), self._root_in_base))
        poses = (pose, POSE.pack(*footprint_in_base(row))) if self._has_footprint else (pose,)
        if odom_in_map:
            return self._encode_with_map(time, *poses, odom_in_map)
        return self._encode(time, *poses)


def sensed_odom_in_map(odom_in_map: np.ndarray | None, index: int) -> bytes:
    """One row of `Estimates.odom_in_map` as a packed `POSE`, or empty if it is unknown."""
    if odom_in_map is None or math.isnan(odom_in_map[index, 0]):
        return b""
    return odom_in_map[index].tobytes()
