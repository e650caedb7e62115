"""Poses and Jacobians for many instants at once, from the kernels that the filter uses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.jit import compiled
from inekf_ros.kernels.small import get, put
from inekf_ros.kinematics import forward
from inekf_ros.kinematics.builder import TreeBuilder
from inekf_ros.kinematics.forward import Tree
from inekf_ros.kinematics.urdf import Model


class Poses(NamedTuple):
    """Of frames in the IMU's frame. The leading axes are the instant and the tip."""

    R: np.ndarray
    p: np.ndarray
    J_linear: np.ndarray  # [..., 3, joint]
    J_angular: np.ndarray  # [..., 3, joint]
    J_translations: np.ndarray  # [..., 3, each of `Tree.translations`]


def tree_poses(
    tree: Tree, tips: Sequence[int], q: np.ndarray, efforts: np.ndarray | None = None
) -> Poses:
    """Of the frames ``tips``, for readings [instant, joint]. ``efforts`` bend compliant joints."""
    q = np.array(q if efforts is None else q - tree.compliance * efforts, float, order="C")
    shape = len(q), len(tips)
    R, p = np.empty((*shape, 3, 3)), np.empty((*shape, 3))
    linear, angular = np.empty((2, *shape, len(tree.zeros), 3))
    translations = np.empty((*shape, len(tree.translations), 3))
    _evaluate(tree, np.array(tips, np.int64), q, R, p, linear, angular, translations)
    return Poses(R, p, *(J.swapaxes(-1, -2) for J in (linear, angular, translations)))


def chain_poses(
    model: Model, start: str, end: str, T_end_tip: np.ndarray, names: Sequence[str], q: np.ndarray
) -> Poses:
    """Of one frame of the link ``end`` in the link ``start``, so with no axis for the tip.

    The columns of ``q`` and of the Jacobians are the joints ``names``. Link lengths are no
    parameters here.
    """
    builder = TreeBuilder(model, start, np.eye(4), with_lengths=False)
    tip = builder.add_tip(end, T_end_tip)
    column_of = {name: i for i, name in enumerate(names)}
    columns = [column_of[name] for name in builder.joint_names]
    poses = Poses(*(part[:, 0] for part in tree_poses(builder.build(), [tip], q[:, columns])))
    linear, angular = np.zeros((2, len(q), 3, len(names)))
    linear[..., columns], angular[..., columns] = poses.J_linear, poses.J_angular
    return poses._replace(J_linear=linear, J_angular=angular)


@compiled
def _evaluate(
    tree: Tree,
    tips: np.ndarray,
    q: np.ndarray,
    R: np.ndarray,
    p: np.ndarray,
    linear: np.ndarray,
    angular: np.ndarray,
    translations: np.ndarray,
) -> None:
    for i in range(len(q)):
        forward.place(tree, q[i])
        for k in range(len(tips)):
            put(R[i, k], get(tree.frames[tips[k]].R_imu))
            put(p[i, k], get(tree.frames[tips[k]].t_imu))
            of_position, of_rotation = forward.differentiate(tree, tips[k])
            for j in range(len(of_position)):
                put(linear[i, k, j], get(of_position[j]))
                put(angular[i, k, j], get(of_rotation[j]))
            forward.differentiate_translations(tree, tips[k], translations[i, k])
