"""The last step of init: calibrate the drafted robot, and merge the result into the draft."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from inekf_ros.config.loading import load_config
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model
from inekf_ros.offline.calibrate import description
from inekf_ros.offline.calibrate.command import calibrate_bags
from inekf_ros.offline.calibrate.results import FittedParameter
from inekf_ros.offline.init.draft import Answer, ConfigDraft, listed

# Calibration corrects small errors only, so the search must have decided these.
_PREREQUISITES = "imu.rpy", "joints.names", "joints.flipped"
_ASSUMED_POSITION_SIGMA = 0.05  # m, of an IMU that no link or given key places
_EXPLAINED = 0.5  # fraction of the residual that may remain; otherwise the fault is of another kind

# Each kind of parameter is held fixed if the user has given one of its keys.
_KEYS_OF_KIND = {
    "time_offset": ("joints.time_offset",),
    "imu_rotation": ("imu.rpy",),
    "imu_position": ("imu.xyz",),
    "joint_zero": ("joints.zeros",),
    "link_length": ("robot.link_length_errors",),
    "compliance": ("joints.compliance",),
    "foot_size": ("robot.foot_radius", "robot.foot_offset"),
    "accelerometer_scale": ("imu.accelerometer_scale",),
}


def calibrate_draft(
    draft: ConfigDraft, bag: Path, model: Model, feet_move: bool
) -> tuple[bool, str]:
    """Calibrate if the bag allows it. Returns whether it did, and a remark for the user.

    If the ``feet_move`` too much during stance, the calibration must explain most of that.
    """
    if undecided := [key for key in _PREREQUISITES if key in draft.unsure]:
        return False, f"Not calibrated, because the bag does not decide {listed(undecided, 'and')}."
    fixed = {kind for kind, keys in _KEYS_OF_KIND.items() if draft.is_given(*keys)}
    if draft.get("imu.frame") not in (None, *model.links):  # the extrinsics refer to a TF frame
        fixed |= {"imu_rotation", "imu_position"}
    priors: dict[str, Any] = {f"uncertainty.{kind}": 0.0 for kind in fixed}
    wider = {"uncertainty.imu_position": _ASSUMED_POSITION_SIGMA} if _is_imu_assumed(draft) else {}
    config = load_config(wider, draft.values, priors)
    try:
        calibration = calibrate_bags([bag], config)
    except InekfError as error:
        return False, f"Not calibrated. {' '.join(str(error).splitlines())}"
    before, after = calibration.check.residuals
    if feet_move and after > _EXPLAINED * before:
        return (
            False,
            f"Not calibrated, because that would only lower the residual from {before:.3f} to "
            f"{after:.3f} m/s.",
        )
    for key, value in calibration.keys.items():
        if draft.is_given(key) or key in priors:
            continue
        if parameters := calibration.of(key):
            _record(draft, key, value, parameters)
        elif key not in draft.answers and value != draft.get(key):
            reason = (
                "remains after calibration"
                if key.startswith("uncertainty.")
                else "from the residuals"
            )
            draft.answers[key] = Answer(value, "likely", reason, is_calibrated=True)
    return True, f"Calibrated. {description.outcome(calibration)}"


def _is_imu_assumed(draft: ConfigDraft) -> bool:
    """Whether the IMU is somewhere on the base, or where the search has roughly put it."""
    return not draft.get("imu.frame") or any(draft.get("imu.xyz"))


def _record(draft: ConfigDraft, key: str, value: Any, parameters: list[FittedParameter]) -> None:
    observed = [p for p in parameters if p.status in ("changed", "kept")]
    if not observed:
        return
    _, _, sigma = description.numbers(max(observed, key=lambda parameter: parameter.sigma))
    reason = f"calibrated to ± {sigma} {description.KEYS[key].unit}".rstrip()
    if hidden := len(parameters) - len(observed):
        reason += f"; {hidden} of {len(parameters)} not observed"
    earlier = draft.answers.get(key, Answer(None, "likely"))
    if all(parameter.status != "changed" for parameter in parameters):
        value = earlier.value
    elif isinstance(value, Mapping):
        value = {joint: number for joint, number in value.items() if number}
    if earlier.corrects:
        reason = f"{earlier.reason.partition(';')[0]}; {reason}"
    draft.answers[key] = Answer(value, "likely", reason, earlier.corrects, is_calibrated=True)
