"""A calibration in words and tables, for the terminal, the layer's comments and the page."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from inekf_ros.offline.alignment.summary import alignment_rows, to_summary
from inekf_ros.offline.calibrate.results import Calibration, FittedParameter

_DEGREES = 180 / math.pi


class KeyDescription(NamedTuple):
    title: str
    unit: str
    factor: float  # from the key's unit to `unit`
    motion: str  # that would show it


KEYS = {
    "joints.time_offset": KeyDescription("Time offset of the joints", "ms", 1e3, "walk faster"),
    "contacts.time_offset": KeyDescription(
        "Time offset of the contacts", "ms", 1e3, "take distinct steps that the sensor reports"
    ),
    "imu.rpy": KeyDescription(
        "Rotation of the IMU about its own axes",
        "deg",
        _DEGREES,
        "turn in place both ways, and start and stop quickly",
    ),
    "imu.xyz": KeyDescription(
        "Position of the IMU", "mm", 1e3, "roll, pitch and turn the trunk quickly"
    ),
    "joints.zeros": KeyDescription(
        "Joint zeros",
        "deg",
        _DEGREES,
        "walk sideways and backwards, turn, and change the body's height. The zero of a leg's "
        "last joint hardly moves the foot, and may never show",
    ),
    "robot.link_length_errors": KeyDescription(
        "Link length errors", "mm", 1e3, "take long strides at several heights, and turn in place"
    ),
    "joints.compliance": KeyDescription(
        "Joint compliance", "mrad/(N m)", 1e3, "load those joints, by quick starts and sidesteps"
    ),
    "robot.foot_radius": KeyDescription(
        "Foot radius", "mm", 1e3, "take long strides at several heights, so that the feet roll far"
    ),
    "robot.foot_offset": KeyDescription(
        "Move of the sole along its normal", "mm", 1e3, "roll the feet over heel and toe"
    ),
    "imu.accelerometer_scale": KeyDescription(
        "Accelerometer scale", "", 1.0, "start and stop quickly, forwards and sideways"
    ),
    "imu.gyroscope_scale": KeyDescription(
        "Gyroscope scale", "", 1.0, "turn far about those axes, and give --truth"
    ),
}


def numbers(parameter: FittedParameter) -> tuple[str, str, str]:
    """Its configured value, its value and its standard deviation, to that deviation's digits."""
    factor = KEYS[parameter.key].factor
    sigma = abs(factor * parameter.sigma)
    decimals = min(max(1 - math.floor(math.log10(sigma)), 0), 7) if sigma else 3
    before, value, spread = (
        f"{round(number, decimals) + 0.0:.{decimals}f}"
        for number in (factor * parameter.before, factor * parameter.value, sigma)
    )
    return before, value, spread


def heading(key: str) -> str:
    title, unit, _, _ = KEYS[key]
    return f"{title} ({unit})" if unit else title


def outcome(calibration: Calibration) -> str:
    check = calibration.check
    before, after = (f"{1e3 * residual:.1f}" for residual in check.residuals)
    floor = " on a level floor" * calibration.level
    agrees = all(parameter.status != "changed" for parameter in calibration.parameters)
    return (
        "No correction beats the config, so only noise levels and uncertainties are new. "
        * agrees
        + f"Of {calibration.walking_time:.0f} s of walking{floor}, {check.seconds:.1f} s were held "
        f"out of the fit. There the residual is {before} mm/s before and {after} mm/s after."
    )


def unobserved(calibration: Calibration) -> Iterator[str]:
    """One remark for each key of which the walk did not show everything."""
    for key, description in KEYS.items():
        parameters = calibration.of(key)
        hidden = [p.label for p in parameters if p.status == "not observed"]
        if hidden:
            which = f" of {', '.join(hidden)}" * (len(hidden) < len(parameters))
            yield f"{key}{which}: to observe it, {description.motion}."
    if not calibration.of("joints.compliance"):
        yield "joints.compliance: to observe it, publish the joints' efforts."


def other_keys(calibration: Calibration, word: str) -> list[tuple[str, str]]:
    """The keys with ``word`` in their name, and their values."""
    return [(key, f"{value:g}") for key, value in calibration.keys.items() if word in key]


def truth_rows(calibration: Calibration) -> list[tuple[str, str]]:
    """Each segment is aligned on its own, and the first one's alignment is shown."""
    if not (alignments := calibration.alignments):
        return []
    rows = [row for row in alignment_rows(to_summary(alignments[0])) if row[0] != "gyroscope scale"]
    return [("segments that the truth fits", f"{len(alignments)} of {calibration.segments}"), *rows]
