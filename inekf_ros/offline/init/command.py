"""The steps of `inekf init`, from a bag and a URDF to a config."""

import os
import shlex
from functools import partial
from pathlib import Path

import numpy as np

from inekf_ros.config.loading import given_keys, load_config
from inekf_ros.config.schema import Config, ImuConfig, RobotConfig
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, parse_urdf
from inekf_ros.messages.nested import imu_part, joints_part
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import urdf_of
from inekf_ros.offline.init import corrections, fit_check, foot_shape, streams, urdf_legs, wheels
from inekf_ros.offline.init.candidates import aiding_topics, find_candidates
from inekf_ros.offline.init.contacts import infer_contacts
from inekf_ros.offline.init.draft import ConfigDraft, listed, wrapped
from inekf_ros.offline.init.excerpts import BagExcerpts, read_excerpts
from inekf_ros.offline.init.joint_order import record_order
from inekf_ros.offline.init.noise import measure_noise
from inekf_ros.offline.init.robot import RobotModel, static_frames
from inekf_ros.offline.init.units import in_si_units, record_units
from inekf_ros.offline.ownership import add_checksums, checksummed_files
from inekf_ros.offline.progress import progress
from inekf_ros.offline.staging import staged


def init(
    path: Path,
    out: Path,
    known: list[str],
    urdf_file: str | None,
    force: bool,
    calibrate: bool = True,
) -> str:
    """Write the config ``out`` for the bag at ``path``, and return the text for the user.

    ``known`` are config files or presets whose keys are kept. ``force`` allows replacing ``out``.
    With ``calibrate``, the last step is a calibration, if the bag has enough walking.
    Raises `InekfError` for bad input, and then changes no file.
    """
    _refuse_to_replace(out, force)
    given = given_keys(*known, {"robot.urdf": urdf_file} if urdf_file else {})
    draft = ConfigDraft({k: v.resolve() if isinstance(v, Path) else v for k, v in given.items()})
    if draft.get("robot.urdf") == out.resolve():
        raise InekfError(f"{out} is the URDF. `--out` names the config file, as in robot.yaml.")
    with Bag(path) as bag:
        if out.exists() and any(map(out.samefile, bag.files)):
            raise InekfError(
                f"{out} is part of the bag. `--out` names the config, as in robot.yaml."
            )
        urdf = _check_given(draft, bag)
        recording = read_excerpts(bag, find_candidates(bag, given))
        outcomes = infer_config(draft, bag, urdf, recording, calibrate)
        findings = [*bag.findings, *draft.findings]
        aiding = [
            f"{topic} ({key})" for key, topic in aiding_topics(bag) if not draft.is_given(key)
        ]
    inputs = [*known, *(str(value) for value in draft.given.values() if isinstance(value, Path))]
    own = partial(checksummed_files, out, "init")
    with staged(out.parent, [out.name], own, inputs) as stage:
        text = draft.config(f"Written by `inekf init` from {path}", *outcomes)
        (stage / out.name).write_text(text, "utf-8")
        load_config(stage / out.name)  # raises if the given keys contradict each other
        add_checksums(stage / out.name, "init")
        _refuse_to_replace(out, force)
    remarks = [*map(str, findings), *outcomes]
    if aiding:
        remarks.append(f"{listed(aiding, 'and')} could aid the filter: see docs/aiding.md.")
    if draft.unsure:
        remarks.append("To resolve an unsure key, edit the config, or give the key with --config.")
    replay = shlex.join(["inekf", "replay", str(path), "--config", str(out), "--out", "results"])
    lines = (line for remark in remarks for line in wrapped(remark))
    return "\n".join([draft.printout(), "", *lines, f"Wrote {out}. To try it:", f"  {replay}"])


def infer_config(
    draft: ConfigDraft, bag: Bag, urdf: str | None, recording: BagExcerpts, calibrate: bool = False
) -> list[str]:
    """Fill in the draft, and return remarks on how well it explains the bag."""
    recording, scales = in_si_units(draft, recording)
    imus, has_joints = streams.imu_topics(draft, recording), streams.joint_topics(draft, recording)
    model, feet = parse_urdf(urdf) if urdf else None, draft.given.get("robot.feet")
    if model is None and (feet or (has_joints and feet is None)):
        raise InekfError("There is no URDF: the bag has no /robot_description. Give --urdf.")
    if model and feet is None:
        feet = urdf_legs.find_feet(model)
    if not (urdf and model and feet):
        record_units(draft, scales[imus[0]])
        return [_infer_without_legs(draft, recording, model, imus)]

    draft.put("robot.feet", feet, "likely", "the ends of the URDF's legs")
    base = draft.put(
        "robot.base_frame", urdf_legs.find_base(model, feet), "likely", "where the legs meet"
    )
    shapes = foot_shape.collision_shapes(urdf, model, feet[0])
    point = draft.given.get("robot.foot_offset", shapes[0].centre if shapes else np.zeros(3))
    legs = urdf_legs.legs_of(model, base, feet, np.array(point))
    legs = wheels.recognise(draft, recording, model, legs, shapes)
    if not (len(legs[0].ankle) or legs[0].wheel):
        foot_shape.infer_sphere(draft, shapes)
    frames = {draft.given.get("imu.frame", recording.frame(topic)) for topic in imus}
    robot = RobotModel(
        model, base, legs, static_frames(draft, bag, urdf, frames - {*model.links, ""})
    )
    with progress("comparing the leg kinematics with the IMU"):
        trial = streams.choose_streams(draft, recording, robot)
        if wheels.record_radius(draft, trial.problem, trial.fit):  # search again with that radius
            trial = streams.choose_streams(draft, recording, robot)
            wheels.record_radius(draft, trial.problem, trial.fit)
        record_units(draft, scales[trial.imu])
        corrections.record_hypothesis(draft, recording, robot, trial)
        fault = record_order(draft, recording, robot, trial.joints, trial.search, trial.fit)
        foot_shape.infer_shape(draft, trial.problem, trial.fit, shapes)
        infer_contacts(draft, recording, trial)
        measure_noise(draft, recording, trial.imu, trial.joints)
    if fault:
        return [fit_check.record_disagreement(draft, fault)]
    return _conclude(draft, trial, bag.path if calibrate else None)


def _conclude(
    draft: ConfigDraft, trial: streams.TopicTrial, bag_to_calibrate: Path | None
) -> list[str]:
    """Check the fit and calibrate. Feet that move in stance are no fault if that explains it."""
    search, fit = trial.search, trial.fit
    if fault := fit_check.gross_fault(draft, search, fit):
        return [fit_check.record_disagreement(draft, fault)]
    if wheels.is_radius_a_guess(draft):
        fit_check.mark_unsure(draft, "fitted with a guess of the wheels' radius")
        return ["The wheels' radius is a guess, so do not trust this config until you give it."]
    fault, is_calibrated, remarks = fit_check.moving_feet(search, fit), False, []
    if bag_to_calibrate:
        from inekf_ros.offline.init.calibration import calibrate_draft

        is_calibrated, remark = calibrate_draft(
            draft, bag_to_calibrate, trial.problem.model, feet_move=bool(fault)
        )
        remarks.append(remark)
    if is_calibrated:
        return [f"Before calibration, {fit_check.stance_speed(search, fit)}.", *remarks]
    if fault:
        return [fit_check.record_disagreement(draft, fault), *remarks]
    return [f"Legs and IMU agree: {fit_check.stance_speed(search, fit)}.", *remarks]


def _infer_without_legs(
    draft: ConfigDraft, recording: BagExcerpts, model: Model | None, imus: list[str]
) -> str:
    streams.record_topic(draft, recording, "imu.topic", imus, {*imus})
    frame = recording.frame(imus[0])
    if model:
        draft.put("robot.base_frame", urdf_legs.find_base(model, ()), "likely", "the URDF's root")
        if frame in model.links and not draft.is_given("imu.xyz", "imu.rpy"):
            draft.put("imu.frame", frame, "likely", "the frame_id of its messages")
    if model and not draft.is_given("robot.feet"):
        draft.put(
            "robot.feet", None, "unsure", "no legs were found in the URDF. Give the foot links"
        )
    if (draft.get("imu.frame") or draft.get("robot.base_frame")) != frame:
        forces = recording.candidates[imus[0]].imu[1]
        up = [np.median(recording.values(imus[0], forces, [axis])) for axis in range(3)]
        axis = int(np.argmax(np.abs(up)))
        reason = (
            f"its {'-+'[int(up[axis] > 0)]}{'xyz'[axis]} is up, but its yaw cannot be found "
            "without legs"
        )
        draft.put(
            "imu.rpy", None, "unsure", f"{reason}. Give it, or the IMU's frame is used as the base"
        )
    measure_noise(draft, recording, imus[0], None)
    return "There are no legs, so the position will drift unless you add an aiding sensor."


def _check_given(draft: ConfigDraft, bag: Bag) -> str | None:
    """Validate the given keys before the slow read of the bag. Returns the URDF, if any."""
    for group, part_of in (("imu", imu_part), ("joints", joints_part)):
        if draft.is_given(f"{group}.topic"):
            topic = bag.topic(draft.get(f"{group}.topic"))
            if field := draft.get(f"{group}.field"):
                part_of(schema_of(topic), field)
    robot = RobotConfig(
        *(draft.get(f"robot.{k}") for k in ("urdf", "fallback_urdf", "extra_links"))
    )
    if not (urdf := urdf_of(bag, Config(robot, imu=ImuConfig(draft.get("imu.topic"))))):
        return None
    if not (robot.urdf or robot.fallback_urdf):
        draft.put("robot.urdf", None, "likely", "taken from robot_description")
    model = parse_urdf(urdf).flipped(draft.get("joints.flipped"))
    for foot in draft.get("robot.feet"):
        model.require_link(foot, "robot.feet")
    if draft.is_given("robot.base_frame"):
        model.require_link(draft.get("robot.base_frame"), "robot.base_frame")
    return urdf


def _refuse_to_replace(out: Path, force: bool) -> None:
    if out.is_dir():
        raise InekfError(f"{out} is a folder. `--out` names the config file, as in robot.yaml.")
    if out.exists() and not out.is_file():
        raise InekfError(f"{out} is not a regular file. Choose another --out.")
    if os.path.lexists(out) and not force:
        raise InekfError(f"{out} exists. Choose another --out, or replace it with --force.")
    if out.parent.is_file():
        raise InekfError(f"{out.parent} is a file, not a folder. Choose another --out.")
