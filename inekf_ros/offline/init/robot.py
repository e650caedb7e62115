"""What the URDF and TF say before any fit: the legs, the IMU's possible links, joint orders."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config, ImuConfig
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import with_extrinsics
from inekf_ros.offline.init import urdf_legs
from inekf_ros.offline.init.draft import ConfigDraft
from inekf_ros.offline.init.urdf_legs import LegModel

_MAX_IMU_LINKS = 4  # IMU links of the URDF to try; each costs a search


class Mount(NamedTuple):
    """A frame that may carry the IMU."""

    link: str
    T_link_frame: np.ndarray = np.eye(4)
    is_position_unknown: bool = False  # True if the IMU's position on that link is unknown


@dataclass(frozen=True)
class RobotModel:
    model: Model
    base: str
    legs: Sequence[LegModel]
    static_frames: dict[str, Mount]  # IMU frames that are in /tf_static but not in the URDF

    @property
    def leg_joints(self) -> set[str]:
        paths = (urdf_legs.joints_between(self.model, self.base, leg.foot) for leg in self.legs)
        return {name for path in paths for name in path}

    def mount(self, frame: str) -> Mount:
        return self.static_frames.get(frame) or Mount(unprefixed(frame, self.model.links))

    def mounts(self, draft: ConfigDraft, header: str) -> list[Mount]:
        """The possible mounts of an IMU whose frame_id is ``header``, the most likely first."""
        if draft.is_given("imu.frame", "imu.xyz"):
            return [self.mount(draft.get("imu.frame") or self.base)]
        model, base, named = self.model, self.base, self.mount(header)
        body = model.rigid_body(base)
        links = sorted(urdf_legs.imu_links(model), key=lambda link: link not in body)[
            :_MAX_IMU_LINKS
        ]
        mounts = [*map(Mount, links), Mount(base, is_position_unknown=not links)]
        if not links and (trunk := urdf_legs.find_trunk(model, base, self.legs)) not in body:
            mounts.append(Mount(trunk, is_position_unknown=True))
        # Drivers often use the base as a default frame_id, so that name is no evidence.
        if header in self.static_frames or (named.link in model.links and named.link != base):
            others = [
                mount
                for mount in mounts
                if mount.link != named.link and not mount.is_position_unknown
            ]
            mounts = [named, *others]
        mounts = [mount for mount in mounts if urdf_legs.is_reachable(model, base, mount.link)]
        if draft.is_given("imu.rpy"):  # a given rotation is relative to the base's axes
            rotations = [model.rest_pose(base, link)[:3, :3] @ T[:3, :3] for link, T, _ in mounts]
            mounts = [m for m, R in zip(mounts, rotations, strict=True) if np.trace(R) > 3 - 1e-6]
        return mounts or [Mount(base, is_position_unknown=True)]


def static_frames(draft: ConfigDraft, bag: Bag, urdf: str, frames: set[str]) -> dict[str, Mount]:
    """The link and extrinsics that /tf_static gives each of these frames."""
    mounts = {}
    for frame in frames:
        try:
            imu = with_extrinsics(bag, Config(imu=ImuConfig(frame=frame)), urdf).imu
        except InekfError:
            if draft.is_given("imu.frame"):
                raise
        else:
            mounts[frame] = Mount(str(imu.frame), transform(imu.xyz, imu.rpy))
    return mounts
