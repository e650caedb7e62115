"""Writes down the setup that was found, with each rival that the data cannot rule out."""

from collections.abc import Iterable

import numpy as np

from inekf_ros.messages.poses import rpy_of
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.init.agreement import Setup
from inekf_ros.offline.init.anatomy import imu_links, rigid_body
from inekf_ros.offline.init.excerpts import Recording
from inekf_ros.offline.init.robot import RobotModel
from inekf_ros.offline.init.search import SLIGHT_OFFSET, angle
from inekf_ros.offline.init.sheet import Sheet, Sureness, listed, rounded
from inekf_ros.offline.init.streams import Trial

_MORE_MOTION = "Record a walk with turns"


def state_setup(sheet: Sheet, recording: Recording, robot: RobotModel, trial: Trial) -> None:
    _state_frame(sheet, robot, trial, recording.frame(trial.imu))
    _state_pose(sheet, robot, trial)
    _state_flips(sheet, trial)
    _state_offset(sheet, trial)
    if trial.search.layouts:
        _state_order(sheet, trial, facts_of(recording.candidates[trial.joints].schema).joint_names)


def _rivals(trial: Trial, setups: Iterable[Setup]) -> list[Setup]:
    return [setup for setup in setups if not trial.fit.beats(trial.agreement.fit(setup))]


def _state_frame(sheet: Sheet, robot: RobotModel, trial: Trial, header: str) -> None:
    link, is_shifted = trial.fit.setup.frame, trial.fit.setup.xyz.any()
    others = [m.link for m in robot.mounts(sheet, header) if m.link not in (link, robot.base)]
    if link == robot.base:
        if not is_shifted and not sheet.gives("imu.xyz"):
            sureness: Sureness = "likely" if header == robot.base else "unsure"
            reason = "no place fits better than the base's origin. Give a link, or imu.xyz"
            sheet.put("imu.frame", None, sureness, reason)
    elif link == robot.mount(header).link:
        sheet.put("imu.frame", link, "sure", "by the frame that its messages name")
    elif rivals := [other for other in others if other in rigid_body(robot.model, link)]:
        sheet.put("imu.frame", link, "unsure", f"it could be {listed(rivals)} too")
    else:
        reason = "the URDF's link for an IMU" if link in imu_links(robot.model) else "by the fit"
        reason += f"; {listed(others)} fits no better" if others else ""
        sheet.put("imu.frame", link, "likely", reason)


def _state_pose(sheet: Sheet, robot: RobotModel, trial: Trial) -> None:
    search, setup = trial.search, trial.fit.setup
    mount = robot.mount(sheet.given.get("imu.frame", setup.frame))
    T_frame_link = np.linalg.inv(mount.T_link_frame)

    def rpy(setup: Setup) -> tuple[float, ...]:
        T = np.eye(4)
        T[:3, :3] = (T_frame_link[:3, :3] @ setup.R).round(9) + 0.0
        return rounded(rpy_of(T), 5)

    xyz = rounded((T_frame_link @ [*setup.xyz, 1])[:3], 3)
    if (setup.xyz != search.start.xyz).any():
        reason = "by how the base turns over its feet"
        sheet.put("imu.xyz", xyz, "likely", reason, corrects=not search.is_a_guess)
    elif any(xyz):
        sheet.put("imu.xyz", xyz, "sure", "from /tf_static")

    turn = round(np.degrees(angle(setup.R, search.start.R)))
    sureness: Sureness = "sure"
    reason = f"the IMU is turned by {turn}°" if turn else "the IMU is not turned"
    if not turn and any(rpy(setup)):
        reason = "from /tf_static, and the motion agrees"
    if rivals := _rivals(trial, search.headings(setup)):
        choices = listed(map(rpy, [setup, *rivals]))
        sureness = "unsure"
        reason = f"too little motion to tell the IMU's heading: {choices}. {_MORE_MOTION}"
    elif not search.is_round(setup):
        sureness, reason = "likely", f"{reason}, to a few degrees. Check it against the drawing"
    sheet.put("imu.rpy", rpy(setup) if any(rpy(setup)) else None, sureness, reason, turn > 0)


def _state_flips(sheet: Sheet, trial: Trial) -> None:
    setup = trial.fit.setup
    flipped = tuple(sorted(setup.flipped)) or None
    reason = "counted against the URDF's axis" if flipped else "every sign fits"
    if rivals := _rivals(trial, trial.search.flips(setup)):
        names = listed(name for rival in rivals for name in rival.flipped ^ setup.flipped)
        reason = f"too little motion to tell the sign of {names}. {_MORE_MOTION}"
    changes = len(setup.flipped ^ trial.search.start.flipped)
    sureness: Sureness = "unsure" if rivals else "likely" if changes > 2 else "sure"
    sheet.put("joints.flipped", flipped, sureness, reason, changes > 0)


def _state_offset(sheet: Sheet, trial: Trial) -> None:
    offset, free = trial.fit.setup.offset, trial.agreement.fit(trial.fit.setup, ["offset"])
    best, corrects = free.setup.offset, offset != trial.search.start.offset
    lag = f"{abs(offset if corrects else best) * 1e3:.1f} ms {'late' if best < 0 else 'early'}"
    sureness: Sureness = "sure"
    if corrects:
        reason = f"the joints' stamps are {lag}"
    elif not trial.search.shows_offset(free):
        sureness, reason = "unsure", f"too little motion to tell 0 from ±0.015 s. {_MORE_MOTION}"
    elif abs(best - offset) < SLIGHT_OFFSET:
        reason = f"the stamps agree to {abs(best) * 1e3:.1f} ms"
    else:
        sureness, reason = "likely", f"the joints fit a little better if taken to be {lag}"
    sheet.put("joints.time_offset", round(offset, 4) or None, sureness, reason, corrects)


def _state_order(sheet: Sheet, trial: Trial, usual: tuple[str, ...]) -> None:
    """``usual`` are the names that the filter would give to the values by itself."""

    def feet(setup: Setup) -> tuple[str, ...]:
        legs = sorted(trial.agreement.legs, key=lambda leg: [*map(setup.names.index, leg.joints)])
        return tuple(leg.foot for leg in legs)

    setup = trial.fit.setup
    said = sheet.get("joints.names") or usual
    is_as_said = setup.names == said[: len(setup.names)]
    names = None if is_as_said else setup.names
    reason = f"the messages name no joints, and {'this' if names else 'their usual'} order fits"
    if rivals := _rivals(trial, trial.search.reorderings(setup)):
        choices = [*dict.fromkeys(map(feet, [setup, *rivals]))]
        more = f", or in {len(choices) - 3} more orders" if choices[3:] else ""
        reason = (
            f"the messages name no joints, and the legs may come as {listed(choices[:3])}{more}"
        )
        reason += f". {_MORE_MOTION}"
    corrects = bool(said) and not is_as_said
    sheet.put("joints.names", names, "unsure" if rivals else "sure", reason, corrects)
