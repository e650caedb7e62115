"""The feet's shape: from the URDF's collision shapes, its ankles, and how planted feet turn."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from inekf_ros.kinematics.urdf import Model, transform
from inekf_ros.offline.init.agreement import Agreement, Fit
from inekf_ros.offline.init.anatomy import rigid_body
from inekf_ros.offline.init.sheet import Sheet, rounded
from inekf_ros.sim.curves import Z

_RADII = 0.004, 0.1  # m, that rolling may show
_OFF_CENTRE = 0.25  # of the radius; nearer than this, the link's origin is meant as the centre
_STEADY = 0.3  # rad/s, below which a planted sole keeps its attitude
_SQUARE = 0.99  # the cosine within which a direction is taken for one of the link's axes


class Solid(NamedTuple):
    """All that lies within ``radius`` of the hull of some points in the foot link."""

    points: np.ndarray
    radius: float

    @property
    def centre(self) -> np.ndarray:
        return self.points.mean(axis=0)


def solids_of(urdf: str, model: Model, foot: str) -> list[Solid]:
    """The boxes, cylinders and spheres that move with a foot, the furthest from its joint first."""
    body, T_foot_joint, solids = rigid_body(model, foot), model.fixed_root(foot)[1], []
    for link in ElementTree.fromstring(urdf.lstrip("\ufeff \t\r\n")).findall("link"):
        for collision in link.findall("collision") if link.get("name") in body else ():
            with suppress(ValueError, LookupError):  # a mesh, or a shape that is not well formed
                T = T_foot_joint @ np.linalg.inv(model.fixed_root(link.attrib["name"])[1])
                solids.append(_solid(collision, T))
    return sorted(solids, key=lambda solid: -np.linalg.norm(solid.centre - T_foot_joint[:3, 3]))


def guess_ball(sheet: Sheet, solids: list[Solid]) -> tuple[tuple[float, ...], float]:
    """The offset and radius of a foot that has no ankle, as far as the URDF shows them."""
    if solids and len(solids[0].points) == 1 and _may_be(sheet, "sphere"):
        centre, reason = rounded(solids[0].centre), "of the URDF's collision sphere"
        sheet.put("robot.foot_radius", solids[0].radius, "sure", reason)
        if np.linalg.norm(centre) > _OFF_CENTRE * solids[0].radius:
            sheet.put("robot.foot_offset", centre, "sure", f"the centre {reason}")
        elif any(centre):
            reason = f"the link's origin, rather than the centre {reason}, {list(centre)}"
            sheet.put("robot.foot_offset", None, "likely", reason)
    return sheet.get("robot.foot_offset"), sheet.get("robot.foot_radius")


def guess_shape(sheet: Sheet, agreement: Agreement, fit: Fit, solids: list[Solid]) -> None:
    """What `guess_ball` has left open."""
    if sheet.get("robot.foot_radius"):
        return
    leg, planted = agreement.legs[0], fit.planted
    shape = ("point", "line", "flat")[len(leg.ankle)]
    if shape != "point" and np.median(fit.spins[planted]) < _STEADY:
        reason = f"the ankle has {('one joint', 'two joints')[shape == 'flat']}"
        shape = sheet.put(
            "robot.foot_shape", shape, "likely", f"{reason}, and planted feet lie still"
        )
    else:
        shape = sheet.given.get("robot.foot_shape", "point")
    if shape == "point" or shape == "sphere":
        _guess_radius(sheet, agreement, fit)
        return

    ups = agreement.up(fit.setup, leg.foot)
    up = _squared(np.median(ups[planted[..., 0]] if planted[..., 0].any() else ups[0], axis=0))
    if shape == "line" and len(leg.ankle):
        line = _squared(np.cross(leg.ankle[-1], up))
        sheet.put("robot.foot_axis", rounded(line), "likely", "level, and across the ankle's axis")
    elif shape == "flat" and abs(up @ Z) < 1:
        sheet.put("robot.foot_axis", rounded(up), "likely", "upright while the foot is planted")
    if solids:
        lowest = np.vstack([solid.points - solid.radius * up for solid in solids])
        sole = lowest[lowest @ up < (lowest @ up).min() + 0.01].mean(axis=0)
        sheet.put("robot.foot_offset", rounded(sole), "sure", "the middle of the URDF's sole")
    else:
        reason = "the URDF shows no sole. If the foot link's origin is not on it, give its middle"
        sheet.put("robot.foot_offset", None, "unsure", reason)


def _guess_radius(sheet: Sheet, agreement: Agreement, fit: Fit) -> None:
    if not _may_be(sheet, "sphere"):
        return
    rolled = agreement.rolled(fit)
    if _RADII[0] < (radius := rolled.setup.radius) < _RADII[1] and rolled.beats(fit):
        sheet.put("robot.foot_radius", round(radius, 3), "likely", "by how planted feet roll")
    else:
        reason = "neither URDF nor motion shows a round foot. Give a radius, or keep it a point"
        sheet.put("robot.foot_radius", None, "unsure", reason)


def _may_be(sheet: Sheet, shape: str) -> bool:
    return sheet.given.get("robot.foot_shape", shape) == shape


def _squared(direction: np.ndarray) -> np.ndarray:
    direction = direction / (np.linalg.norm(direction) + 1e-12)
    return direction.round() if np.abs(direction).max() > _SQUARE else direction


def _solid(collision: ElementTree.Element, T_foot_link: np.ndarray) -> Solid:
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
        ends = [[-length / 2 * Z, length / 2 * Z] for length in numbers("geometry/*", "length")]
        points, radius = np.array(ends[0] if ends else [0 * Z]), numbers("geometry/*", "radius")[0]
    T = T_foot_link @ transform(
        numbers("origin", "xyz", "0 0 0"), numbers("origin", "rpy", "0 0 0")
    )
    return Solid(points @ T[:3, :3].T + T[:3, 3], abs(radius))
