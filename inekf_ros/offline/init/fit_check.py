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

# In a run the stances are short, and resampling blurs their ends.
_FLIGHT_FORCE = 0.4  # fraction of the median specific force; below it, the robot is in the air
_MIN_FLIGHT_SHARE = 0.03  # of the time, for the gait to be a run
_RUNNING_QUANTILE = 0.08  # replaces the slowest quarter

_GYROSCOPE_FACTORS = (
    1 / 3,
    1 / 2,
    2.0,
    3.0,
    -1.0,
)  # each must fit worse than the readings as they are
_MAX_WINDOW_LOSS = 0.1  # in cost; the right factor makes no window fit worse than this
_GRAVITY_RANGE = 0.75, 1.33  # of the mean specific force, as a fraction of gravity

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
        answer = draft.answers[key]
        keeps_cause = key == "joints.names" and answer.corrects  # it may show a wrong URDF
        cause = f"{answer.reason}; " * keeps_cause
        draft.answers[key] = answer._replace(confidence="unsure", reason=cause + reason)


def stance_speed(search: HypothesisSearch, fit: StanceFit) -> str:
    speed, seconds = np.median(fit.speeds[fit.in_stance]), search.problem.windows.seconds
    return f"stance feet move at {speed:.3f} m/s, over {seconds:g} s"


def moving_feet(search: HypothesisSearch, fit: StanceFit) -> str:
    """A message if a foot never stands still, else nothing. Calibration may explain it."""
    windows = search.problem.windows
    forces = np.linalg.norm(windows.specific_forces(), axis=2)
    is_run = np.mean(forces < _FLIGHT_FORCE * np.median(forces)) > _MIN_FLIGHT_SHARE
    quantile = _RUNNING_QUANTILE if is_run else 0.25
    slow_speeds = np.quantile(fit.speeds, quantile, axis=1).mean(axis=0)
    limit = np.clip(_MAX_STANCE_FRACTION * np.quantile(fit.speeds, 0.9), *_MAX_STANCE_SPEED_RANGE)
    limit += windows.aliasing()
    legs = search.problem.legs
    if moving := [leg.foot for leg, v in zip(legs, slow_speeds, strict=True) if v > limit]:
        return f"Under every hypothesis, {listed(moving)} keeps moving during stance. {_REMEDY}"
    return ""


def gross_fault(draft: ConfigDraft, search: HypothesisSearch, fit: StanceFit) -> str:
    """A message if there is a fault that no calibration can correct, else nothing."""
    hypothesis, start = fit.hypothesis, search.start
    if fault := _accelerometer_fault(draft, search, fit) or _gyroscope_fault(search, fit):
        return fault
    flips = len(hypothesis.flipped ^ start.flipped)
    if flips > 1 and not search.is_axis_aligned(hypothesis):
        return (
            f"The best fit needs an IMU rotation that is not axis-aligned, and {flips} flipped "
            f"joints. {_REMEDY}"
        )
    return ""


def _accelerometer_fault(draft: ConfigDraft, search: HypothesisSearch, fit: StanceFit) -> str:
    problem, hypothesis, start = search.problem, fit.hypothesis, search.start
    means = problem.windows.specific_forces().mean(axis=1)
    share = np.median(np.linalg.norm(means, axis=1)) / draft.get("filter.gravity")
    if not _GRAVITY_RANGE[0] < share < _GRAVITY_RANGE[1]:
        return (
            f"The accelerometer reads {share:.2g} times gravity, so its units are neither m/s² "
            "nor g. Give imu.accelerometer_scale."
        )
    if angle(hypothesis.R, start.R) < 1:  # a negated accelerometer looks like an upside-down IMU
        return ""
    windows = problem.windows.scaled(accelerometer=-1.0)
    negated = replace(search, problem=problem.with_windows(windows))
    for names in {start.names, hypothesis.names}:
        other = negated.fit_rotation(replace(start, names=names))
        # The mirror image of the robot fits it just as well, but needs many more corrections.
        is_mirror = hypothesis.flipped != start.flipped and angle(other.hypothesis.R, start.R) < 1
        if other.beats(fit, CLEAR_GAIN) or (is_mirror and not fit.beats(other, CLEAR_GAIN)):
            return (
                "The accelerometer has the wrong sign. Publish +9.81 on an axis that points up, "
                "or give a negative imu.accelerometer_scale."
            )
    return ""


def _gyroscope_fault(search: HypothesisSearch, fit: StanceFit) -> str:
    """The search may have compensated for a wrong scale, so its start is tried too."""
    problem, fits = search.problem, {}
    for factor in _GYROSCOPE_FACTORS:
        rescaled = problem.with_windows(problem.windows.scaled(gyroscope=factor))
        hypotheses = fit.hypothesis, replace(fit.hypothesis, xyz=search.start.xyz), search.start
        fits[factor] = min(map(rescaled.fit, hypotheses), key=lambda other: other.cost)
    factor = min(fits, key=lambda factor: fits[factor].cost)
    # Feet off the ground fit any smaller rotation better, but only in those windows.
    loss = np.max(fits[factor].costs - fit.costs)
    if loss > _MAX_WINDOW_LOSS or not fits[factor].beats(fit, CLEAR_GAIN):
        return ""
    fault = "sign is wrong" if factor < 0 else "units are neither rad/s nor deg/s"
    return (
        f"The gyroscope's {fault}: the legs fit better with its rates multiplied by {factor:.2g}. "
        "Fix its driver, or give imu.gyroscope_scale."
    )
