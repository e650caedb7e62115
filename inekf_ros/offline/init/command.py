"""From a bag and a URDF to a config, step by step."""

import os
import shlex
from pathlib import Path

import numpy as np

from inekf_ros.config.loading import given_keys, load_config
from inekf_ros.config.schema import Config, ImuConfig, RobotConfig
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, parse_urdf
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.description import urdf_of
from inekf_ros.offline.init import anatomy, corrections, soles, streams
from inekf_ros.offline.init.contacts import guess_contacts
from inekf_ros.offline.init.excerpts import Recording, read_excerpts
from inekf_ros.offline.init.noise import guess_noise
from inekf_ros.offline.init.robot import RobotModel, static_frames
from inekf_ros.offline.init.sheet import Sheet, listed, wrapped
from inekf_ros.offline.init.survey import aiding_topics, survey
from inekf_ros.offline.init.verdict import verdict
from inekf_ros.offline.progress import progress
from inekf_ros.offline.staging import staged


def init(path: Path, out: Path, known: list[str], urdf_file: str | None, force: bool) -> str:
    """Write the config ``out`` for the bag at ``path``, and return what to tell the user."""
    _refuse_to_replace(out, force)
    given = given_keys(*known, {"robot.urdf": urdf_file} if urdf_file else {})
    sheet = Sheet({k: v.resolve() if isinstance(v, Path) else v for k, v in given.items()})
    if sheet.get("robot.urdf") == out.resolve():
        raise InekfError(f"{out} is the URDF. `--out` names the config file, as in robot.yaml.")
    with Bag(path) as bag:
        urdf = _check_given(sheet, bag)
        recording = read_excerpts(bag, survey(bag, given.get("contacts.field")))
        outcome = guess(sheet, bag, urdf, recording)
        findings = [*bag.findings, *sheet.findings]
        aiding = [f"{topic} ({key})" for key, topic in aiding_topics(bag) if not sheet.gives(key)]
    with staged(out.parent, [out.name]) as stage:
        text = sheet.config(f"Written by `inekf init` from {path}", outcome)
        (stage / out.name).write_text(text, "utf-8")
        load_config(stage / out.name)  # what was given may contradict itself
        _refuse_to_replace(out, force)
    remarks = [*map(str, findings), outcome]
    if aiding:
        remarks.append(f"{listed(aiding, 'and')} could aid the filter: see docs/aiding.md.")
    if sheet.unsure:
        remarks.append("To settle what is unsure, edit the config, or give it with --config.")
    replay = shlex.join(["inekf", "replay", str(path), "--config", str(out), "--out", "results"])
    lines = (line for remark in remarks for line in wrapped(remark))
    return "\n".join([sheet.printout(), "", *lines, f"Wrote {out}. To try it:", f"  {replay}"])


def guess(sheet: Sheet, bag: Bag, urdf: str | None, recording: Recording) -> str:
    """Fills in the sheet, and says how well it explains the bag."""
    imus, has_joints = streams.imu_topics(sheet, recording), streams.joint_topics(sheet, recording)
    model, feet = parse_urdf(urdf) if urdf else None, sheet.given.get("robot.feet")
    if model is None and (feet or (has_joints and feet is None)):
        raise InekfError("There is no URDF: the bag has no /robot_description. Give --urdf.")
    if model and feet is None:
        feet = anatomy.find_feet(model)
    if not (urdf and model and feet):
        return _guess_without_legs(sheet, recording, model, imus)

    sheet.put("robot.feet", feet, "sure", "the ends of the legs")
    base = sheet.put("robot.base_frame", anatomy.find_base(model, feet), "sure", "where legs meet")
    solids = soles.solids_of(urdf, model, feet[0])
    point = sheet.given.get("robot.foot_offset", solids[0].centre if solids else np.zeros(3))
    legs = anatomy.legs_of(model, base, feet, np.array(point))
    if not len(legs[0].ankle):
        soles.guess_ball(sheet, solids)
    frames = {sheet.given.get("imu.frame", recording.frame(topic)) for topic in imus}
    robot = RobotModel(
        model, base, legs, static_frames(sheet, bag, urdf, frames - {*model.links, ""})
    )
    with progress("holding the legs against the IMU"):
        trial = streams.choose_streams(sheet, recording, robot)
        corrections.state_setup(sheet, recording, robot, trial)
        soles.guess_shape(sheet, trial.agreement, trial.fit, solids)
        guess_contacts(sheet, recording, trial)
        guess_noise(sheet, recording, trial.imu, trial.joints)
    return verdict(sheet, trial.search, trial.fit)


def _guess_without_legs(
    sheet: Sheet, recording: Recording, model: Model | None, imus: list[str]
) -> str:
    streams.state_topic(sheet, recording, "imu.topic", imus, {*imus})
    frame = recording.frame(imus[0])
    if model:
        sheet.put("robot.base_frame", anatomy.find_base(model, ()), "likely", "the URDF's root")
        if frame in model.links and not sheet.gives("imu.xyz", "imu.rpy"):
            sheet.put("imu.frame", frame, "sure", "by the frame that its messages name")
    if model and not sheet.gives("robot.feet"):
        sheet.put("robot.feet", None, "unsure", "the URDF shows no legs. Give the feet's links")
    if (sheet.get("imu.frame") or sheet.get("robot.base_frame")) != frame:
        forces = recording.candidates[imus[0]].imu[1]
        up = [np.median(recording.values(imus[0], forces, [axis])) for axis in range(3)]
        axis = int(np.argmax(np.abs(up)))
        reason = f"its {'-+'[int(up[axis] > 0)]}{'xyz'[axis]} is up, and only legs show its heading"
        sheet.put("imu.rpy", None, "unsure", f"{reason}. Give it, or the IMU stands for the base")
    guess_noise(sheet, recording, imus[0], None)
    return "There are no legs to go by, so only an aiding sensor keeps the position from drifting."


def _check_given(sheet: Sheet, bag: Bag) -> str | None:
    """All that can fail before the bag is read. Returns the URDF, if there is one."""
    for key in {"imu.topic", "joints.topic"} & {*sheet.given}:
        bag.topic(sheet.given[key])
    robot = RobotConfig(sheet.get("robot.urdf"), sheet.get("robot.fallback_urdf"))
    if not (urdf := urdf_of(bag, Config(robot, imu=ImuConfig(sheet.get("imu.topic"))))):
        return None
    if not (robot.urdf or robot.fallback_urdf):
        sheet.put("robot.urdf", None, "sure", "robot_description serves, as on the robot")
    model = parse_urdf(urdf).flipped(sheet.get("joints.flipped"))
    for foot in sheet.get("robot.feet"):
        model.require_link(foot, "robot.feet")
    if sheet.gives("robot.base_frame"):
        model.require_link(sheet.get("robot.base_frame"), "robot.base_frame")
    return urdf


def _refuse_to_replace(out: Path, force: bool) -> None:
    if out.is_dir():
        raise InekfError(f"{out} is a folder. `--out` names the config file, as in robot.yaml.")
    if out.exists() and not out.is_file():
        raise InekfError(f"{out} is no plain file. Choose another --out.")
    if os.path.lexists(out) and not force:
        raise InekfError(f"{out} exists. Choose another --out, or replace it with --force.")
    if out.parent.is_file():
        raise InekfError(f"{out.parent} is a file, and no folder. Choose another --out.")
