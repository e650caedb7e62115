"""Makes the legs from the config and the URDF."""

import math

import numpy as np

from inekf_ros.config.schema import Config, Mechanisms
from inekf_ros.core.layout import Layout
from inekf_ros.errors import InekfError, suggest
from inekf_ros.kinematics.build import axle, build_kinematics, foot_shape
from inekf_ros.kinematics.urdf import Joint, Model
from inekf_ros.legs import shapes
from inekf_ros.legs.constants import default_constants
from inekf_ros.legs.feet import (
    POINT,
    SHAPES,
    SOURCES,
    BodyMotion,
    Foot,
    FootParameters,
    Legs,
    LegStatistics,
    SystematicErrors,
)
from inekf_ros.sync.joints import new_readings

_OFFSET_TAILS = 2.0  # times its standard deviation, since now and then a clock is far off
# What is assumed until it has been measured, which takes a few readings.
_USUAL_STATISTICS = {
    "kinematic_noise": 3e-4,
    "horizontal_speed": 0.03,
    "vertical_speed": 0.03,
    "spin": 0.1,
}


def build_legs(
    config: Config, model: Model | None, mechanisms: Mechanisms, layout: Layout
) -> tuple[Legs, list[str]]:
    """The legs, whose blocks are added to ``layout``, and the names of their joints in order."""
    robot, contacts = config.robot, config.contacts
    kinematics = build_kinematics(config, model)
    model, tree, names, base, tips, base_joints, foot_joints = kinematics
    shape = foot_shape(robot, model)
    flags = contacts.source == "flag"
    shared = FootParameters.new(
        base_frame=base,
        foot_shape=SHAPES.index(shape) if mechanisms.foot_shape else POINT,
        radius=robot.foot_radius,
        source=SOURCES.index(contacts.source),
        thresholds_given=flags or contacts.make is not None,
        make=0.5 if flags else contacts.make or 0.0,
        break_=0.5 if flags else contacts.break_ or 0.0,
        encoder_variance=config.joints.position_noise**2,
        slip_noise=contacts.slip_noise_density**2,
        adapts_noise=mechanisms.vibration,
        detects_slip=mechanisms.slip,
        uses_load=mechanisms.load,
    )
    springs = _springs(config, model, names) if contacts.source == "spring" else [0] * len(tips)
    point_blocks = attitude_blocks = [layout.add(foot) for foot in robot.feet]
    if shapes.holds_attitude(shared):
        attitude_blocks = [layout.add(f"{foot}_attitude") for foot in robot.feet]
    feet = [
        {
            "frame": tip,
            "point_block": point_blocks[i],
            "attitude_block": attitude_blocks[i],
            "spring": spring,
            "lowest_signal": math.inf,
            "top_signal": -math.inf,
        }
        for i, (tip, spring) in enumerate(zip(tips, springs, strict=True))
    ]
    chains = [sorted(joints) for joints in foot_joints]
    joints_of_foot = np.full((len(tips), max(map(len, chains), default=0)), -1)
    for row, chain in zip(joints_of_foot, chains, strict=True):
        row[: len(chain)] = chain
    errors = _systematic_errors(config, mechanisms)
    with_efforts = contacts.source == "effort" or errors.compliance_sigma or tree.compliance.any()
    wheels = {joint.source for foot in robot.feet if (joint := axle(model, foot))}
    is_wheel = np.isin(names, list(wheels))
    legs = Legs(
        shared,
        default_constants(),
        BodyMotion.new(least_activity=not mechanisms.rest),
        LegStatistics.new(**_USUAL_STATISTICS),
        errors,
        Foot.table(feet),
        tree,
        np.array([0.0, 0.0, 1.0]),
        joints_of_foot,
        joints=new_readings(is_wheel, bool(base_joints), bool(with_efforts)),
        efforts=np.zeros(len(names) * bool(with_efforts)),
        q=np.zeros(len(names)),
        in_waist=np.isin(np.arange(len(names)), list(base_joints)),
        largest_q=np.where(is_wheel, np.inf, [_largest_position(model.joints[n]) for n in names]),
    )
    return legs, names


def _systematic_errors(config: Config, mechanisms: Mechanisms) -> SystematicErrors:
    uncertainty, has_feet = config.uncertainty, bool(config.robot.feet)
    calibrates, drifts = has_feet and mechanisms.calibration, has_feet and mechanisms.drift
    return SystematicErrors.new(
        time_offset_sigma=_OFFSET_TAILS * uncertainty.time_offset * calibrates,
        compliance_sigma=uncertainty.compliance * calibrates,
        has_scrub=has_feet and mechanisms.scrub,
        has_drift=drifts,
        # A foot's size mostly sets the height, and only its rolling changes the distance.
        length_sigma=math.hypot(uncertainty.link_length, 0.5 * uncertainty.foot_size),
        zero_sigma=uncertainty.joint_zero,
        tilt_sigma=uncertainty.imu_rotation * drifts,
    )


def _largest_position(joint: Joint) -> float:
    if joint.type == "prismatic":
        return math.inf
    return max(math.tau, abs(joint.lower), abs(joint.upper)) + 1.0


def _springs(config: Config, model: Model, joint_names: list[str]) -> list[int]:
    robot = config.robot
    springs = config.contacts.springs or [
        _first_passive_joint(model, robot.base_frame, foot) for foot in robot.feet
    ]
    for name in springs:
        if name not in joint_names:
            raise InekfError(
                f"contacts.springs: no leg has a joint '{name}'. {suggest(name, joint_names)}"
            )
    return [joint_names.index(name) for name in springs]


def _first_passive_joint(model: Model, base: str, foot: str) -> str:
    for joint in model.path(base, foot)[1]:
        if joint.passive and joint.type != "fixed":
            return joint.source
    raise InekfError(
        f"contacts.source is spring, but no joint of the leg of '{foot}' has an effort limit "
        "of 0 in the URDF. Name each foot's spring joint in contacts.springs."
    )
