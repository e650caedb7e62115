"""The reasons for which a bag gives no calibration."""

from collections.abc import Sequence

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.offline.calibrate.fit import Fit, HeldOutCheck, walking_time
from inekf_ros.offline.calibrate.residuals import HEIGHT, UP
from inekf_ros.offline.calibrate.segment import STEP, WalkSegment
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.unknowns import Unknowns

_LEAST_WALKING = 3.0  # s; fewer have too few steps to hold some out
_GRAVITY_RATIO = 1.5  # the mean specific force is within this factor of gravity
_FASTEST_TURN = 5.0  # rad/s of the mean angular rate
_ROUGHEST_FLOOR = 0.015  # m; real robots' footholds on level floors scatter by a third of this

# Limits on `_stillness`. It is 0.01 in simulation, 0.15 on a real Go1, and 0.35 at 50 Hz.
_STILL_ENOUGH = 0.08
_NEVER_STILL = 0.55
_LEGS_DIFFER = 2.5  # the largest ratio between two feet
_TRIAL_STEPS = 400  # 8 s
_TRIAL_ITERATIONS = 5

_ROUTINE = "docs/calibration.md has a one-minute routine to record."


class CannotCalibrate(InekfError):
    """The bag is readable, but it does not hold what a calibration needs."""


def require_data(segments: Sequence[WalkSegment], config: Config) -> None:
    if not segments:
        raise CannotCalibrate(
            f"The bag has no whole second in which {config.imu.topic} and every leg joint on "
            f"{config.joints.topic} arrive without a gap of 0.1 s. Check the joints' names and "
            "the stamps with `inekf replay`."
        )
    force = np.concatenate([np.linalg.norm(s.velocity, axis=1) for s in segments]).mean() / STEP
    if not 1 / _GRAVITY_RATIO < force / config.filter.gravity < _GRAVITY_RATIO:
        raise CannotCalibrate(
            f"The accelerometer reads {force:.3g} m/s² on average, and gravity is "
            f"{config.filter.gravity:g}. Set imu.accelerometer_scale to convert its unit."
        )
    rate = np.concatenate([np.linalg.norm(s.rotation, axis=1) for s in segments]).mean() / STEP
    if rate > _FASTEST_TURN:
        raise CannotCalibrate(
            f"The gyroscope reads {rate:.3g} rad/s on average, which no walk gives. If it sends "
            "degrees per second, set imu.gyroscope_scale to 0.0174533."
        )


def require_walking(parts: Sequence[SegmentFit]) -> None:
    if (seconds := walking_time(parts)) < _LEAST_WALKING:
        raise CannotCalibrate(
            f"The robot walks for {seconds:.1f} s, and calibration needs {_LEAST_WALKING:g} s of "
            f"walking or more. {_ROUTINE}"
        )


def require_upright(parts: Sequence[SegmentFit]) -> None:
    if np.mean([part.states[:, HEIGHT].mean() for part in parts]) < 0:
        raise misfit("by the accelerometer, the feet are above the IMU")


def require_fit(fit: Fit, unknowns: Unknowns) -> None:
    """A robust fit always finds some samples that agree, so this looks at all of them."""
    still = _stillness(fit.parts)
    foot, ratio = unknowns.config.robot.feet[still.argmax()], still.max() / (still.min() + 1e-9)
    if still.max() > _NEVER_STILL or (still.max() > _STILL_ENOUGH and ratio > _LEGS_DIFFER):
        raise misfit(f"foot '{foot}' does not stand still on the ground")
    if still.max() > _STILL_ENOUGH:
        part = max(fit.parts, key=lambda part: part.walking.sum())
        own, *turned = (_trial(part, fit.x, quarters * np.pi / 2) for quarters in range(4))
        if own > min(turned):
            raise misfit("the feet would slip less if the IMU faced another way")
    if fit.parts[0].level and fit.noise.height > _ROUGHEST_FLOOR:
        raise CannotCalibrate(
            f"The floor is not level: the footholds' heights scatter by "
            f"{100 * fit.noise.height:.1f} cm. Leave out --level."
        )


def misfit(symptom: str) -> CannotCalibrate:
    return CannotCalibrate(
        f"The legs do not fit the IMU: {symptom}. Calibration corrects small errors only. Check "
        "the URDF, the joints' names, signs and units, imu.rpy and the gyroscope's unit; "
        "`inekf init` finds these from the same bag."
    )


def worse(held_out: HeldOutCheck) -> CannotCalibrate:
    before, after = (1e3 * residual for residual in held_out.residuals)
    return CannotCalibrate(
        f"On the {held_out.seconds:.1f} s that were held out of the fit, the calibration raises "
        f"the residual from {before:.2f} to {after:.2f} mm/s, so it is not written. Record a "
        f"longer walk of one robot on firm ground. {_ROUTINE}"
    )


def _stillness(parts: Sequence[SegmentFit]) -> np.ndarray:
    """For each foot, the lower quartile of its speed in the world, over the feet's mean speed."""
    speeds = np.concatenate([np.linalg.norm(p.feet.velocity[p.counted], axis=2) for p in parts])
    return np.percentile(speeds, 25, axis=0) / (speeds.mean() + 1e-9)


def _trial(whole: SegmentFit, x: np.ndarray, yaw: float) -> float:
    """The feet's speed in stance, if the IMU were turned by ``yaw`` about the vertical."""
    middle = int(np.median(np.flatnonzero(whole.walking)))
    part = whole.part(max(middle - _TRIAL_STEPS // 2, 0), middle + _TRIAL_STEPS // 2)
    x, rotation = x.copy(), whole.unknowns["imu_rotation"]
    x[rotation] += yaw * whole.states[:, UP].mean(axis=0)
    fit = Fit([part], x)
    for _ in range(_TRIAL_ITERATIONS):
        fit.reweigh()
    return float(np.percentile(np.linalg.norm(part.feet.velocity, axis=2), 25))
