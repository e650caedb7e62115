"""The URDF text that a config stands for."""

from xml.etree import ElementTree

from inekf_ros.config.schema import RobotConfig
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.markup import parse_xml


def robot_urdf(robot: RobotConfig, urdf: str | None = None) -> str | None:
    """``urdf``, or else the config's file, with those of `robot.extra_links` that it lacks."""
    if urdf is None and (path := robot.urdf or robot.fallback_urdf):
        urdf = read_urdf(path)
    if urdf is None or not robot.extra_links:
        return urdf
    model, extra, added = parse_urdf(urdf), read_urdf(robot.extra_links), ""
    links, joints = {*model.links}, parse_urdf(extra).joints
    for element in parse_xml(extra).findall("joint"):
        joint = joints[element.get("name", "")]
        if joint.parent in links and joint.child not in links:
            links.add(joint.child)
            if joint.name in model.joints:
                element.set("name", f"{joint.name}_to_{joint.child}")
            for part in (ElementTree.Element("link", name=joint.child), element):
                added += ElementTree.tostring(part, encoding="unicode")
    before, end, after = urdf.rpartition("</robot")
    return before + added + end + after if end else urdf
