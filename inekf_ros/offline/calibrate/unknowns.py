"""What is calibrated: one vector of corrections to the config, and its prior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from inekf_ros.config.schema import Config, UncertaintyConfig
from inekf_ros.kinematics.build import build_kinematics, foot_axis, foot_shape
from inekf_ros.kinematics.parameters import (
    KinematicParameters,
    get_parameters,
    parameter_jacobians,
    set_parameters,
)
from inekf_ros.kinematics.poses import tree_poses
from inekf_ros.kinematics.urdf import Model
from inekf_ros.lie import so3
from inekf_ros.offline.calibrate.geometry import exp, left_jacobian
from inekf_ros.offline.calibrate.segment import WalkSegment

AXES = ("x", "y", "z")
_SHORTEST_LINK = 0.03  # m; a shorter distance between two joints is a detail of one housing
_SAME_DRIVES = 0.95  # prior correlation of the compliances: a robot's drives are much alike
_SAME_CHIP = 0.5  # prior correlation of the accelerometer's three scales


class UnknownKind(NamedTuple):
    """One kind of unknown. Its name is a key of the config's `uncertainty`."""

    labels: tuple[str, ...]
    sigma: float | np.ndarray  # of the prior
    correlation: float = 0.0

    @property
    def covariance(self) -> np.ndarray:
        sigma = np.broadcast_to(self.sigma, len(self.labels))
        return self.correlation * np.outer(sigma, sigma) + np.diag(
            (1 - self.correlation) * sigma**2
        )


class LinkPoses(NamedTuple):
    """In the IMU's frame, by instant and link."""

    R: np.ndarray
    p: np.ndarray
    jacobian: np.ndarray  # [instant, link, translation then rotation, unknown]


class Unknowns:
    """The layout of the vector ``x``, and the kinematic model as a function of it."""

    def __init__(self, config: Config, model: Model, segments: Sequence[WalkSegment]) -> None:
        self.config, self.legs = config, build_kinematics(config, model)
        self.configured = get_parameters(self.legs.tree)
        robot, joints = config.robot, self.legs.joint_names
        self.shape = foot_shape(robot, model)
        self.rolls = self.shape in ("sphere", "wheel")
        self.sole_normal = np.zeros(3)  # in the foot's link, once `orient_soles` has found it
        in_legs = {j for foot in robot.feet for j in model.path(robot.base_frame, foot)[1]}
        long = {joint.name for joint in in_legs if joint.distance >= _SHORTEST_LINK}
        self._links = [k for k, name in enumerate(self.legs.link_names) if name in long]
        loaded = np.any([segment.efforts.values.any(axis=0) for segment in segments], axis=0)
        self._loaded = np.flatnonzero(loaded)
        slides = np.array([model.joints[name].type == "prismatic" for name in joints])
        prior = prior_of(config.uncertainty)
        self.kinds = {
            "time_offset": UnknownKind(("",), prior.time_offset),
            "imu_rotation": UnknownKind(AXES, prior.imu_rotation),
            "imu_position": UnknownKind(AXES, prior.imu_position),
            "joint_zero": UnknownKind(
                tuple(joints), np.where(slides, prior.link_length, prior.joint_zero)
            ),
            "link_length": UnknownKind(
                tuple(self.legs.link_names[k] for k in self._links), prior.link_length
            ),
            "compliance": UnknownKind(
                tuple(joints[j] for j in self._loaded), prior.compliance, _SAME_DRIVES
            ),
            "foot_size": UnknownKind(("",), prior.foot_size),
            "accelerometer_scale": UnknownKind(AXES, prior.accelerometer_scale, _SAME_CHIP),
            "gyroscope_scale": UnknownKind(
                AXES, 0.0
            ),  # only truth shows it, and then sets its mean
        }
        ends = np.cumsum([len(kind.labels) for kind in self.kinds.values()]).tolist()
        self._places = dict(zip(self.kinds, map(slice, [0, *ends], ends), strict=False))
        self.size = ends[-1]
        self.mean = np.zeros(self.size)
        self.covariance = block_diag(*(kind.covariance for kind in self.kinds.values()))
        self.sigma = np.sqrt(self.covariance.diagonal())

    def __getitem__(self, kind: str) -> slice:
        return self._places[kind]

    def radius(self, x: np.ndarray) -> float:
        """With which a foot rolls."""
        return self.config.robot.foot_radius + x[self["foot_size"]].item() if self.rolls else 0.0

    def orient_soles(self, up_in_foot: np.ndarray) -> None:
        """A foot that is not round is calibrated along what is vertical while it stands."""
        if not self.rolls:
            axis = foot_axis(self.config.robot, self.legs.model)
            normal = axis if self.shape == "flat" else so3.levelling(axis).T @ up_in_foot
            self.sole_normal = normal / np.linalg.norm(normal)

    def kinematic_parameters(self, x: np.ndarray) -> KinematicParameters:
        old = self.configured
        lengths, compliance = old.link_length_errors.copy(), old.compliance.copy()
        lengths[self._links] += x[self["link_length"]]
        compliance[self._loaded] += x[self["compliance"]]
        return old._replace(
            joint_zeros=old.joint_zeros + x[self["joint_zero"]],
            compliance=compliance,
            link_length_errors=lengths,
            foot_offset=old.foot_offset + self.sole_normal * x[self["foot_size"]],
            imu_position=old.imu_position + x[self["imu_position"]],
            imu_rotation=old.imu_rotation @ exp(x[self["imu_rotation"]]),
        )

    def feet(self, segment: WalkSegment, x: np.ndarray) -> LinkPoses:
        return self._poses(segment, x, self.legs.foot_frames)

    def base(self, segment: WalkSegment, x: np.ndarray) -> LinkPoses:
        return self._poses(segment, x, [self.legs.base_frame])

    def _poses(self, segment: WalkSegment, x: np.ndarray, tips: list[int]) -> LinkPoses:
        tree, delay = self.legs.tree, x[self["time_offset"]].item()
        set_parameters(tree, self.kinematic_parameters(x))
        efforts = segment.efforts.at(delay)
        poses = tree_poses(tree, tips, segment.joints.at(delay), efforts)
        by = parameter_jacobians(tree, poses, efforts)
        rates = segment.joints.rate(delay) - tree.compliance * segment.efforts.rate(delay)
        J = np.zeros((*poses.p.shape[:2], 6, self.size))
        J[..., self["time_offset"]] = by["joint_zeros"] @ rates[:, None, :, None]
        J[..., self["imu_rotation"]] = by["imu_rotation"] @ left_jacobian(-x[self["imu_rotation"]])
        J[..., self["imu_position"]] = by["imu_position"]
        J[..., self["joint_zero"]] = by["joint_zeros"]
        J[..., self["link_length"]] = by["link_length_errors"][..., self._links]
        J[..., self["compliance"]] = by["compliance"][..., self._loaded]
        J[..., self["foot_size"]] = by["foot_offset"] @ self.sole_normal[:, None]
        return LinkPoses(poses.R, poses.p, J)


def prior_of(uncertainty: UncertaintyConfig) -> UncertaintyConfig:
    """No narrower than a usual robot's, but for a 0, which holds its kind fixed.

    A narrower one may come from a calibration on the same bag, which would then count twice.
    """
    usual = vars(UncertaintyConfig())
    return replace(uncertainty, **{k: v and max(v, usual[k]) for k, v in vars(uncertainty).items()})
