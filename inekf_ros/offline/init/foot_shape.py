"""Find the feet's shape from the URDF's collision geometry, the ankles and the stance motion."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.markup import parse_xml
from inekf_ros.offline.init.draft import ConfigDraft, rounded
from inekf_ros.offline.init.stance_fit import StanceFit, StanceProblem

_Z = np.array([0.0, 0.0, 1.0])
_RADIUS_RANGE = 0.004, 0.1  # m; an estimate outside it is not a round foot
_MAX_CENTRE_OFFSET = 0.25  # fraction of the radius; a nearer link origin is meant as the centre
_MAX_SOLE_RATE = 0.3  # rad/s; a stance foot that rotates faster has no flat sole
_AXIS_COSINE = 0.99  # a direction this close to one of the link's axes is snapped to it


class CollisionShape(NamedTuple):
    """A collision shape: everything within ``radius`` of the convex hull of ``points``."""

    points: np.ndarray
    radius: float

    @property
    def centre(self) -> np.ndarray:
        return self.points.mean(axis=0)


def collision_shapes(urdf: str, model: Model, foot: str) -> list[CollisionShape]:
    """A foot's boxes, cylinders and spheres in its link, the furthest from its joint first."""
    body, T_foot_joint, shapes = {*model.rigid_body(foot)}, model.fixed_root(foot)[1], []
    for link in parse_xml(urdf).findall("link"):
        for collision in link.findall("collision") if link.get("name") in body else ():
            with suppress(ValueError, LookupError):  # a mesh, or a malformed shape
                T = T_foot_joint @ np.linalg.inv(model.fixed_root(link.attrib["name"])[1])
                shapes.append(_collision_shape(collision, T))
    return sorted(shapes, key=lambda part: -np.linalg.norm(part.centre - T_foot_joint[:3, 3]))


def infer_sphere(
    draft: ConfigDraft, shapes: list[CollisionShape]
) -> tuple[tuple[float, ...], float]:
    """The offset and radius of a foot without an ankle, from the URDF's collision sphere."""
    if shapes and len(shapes[0].points) == 1 and _may_be(draft, "sphere"):
        centre, reason = rounded(shapes[0].centre), "of the URDF's collision sphere"
        draft.put("robot.foot_radius", shapes[0].radius, "likely", reason)
        if np.linalg.norm(centre) > _MAX_CENTRE_OFFSET * shapes[0].radius:
            draft.put("robot.foot_offset", centre, "likely", f"the centre {reason}")
        elif any(centre):
            reason = f"the link's origin, rather than the centre {reason}, {list(centre)}"
            draft.put("robot.foot_offset", None, "likely", reason)
    return draft.get("robot.foot_offset"), draft.get("robot.foot_radius")


def infer_shape(
    draft: ConfigDraft, problem: StanceProblem, fit: StanceFit, shapes: list[CollisionShape]
) -> None:
    """Find the shape of a foot that has no collision sphere."""
    if draft.get("robot.foot_radius"):
        return
    leg, in_stance = problem.legs[0], fit.in_stance
    shape = ("point", "line", "flat")[len(leg.ankle)]
    if shape != "point" and np.median(fit.angular_speeds[in_stance]) < _MAX_SOLE_RATE:
        reason = f"the ankle has {('one joint', 'two joints')[shape == 'flat']}"
        shape = draft.put(
            "robot.foot_shape", shape, "likely", f"{reason}, and stance feet do not rotate"
        )
    else:
        shape = draft.given.get("robot.foot_shape", "point")
    if shape == "point" or shape == "sphere":
        _infer_radius(draft, problem, fit)
        return

    ups = problem.up(fit.hypothesis, leg.foot)
    up = _snapped_to_axis(
        np.median(ups[in_stance[..., 0]] if in_stance[..., 0].any() else ups[0], axis=0)
    )
    if shape == "line" and len(leg.ankle):
        line = _snapped_to_axis(np.cross(leg.ankle[-1], up))
        draft.put(
            "robot.foot_axis", rounded(line), "likely", "horizontal, and normal to the ankle's axis"
        )
    elif shape == "flat" and abs(up @ _Z) < 1:
        draft.put("robot.foot_axis", rounded(up), "likely", "vertical during stance")
    if shapes:
        lowest = np.vstack([part.points - part.radius * up for part in shapes])
        sole = lowest[lowest @ up < (lowest @ up).min() + 0.01].mean(axis=0)
        draft.put("robot.foot_offset", rounded(sole), "likely", "the middle of the URDF's sole")
    else:
        reason = (
            "the URDF has no sole geometry. Unless the foot link's origin is on the sole, give "
            "the sole's centre"
        )
        draft.put("robot.foot_offset", None, "unsure", reason)


def _infer_radius(draft: ConfigDraft, problem: StanceProblem, fit: StanceFit) -> None:
    if not _may_be(draft, "sphere"):
        return
    with_fitted_radius = problem.with_fitted_radius(fit)
    if _RADIUS_RANGE[0] < (radius := with_fitted_radius.hypothesis.radius) < _RADIUS_RANGE[
        1
    ] and with_fitted_radius.beats(fit):
        draft.put(
            "robot.foot_radius", round(radius, 3), "likely", "fitted from the stance feet's rolling"
        )
    else:
        reason = (
            "neither the URDF nor the motion shows a round foot. Give a radius, or keep point feet"
        )
        draft.put("robot.foot_radius", None, "unsure", reason)


def _may_be(draft: ConfigDraft, shape: str) -> bool:
    return draft.given.get("robot.foot_shape", shape) == shape


def _snapped_to_axis(direction: np.ndarray) -> np.ndarray:
    direction = direction / (np.linalg.norm(direction) + 1e-12)
    return direction.round() if np.abs(direction).max() > _AXIS_COSINE else direction


def _collision_shape(collision: ElementTree.Element, T_foot_link: np.ndarray) -> CollisionShape:
    def numbers(path: str, attribute: str, default: str = "") -> tuple[float, ...]:
        element = collision.find(path)
        text = default if element is None else element.get(attribute, default)
        values = tuple(map(float, text.split()))
        if not np.all(np.abs(values) < 10):
            raise ValueError(text)
        return values

    if size := numbers("geometry/box", "size"):
        points, radius = np.array(list(product((-0.5, 0.5), repeat=3))) * size, 0.0
    else:
        ends = [[-length / 2 * _Z, length / 2 * _Z] for length in numbers("geometry/*", "length")]
        points, radius = np.array(ends[0] if ends else [0 * _Z]), numbers("geometry/*", "radius")[0]
    T = T_foot_link @ transform(
        numbers("origin", "xyz", "0 0 0"), numbers("origin", "rpy", "0 0 0")
    )
    return CollisionShape(points @ T[:3, :3].T + T[:3, 3], abs(radius))
