"""Check whether the best hypothesis explains the data at all."""

from dataclasses import replace

import numpy as np

from inekf_ros.errors import Finding
from inekf_ros.offline.init.draft import ConfigDraft, listed
from inekf_ros.offline.init.search import CLEAR_GAIN, HypothesisSearch, angle
from inekf_ros.offline.init.stance_fit import StanceFit
from inekf_ros.offline.init.units import SCALE_KEYS

# A foot that is faster than this in its slowest quarter of the time never stands still.
_MAX_STANCE_FRACTION = 0.15  # of the swing speed
_MAX_STANCE_SPEED_RANGE = 0.05, 0.2  # m/s; bounds on that limit
_WRONG_SCALE = 3.0  # factor of the gyroscope's scale, which must fit worse than the detected one

_FROM_MOTION = (
    *("imu.xyz", "imu.rpy", *SCALE_KEYS),
    *("joints.names", "joints.flipped", "joints.time_offset"),
)
_REMEDY = "Check that the URDF is this robot's. Check the units, and the joints' zeros and order."


def record_disagreement(draft: ConfigDraft, cause: str) -> str:
    """Make every key that was found from the motion unsure, and return a remark."""
    draft.findings.append(Finding("legs-disagree", cause))
    mark_unsure(draft, "the best of several hypotheses that all fit badly")
    return "Legs and IMU disagree, so do not trust this config."


def mark_unsure(draft: ConfigDraft, reason: str) -> None:
    for key in ({*_FROM_MOTION} & {*draft.answers}) - {*draft.given}:
        draft.answers[key] = draft.answers[key]._replace(confidence="unsure", reason=reason)


def stance_speed(search: HypothesisSearch, fit: StanceFit) -> str:
    speed, seconds = np.median(fit.speeds[fit.in_stance]), search.problem.windows.seconds
    return f"stance feet move at {speed:.3f} m/s, over {seconds:g} s"


def moving_feet(search: HypothesisSearch, fit: StanceFit) -> str:
    """A message if a foot never stands still, else nothing. Calibration may explain it."""
    slow_speeds = np.quantile(fit.speeds, 0.25, axis=1).mean(axis=0)
    limit = np.clip(_MAX_STANCE_FRACTION * np.quantile(fit.speeds, 0.9), *_MAX_STANCE_SPEED_RANGE)
    legs = search.problem.legs
    if moving := [leg.foot for leg, v in zip(legs, slow_speeds, strict=True) if v > limit]:
        return f"Under every hypothesis, {listed(moving)} keeps moving during stance. {_REMEDY}"
    return ""


def gross_fault(draft: ConfigDraft, search: HypothesisSearch, fit: StanceFit) -> str:
    """A message if there is a fault that no calibration can correct, else nothing."""
    gyroscope_scale = draft.answers.get("imu.gyroscope_scale")
    assumes_degrees = gyroscope_scale is not None and gyroscope_scale.corrects
    problem, hypothesis, start = search.problem, fit.hypothesis, search.start
    if angle(hypothesis.R, start.R) > 1:  # a negated accelerometer looks like an upside-down IMU
        windows = problem.windows.scaled(accelerometer=-1.0)
        negated = replace(search, problem=replace(problem, windows=windows))
        starts = (replace(start, names=names) for names in {start.names, hypothesis.names})
        if any(negated.fit_rotation(one).beats(fit, CLEAR_GAIN) for one in starts):
            return (
                "The accelerometer has the wrong sign. Publish +9.81 on an axis that points up, "
                "or give a negative imu.accelerometer_scale."
            )
    for factor in (_WRONG_SCALE, 1 / _WRONG_SCALE) if assumes_degrees else ():
        rescaled = replace(problem, windows=problem.windows.scaled(gyroscope=factor))
        if rescaled.fit(hypothesis).beats(fit):
            return "The gyroscope's units are neither rad/s nor deg/s. Give imu.gyroscope_scale."
    flips = len(hypothesis.flipped ^ start.flipped)
    if flips > 1 and not search.is_axis_aligned(hypothesis):
        return (
            f"The best fit needs an IMU rotation that is not axis-aligned, and {flips} flipped "
            f"joints. {_REMEDY}"
        )
    return ""
