"""Poses and Jacobians of links in the IMU's frame, for any tree of joints.

The tree's root is the link that carries the IMU, so a waist between it and the legs is just more
joints. Fixed joints are merged into the next frame, and each moving joint's frame is rotated so
that it moves along or about z. `builder.py` makes a tree, and `parameters.py` calibrates it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec, cross, get, put, vec
from inekf_ros.lie import so3

FIXED, TURNS, SLIDES = range(3)
ROOT = 0  # the frame of the IMU's link; its pose is the inverse of the IMU's extrinsics
LINEAR, ANGULAR = range(2)
FOOT_OFFSET, LINK_LENGTHS = 0, 3  # where each begins in `Tree.translations`


class TreeFrame(Record):
    parent: int
    motion: int
    joint: int  # the measured joint that drives it
    multiplier: float
    offset: float
    R_parent: Mat
    t_parent: Vec
    R_imu: Mat
    t_imu: Vec
    t_urdf: Vec  # `t_parent` where all of `Tree.translations` are zero


class TranslationTerm(Record):
    """A frame's `t_parent` includes ``axis * tree.translations[parameter]``."""

    frame: int
    parameter: int
    axis: Vec


class Tree(NamedTuple):
    frames: Sequence[TreeFrame]  # each after its parent
    jacobian: np.ndarray  # [LINEAR or ANGULAR, joint] of the frame last given to `differentiate`
    # By joint. The true position is the reading - zero - compliance × effort.
    zeros: np.ndarray  # rad
    compliance: np.ndarray  # rad per N m; the caller of `place` applies it
    # The foot offset, then the length error of each link (m). Set by `parameters.set_parameters`.
    translations: np.ndarray
    translation_terms: Sequence[TranslationTerm]
    link_joints: np.ndarray  # for each link, the index in the URDF of the joint at its far end


@kernel
def place(tree: Tree, q: np.ndarray) -> None:
    """Forward kinematics of every frame, for joint readings that still include their zeros."""
    for index in range(ROOT + 1, len(tree.frames)):
        frame = tree.frames[index]
        parent = tree.frames[frame.parent]
        R_above = get(parent.R_imu)
        R = R_above @ get(frame.R_parent)
        t = R_above @ get(frame.t_parent) + get(parent.t_imu)
        if frame.motion != FIXED:
            position = frame.multiplier * (q[frame.joint] - tree.zeros[frame.joint]) + frame.offset
            if frame.motion == TURNS:
                R = so3.turned_about_z(R, position)
            else:
                t = t + R @ vec(0.0, 0.0, position)
        put(frame.R_imu, R)
        put(frame.t_imu, t)


@kernel
def differentiate(tree: Tree, tip: int) -> tuple[np.ndarray, np.ndarray]:
    """The transposed linear and angular Jacobians of a frame. Valid until the next call."""
    blocks.fill(tree.jacobian, 0.0)
    linear, angular = tree.jacobian[LINEAR], tree.jacobian[ANGULAR]
    t_tip = get(tree.frames[tip].t_imu)
    index = tree.frames[tip].parent
    while index != ROOT:
        frame = tree.frames[index]
        axis, j = frame.multiplier * get(frame.R_imu[:, 2]), frame.joint
        if frame.motion == TURNS:
            put(linear[j], get(linear[j]) + cross(axis, t_tip - get(frame.t_imu)))
            put(angular[j], get(angular[j]) + axis)
        else:
            put(linear[j], get(linear[j]) + axis)
        index = frame.parent
    return linear, angular


@kernel
def differentiate_translations(tree: Tree, tip: int, out: np.ndarray) -> None:
    """Write the derivative of a frame's position by each of `Tree.translations` into a row."""
    blocks.fill(out, 0.0)
    index = tip
    for k in range(len(tree.translation_terms) - 1, -1, -1):  # they are in the order of frames
        term = tree.translation_terms[k]
        while index > term.frame:
            index = tree.frames[index].parent
        if index == term.frame:
            R_above = get(tree.frames[tree.frames[index].parent].R_imu)
            put(out[term.parameter], get(out[term.parameter]) + R_above @ get(term.axis))


@kernel
def times(jacobian: np.ndarray, by_joint: np.ndarray) -> Vec:
    """J x, for a transposed Jacobian as `differentiate` gives it. An empty x counts as zero."""
    total = vec(0.0, 0.0, 0.0)
    for j in range(len(by_joint)):
        total = total + get(jacobian[j]) * by_joint[j]
    return total
