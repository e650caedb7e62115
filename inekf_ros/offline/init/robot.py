"""What is known of a robot before it moves: its legs, where an IMU may sit, its joints' order."""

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
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import with_extrinsics
from inekf_ros.offline.init import anatomy
from inekf_ros.offline.init.anatomy import LegModel
from inekf_ros.offline.init.excerpts import Recording
from inekf_ros.offline.init.sheet import Sheet

_MOST_LINKS = 4


class Mount(NamedTuple):
    """A frame that may carry the IMU."""

    link: str
    T_link_frame: np.ndarray = np.eye(4)
    is_a_guess: bool = False  # the IMU is somewhere on that link


@dataclass(frozen=True)
class RobotModel:
    model: Model
    base: str
    legs: Sequence[LegModel]
    static_frames: dict[str, Mount]  # those of IMUs that only /tf_static ties to a link

    @property
    def leg_joints(self) -> set[str]:
        paths = (anatomy.joints_between(self.model, self.base, leg.foot) for leg in self.legs)
        return {name for path in paths for name in path}

    def mount(self, frame: str) -> Mount:
        return self.static_frames.get(frame) or Mount(unprefixed(frame, self.model.links))

    def mounts(self, sheet: Sheet, header: str) -> list[Mount]:
        """For an IMU whose messages name the frame ``header``, the likeliest first."""
        if sheet.gives("imu.frame", "imu.xyz"):
            return [self.mount(sheet.get("imu.frame") or self.base)]
        model, base, named = self.model, self.base, self.mount(header)
        body = anatomy.rigid_body(model, base)
        links = sorted(anatomy.imu_links(model), key=lambda link: link not in body)[:_MOST_LINKS]
        mounts = [*map(Mount, links), Mount(base, is_a_guess=not links)]
        if not links and (trunk := anatomy.find_trunk(model, base, self.legs)) not in body:
            mounts.append(Mount(trunk, is_a_guess=True))
        # Drivers name the base for want of a better frame.
        if header in self.static_frames or (named.link in model.links and named.link != base):
            others = [
                mount for mount in mounts if mount.link != named.link and not mount.is_a_guess
            ]
            mounts = [named, *others]
        if sheet.gives("imu.rpy"):  # which is meant against the base's axes
            turns = [anatomy.rest_pose(model, base, link).R[0] @ T[:3, :3] for link, T, _ in mounts]
            mounts = [m for m, R in zip(mounts, turns, strict=True) if np.trace(R) > 3 - 1e-6]
        return mounts or [Mount(base, is_a_guess=True)]

    def layouts(self, sheet: Sheet, recording: Recording, topic: str) -> list[tuple[str, ...]]:
        """The names that a topic's values may have, as far as they cover the legs."""
        candidate, every = recording.candidates[topic], anatomy.moving_joints(self.model)
        labels = recording.labels(topic, candidate.joints[0])
        if isinstance(labels[0], str):
            layouts = [tuple(unprefixed(str(label), every) for label in labels)]
        elif given := sheet.get("joints.names"):
            layouts = [given[: len(labels)]]
        else:
            vendors = [facts_of(candidate.schema).joint_names]
            vendors += [load_config(preset).joints.names for preset in presets()]
            by_leg = [leg.joints for leg in self.legs]
            legs = tuple(name for joints in by_leg for name in joints)
            by_kind = tuple(name for joints in zip_longest(*by_leg) for name in joints if name)
            usual = [every, legs, by_kind, tuple(sorted(every)), tuple(sorted(legs))]
            layouts = [*vendors, *sorted(usual, key=lambda layout: len(layout) != len(labels))]
            layouts = [layout[: len(labels)] for layout in dict.fromkeys(layouts)]
        return [layout for layout in layouts if self.leg_joints <= {*layout}]


def static_frames(sheet: Sheet, bag: Bag, urdf: str, frames: set[str]) -> dict[str, Mount]:
    """Where /tf_static puts these frames."""
    mounts = {}
    for frame in frames:
        try:
            imu = with_extrinsics(bag, Config(imu=ImuConfig(frame=frame)), urdf).imu
        except InekfError:
            if sheet.gives("imu.frame"):
                raise
        else:
            mounts[frame] = Mount(str(imu.frame), transform(imu.xyz, imu.rpy))
    return mounts
