"""The calibration parameters of a `Tree`: how to read them, set them and differentiate by them."""

from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.small import put
from inekf_ros.kinematics.forward import FOOT_OFFSET, LINK_LENGTHS, ROOT, Tree
from inekf_ros.kinematics.poses import Poses


class KinematicParameters(NamedTuple):
    joint_zeros: np.ndarray  # rad, by joint
    compliance: np.ndarray  # rad per N m, by joint
    link_length_errors: np.ndarray  # m, as `Tree.link_joints`
    foot_offset: np.ndarray  # m, in each foot's link
    imu_position: np.ndarray  # m, in its link
    imu_rotation: np.ndarray  # R_link_imu


def get_parameters(tree: Tree) -> KinematicParameters:
    R_link_imu = np.array(tree.frames[ROOT].R_imu).T
    return KinematicParameters(
        tree.zeros.copy(),
        tree.compliance.copy(),
        tree.translations[LINK_LENGTHS:].copy(),
        tree.translations[FOOT_OFFSET:LINK_LENGTHS].copy(),
        -R_link_imu @ tree.frames[ROOT].t_imu,
        R_link_imu,
    )


def set_parameters(tree: Tree, parameters: KinematicParameters) -> None:
    """Change the tree in place, so that compiled code which holds it sees the new values."""
    tree.zeros[:] = parameters.joint_zeros
    tree.compliance[:] = parameters.compliance
    tree.translations[FOOT_OFFSET:LINK_LENGTHS] = parameters.foot_offset
    tree.translations[LINK_LENGTHS:] = parameters.link_length_errors
    for frame in tree.frames:
        put(frame.t_parent, frame.t_urdf)
    for term in tree.translation_terms:
        t_parent = tree.frames[term.frame].t_parent
        put(t_parent, t_parent + term.axis * tree.translations[term.parameter])
    R_imu_link = parameters.imu_rotation.T
    put(tree.frames[ROOT].R_imu, R_imu_link)
    put(tree.frames[ROOT].t_imu, -R_imu_link @ parameters.imu_position)


def parameter_jacobians(tree: Tree, poses: Poses, efforts: np.ndarray) -> dict[str, np.ndarray]:
    """For each field of `KinematicParameters`, an array [instant, tip, 6, its entries].

    The six rows are the tip's translation and then its rotation, both in the IMU's axes.
    ``efforts`` is [instant, joint]. The IMU's rotation is perturbed as R_link_imu exp(δ).
    """
    by_joint = np.concatenate([poses.J_linear, poses.J_angular], axis=-2)
    by_translation = np.concatenate([poses.J_translations, 0.0 * poses.J_translations], axis=-2)
    by_position, by_rotation = np.zeros((2, *poses.p.shape[:-1], 6, 3))
    by_position[..., :3, :] = -tree.frames[ROOT].R_imu
    by_rotation[..., :3, :] = np.cross(np.eye(3), poses.p[..., None, :])  # the matrix p×
    by_rotation[..., 3:, :] = -np.eye(3)
    return {
        "joint_zeros": -by_joint,
        "compliance": -by_joint * efforts[:, None, None, :],
        "link_length_errors": by_translation[..., LINK_LENGTHS:],
        "foot_offset": by_translation[..., FOOT_OFFSET:LINK_LENGTHS],
        "imu_position": by_position,
        "imu_rotation": by_rotation,
    }
