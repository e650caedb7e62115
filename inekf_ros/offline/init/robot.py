"""What the URDF and TF say before any fit: the legs, the IMU's possible links, joint orders."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from inekf_ros.config.loading import load_config, presets
from inekf_ros.config.schema import Config, ImuConfig
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.messages.sensors import unprefixed
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import with_extrinsics
from inekf_ros.offline.init import urdf_legs
from inekf_ros.offline.init.draft import ConfigDraft
from inekf_ros.offline.init.excerpts import BagExcerpts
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
        body = urdf_legs.rigid_body(model, base)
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
        if draft.is_given("imu.rpy"):  # a given rotation is relative to the base's axes
            rotations = [
                urdf_legs.rest_pose(model, base, link).R[0] @ T[:3, :3] for link, T, _ in mounts
            ]
            mounts = [m for m, R in zip(mounts, rotations, strict=True) if np.trace(R) > 3 - 1e-6]
        return mounts or [Mount(base, is_position_unknown=True)]

    def layouts(
        self, draft: ConfigDraft, recording: BagExcerpts, topic: str
    ) -> list[tuple[str, ...]]:
        """The candidate lists of joint names for a topic's values, each covering all leg joints."""
        candidate, every = recording.candidates[topic], urdf_legs.moving_joints(self.model)
        labels = recording.labels(topic, candidate.joints[0])
        if isinstance(labels[0], str):
            layouts = [tuple(unprefixed(str(label), every) for label in labels)]
        elif given := draft.get("joints.names"):
            layouts = [given[: len(labels)]]
        else:
            vendors = [conventions_of(candidate.schema).joint_names]
            vendors += [load_config(preset).joints.names for preset in presets()]
            by_leg = [leg.joints for leg in self.legs]
            legs = tuple(name for joints in by_leg for name in joints)
            by_kind = tuple(name for joints in zip_longest(*by_leg) for name in joints if name)
            usual = [every, legs, by_kind, tuple(sorted(every)), tuple(sorted(legs))]
            layouts = [*vendors, *sorted(usual, key=lambda layout: len(layout) != len(labels))]
            distinct: dict[frozenset, tuple[str, ...]] = {}  # by where this robot's joints are
            for layout in (layout[: len(labels)] for layout in layouts):
                places = frozenset((i, name) for i, name in enumerate(layout) if name in every)
                distinct.setdefault(places, layout)
            layouts = list(distinct.values())
        return [layout for layout in layouts if self.leg_joints <= {*layout}]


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
