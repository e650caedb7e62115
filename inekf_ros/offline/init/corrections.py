"""Record the best hypothesis in the draft, and name each alternative that fits equally well."""

import numpy as np

from inekf_ros.messages.poses import rpy_of
from inekf_ros.offline.init.draft import Confidence, ConfigDraft, listed, rounded
from inekf_ros.offline.init.excerpts import BagExcerpts
from inekf_ros.offline.init.robot import RobotModel
from inekf_ros.offline.init.search import MORE_MOTION, SLIGHT_OFFSET, angle
from inekf_ros.offline.init.stance_fit import Hypothesis
from inekf_ros.offline.init.streams import TopicTrial
from inekf_ros.offline.init.urdf_legs import imu_links


def record_hypothesis(
    draft: ConfigDraft, recording: BagExcerpts, robot: RobotModel, trial: TopicTrial
) -> None:
    _record_frame(draft, robot, trial, recording.frame(trial.imu))
    _record_extrinsics(draft, robot, trial)
    _record_flips(draft, trial)
    _record_offset(draft, trial)


def _record_frame(draft: ConfigDraft, robot: RobotModel, trial: TopicTrial, header: str) -> None:
    link, is_shifted = trial.fit.hypothesis.frame, trial.fit.hypothesis.xyz.any()
    others = [m.link for m in robot.mounts(draft, header) if m.link not in (link, robot.base)]
    if link == robot.base:
        if not is_shifted and not draft.is_given("imu.xyz"):
            confidence: Confidence = "likely" if header == robot.base else "unsure"
            reason = "no position fits better than the base's origin. Give a link, or imu.xyz"
            draft.put("imu.frame", None, confidence, reason)
    elif link == robot.mount(header).link:
        draft.put("imu.frame", link, "likely", "the frame_id of its messages")
    elif alternatives := [other for other in others if other in robot.model.rigid_body(link)]:
        draft.put("imu.frame", link, "unsure", f"it could also be {listed(alternatives)}")
    else:
        reason = "the URDF's IMU link" if link in imu_links(robot.model) else "it fits best"
        reason += f"; {listed(others)} fits no better" if others else ""
        draft.put("imu.frame", link, "likely", reason)


def _record_extrinsics(draft: ConfigDraft, robot: RobotModel, trial: TopicTrial) -> None:
    search, hypothesis = trial.search, trial.fit.hypothesis
    mount = robot.mount(draft.given.get("imu.frame", hypothesis.frame))
    T_frame_link = np.linalg.inv(mount.T_link_frame)

    def rpy(hypothesis: Hypothesis) -> tuple[float, ...]:
        T = np.eye(4)
        T[:3, :3] = (T_frame_link[:3, :3] @ hypothesis.R).round(9) + 0.0
        return rounded(rpy_of(T), 5)

    xyz = rounded((T_frame_link @ [*hypothesis.xyz, 1])[:3], 3)
    if (hypothesis.xyz != search.start.xyz).any():
        reason = "fitted from the base's rotation over its feet"
        draft.put("imu.xyz", xyz, "likely", reason, corrects=not search.is_position_unknown)
    elif any(xyz):
        draft.put("imu.xyz", xyz, "likely", "from /tf_static")

    degrees = round(np.degrees(angle(hypothesis.R, search.start.R)))
    # The search only resolves large rotations, so even a good fit is never "sure".
    confidence: Confidence = "likely"
    reason = f"the IMU is rotated by about {degrees}°" if degrees else "no large rotation"
    if not degrees and any(rpy(hypothesis)):
        reason = "from /tf_static"
    if alternatives := search.equally_good(trial.fit, search.headings(hypothesis)):
        choices = listed(map(rpy, [hypothesis, *alternatives]))
        confidence = "unsure"
        reason = f"too little motion to determine the IMU's yaw: {choices}. {MORE_MOTION}"
    else:
        reason += "; an error of a few degrees is not ruled out"
    value = rpy(hypothesis) if any(rpy(hypothesis)) else None
    draft.put("imu.rpy", value, confidence, reason, corrects=degrees > 0)


def _record_flips(draft: ConfigDraft, trial: TopicTrial) -> None:
    hypothesis = trial.fit.hypothesis
    flipped = tuple(sorted(hypothesis.flipped)) or None
    reason = "their sign is opposite to the URDF's axis" if flipped else "every sign fits"
    if alternatives := trial.search.equally_good(trial.fit, trial.search.flips(hypothesis)):
        names = listed(
            name
            for alternative in alternatives
            for name in alternative.flipped ^ hypothesis.flipped
        )
        reason = f"too little motion to determine the sign of {names}. {MORE_MOTION}"
    changes = len(hypothesis.flipped ^ trial.search.start.flipped)
    confidence: Confidence = "unsure" if alternatives else "likely" if changes > 2 else "sure"
    draft.put("joints.flipped", flipped, confidence, reason, changes > 0)


def _record_offset(draft: ConfigDraft, trial: TopicTrial) -> None:
    offset, free = trial.fit.hypothesis.offset, trial.problem.fit(trial.fit.hypothesis, ["offset"])
    best, corrects = free.hypothesis.offset, offset != trial.search.start.offset
    lag = f"{abs(offset if corrects else best) * 1e3:.1f} ms {'late' if best < 0 else 'early'}"
    confidence: Confidence = "likely"
    if corrects:
        reason = f"the joints' stamps are about {lag}"
    elif not trial.search.is_offset_observable(free):
        confidence = "unsure"
        reason = f"too little motion to distinguish 0 from ±0.015 s. {MORE_MOTION}"
    elif abs(best - offset) < SLIGHT_OFFSET:
        reason = f"the fit gives {best * 1e3:.1f} ms, too small to resolve"
    else:
        reason = f"the joints fit slightly better if their stamps are {lag}"
    draft.put("joints.time_offset", round(offset, 4) or None, confidence, reason, corrects)
