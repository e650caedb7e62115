"""From a bag and a URDF to a config, step by step."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from inekf_ros.config import Config, ImuConfig, RobotConfig
from inekf_ros.config_files import given_keys, load_config
from inekf_ros.errors import InekfError
from inekf_ros.legs.urdf import Model, parse_urdf, transform
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.bag import Bag
from inekf_ros.offline.description import mounted, urdf_of
from inekf_ros.offline.init import anatomy, corrections, soles, streams
from inekf_ros.offline.init.contacts import guess_contacts
from inekf_ros.offline.init.excerpts import Recording, read_excerpts
from inekf_ros.offline.init.noise import guess_noise
from inekf_ros.offline.init.sheet import Sheet, listed
from inekf_ros.offline.init.streams import Robot
from inekf_ros.offline.init.survey import survey
from inekf_ros.offline.progress import progress
from inekf_ros.offline.staging import staged


def init(bag: Path, out: Path, known: list[str], urdf: str | None, force: bool) -> str:
    """Write the config ``out``, and return what to tell the user."""
    _refuse_to_replace(out, force)
    given = given_keys(*known, {"robot.urdf": urdf} if urdf else {})
    sheet = Sheet(
        {k: Path(os.path.realpath(v)) if isinstance(v, Path) else v for k, v in given.items()}
    )
    with Bag(bag) as opened:
        verdict = _guess(sheet, opened)
        findings = opened.findings
    heading = f"Written by `inekf init` from the bag {bag}. {verdict}"
    with staged(out.parent, [out.name]) as stage:
        (stage / out.name).write_text(sheet.config(heading), "utf-8")
        load_config(stage / out.name)  # what was given may contradict itself
        _refuse_to_replace(out, force)
    unsure = f" Check what is unsure: {listed(sheet.unsure, 'and')}." if sheet.unsure else ""
    return "\n".join([*map(str, findings), sheet.printout(), "", verdict, f"Wrote {out}.{unsure}"])


def _guess(sheet: Sheet, bag: Bag) -> str:
    """Fills in the sheet, and says how well it explains the bag."""
    for key in ("imu.topic", "joints.topic"):
        if key in sheet.given:
            bag.topic(sheet.given[key])
    urdf = _urdf(sheet, bag)
    recording = read_excerpts(bag, survey(bag, sheet.given.get("contacts.field")))
    imus, has_joints = streams.imu_topics(sheet, recording), streams.joint_topics(sheet, recording)
    model = parse_urdf(urdf) if urdf else None
    feet = sheet.given.get("robot.feet")
    if model is None and (feet or (has_joints and feet is None)):
        raise InekfError("There is no URDF: the bag has no /robot_description. Give --urdf.")
    if model and feet is None and has_joints:
        feet = anatomy.find_feet(model, _names_in(recording))
    if not (urdf and model and feet):
        return _guess_without_legs(sheet, recording, model, imus)
    if not has_joints:
        raise InekfError("robot.feet is given, but the bag holds no joint positions. Record them.")

    base = _state_links(sheet, model, feet)
    solids = soles.solids_of(urdf, model, feet[0])
    point = sheet.given.get("robot.foot_offset", solids[0].centre if solids else np.zeros(3))
    legs = anatomy.legs_of(model, base, feet, np.array(point))
    if not len(legs[0].ankle):
        soles.guess_ball(sheet, solids)
    frames = {sheet.given.get("imu.frame", recording.frame(topic)) for topic in imus}
    robot = Robot(model, base, legs, _mounts(sheet, bag, urdf, frames - {*model.links, ""}))
    with progress("holding the legs against the IMU"):
        trial = streams.choose_streams(sheet, recording, robot)
        trial = replace(trial, fit=trial.search.tidied(trial.fit))
        search, fit, header = trial.search, trial.fit, recording.frame(trial.imu)
        links = [link for link, _ in streams.mounts_of(sheet, robot, header)]
        corrections.state_mount(sheet, search, fit, links, header)
        usual_names = facts_of(recording.candidates[trial.joints].schema).joint_names
        corrections.state_corrections(sheet, search, fit, usual_names)
        soles.guess_shape(sheet, search.agreement, fit, solids)
        guess_contacts(sheet, recording, trial)
        guess_noise(sheet, recording, trial.imu, trial.joints)
    return corrections.verdict(search, fit)


def _guess_without_legs(
    sheet: Sheet, recording: Recording, model: Model | None, imus: list[str]
) -> str:
    imu, *others = imus
    rivals = f"{listed(others)} would do as well" if others else "the only one"
    sheet.put("imu.topic", imu, "unsure" if others else "sure", rivals)
    if model:
        sheet.put("robot.base_frame", anatomy.find_base(model, ()), "likely", "the URDF's root")
        if recording.frame(imu) in model.links and not {"imu.xyz", "imu.rpy"} & {*sheet.given}:
            sheet.put("imu.frame", recording.frame(imu), "sure", "its messages name this link")
    sheet.put("robot.feet", None, "unsure", "the bag has no joints, or the URDF no legs")
    sheet.put("imu.rpy", None, "unsure", "without legs, nothing shows how the IMU is turned")
    guess_noise(sheet, recording, imu, None)
    return (
        "There are no legs to go by. With an IMU alone the position drifts without bound: record "
        "the joints too, or add GPS, a camera or another aiding sensor."
    )


def _urdf(sheet: Sheet, bag: Bag) -> str | None:
    robot = RobotConfig(sheet.get("robot.urdf"), sheet.get("robot.fallback_urdf"))
    urdf = urdf_of(bag, Config(robot, imu=ImuConfig(sheet.get("imu.topic"))))
    if urdf and not (robot.urdf or robot.fallback_urdf):
        sheet.put("robot.urdf", None, "sure", "the bag's robot_description serves, as on the robot")
    return urdf


def _state_links(sheet: Sheet, model: Model, feet: tuple[str, ...]) -> str:
    """Returns the base."""
    for foot in feet:
        model.require_link(foot, "robot.feet")
    model.flipped(sheet.get("joints.flipped"))
    sheet.put("robot.feet", feet, "sure", "the ends of the limbs that reach deepest")
    base = sheet.put(
        "robot.base_frame", anatomy.find_base(model, feet), "sure", "where the legs meet"
    )
    model.require_link(base, "robot.base_frame")
    return str(base)


def _names_in(recording: Recording) -> set[str]:
    """Those by which contact sensors may point at a foot."""
    names = set()
    for topic, candidate in recording.candidates.items():
        for path in candidate.contacts:
            names |= {recording.frame(topic), *map(str, recording.labels(topic, path))}
    return names


def _mounts(sheet: Sheet, bag: Bag, urdf: str, frames: set[str]) -> dict[str, Any]:
    """Where /tf_static puts these frames: a link, and T_link_frame."""
    mounts = {}
    for frame in frames:
        try:
            imu = mounted(bag, Config(imu=ImuConfig(frame=frame)), urdf).imu
        except InekfError:
            if "imu.frame" in sheet.given:
                raise
        else:
            mounts[frame] = (imu.frame, transform(imu.xyz, imu.rpy))
    return mounts


def _refuse_to_replace(out: Path, force: bool) -> None:
    if out.is_dir():
        raise InekfError(f"{out} is a folder. `--out` names the config file, as in robot.yaml.")
    if os.path.lexists(out) and not force:
        raise InekfError(f"{out} exists. Choose another --out, or replace it with --force.")
    if out.exists() and not out.is_file():
        raise InekfError(f"{out} is no plain file. Choose another --out.")
    if out.parent.is_file():
        raise InekfError(f"{out.parent} is a file, and no folder. Choose another --out.")
