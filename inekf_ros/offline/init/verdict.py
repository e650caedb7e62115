"""Whether the best setup explains the data at all."""

from dataclasses import replace

import numpy as np

from inekf_ros.errors import Finding
from inekf_ros.offline.init.agreement import Fit
from inekf_ros.offline.init.search import CLEAR_GAIN, HypothesisSearch, angle
from inekf_ros.offline.init.sheet import Sheet, listed

# In its calmest quarter, a foot may move at this part of a swing's speed, within these bounds.
_SLIDING_PART, _SLIDING = 0.15, (0.05, 0.2)  # m/s
_FROM_MOTION = {"imu.xyz", "imu.rpy", "joints.names", "joints.flipped", "joints.time_offset"}
_REMEDY = "Check that the URDF is this robot's, the units, and the joints' zeros and order."


def verdict(sheet: Sheet, search: HypothesisSearch, fit: Fit) -> str:
    """If legs and IMU disagree, nothing that their motion showed stays sure."""
    if not (cause := _disagreement(search, fit)):
        speed, seconds = np.median(fit.speeds[fit.planted]), search.agreement.windows.seconds
        return f"Legs and IMU agree: planted feet move at {speed:.3f} m/s, over {seconds:g} s."
    sheet.findings.append(Finding("legs-disagree", cause))
    for key in (_FROM_MOTION & {*sheet.answers}) - {*sheet.given}:
        reason = "the best of setups that all fit badly"
        sheet.answers[key] = sheet.answers[key]._replace(sureness="unsure", reason=reason)
    return "Legs and IMU disagree, so do not trust this config."


def _disagreement(search: HypothesisSearch, fit: Fit) -> str:
    agreement, setup, start = search.agreement, fit.setup, search.start
    if angle(setup.R, start.R) > 1:  # a negated accelerometer passes for an IMU upside down
        negated = replace(search, agreement=replace(agreement, windows=agreement.windows.negated()))
        if negated.aligned(replace(start, names=setup.names)).beats(fit, CLEAR_GAIN):
            return "The accelerometer has the wrong sign. Publish +9.81 on an axis that points up."
    calm = np.quantile(fit.speeds, 0.25, axis=1).mean(axis=0)
    most = np.clip(_SLIDING_PART * np.quantile(fit.speeds, 0.9), *_SLIDING)
    if sliding := [leg.foot for leg, v in zip(agreement.legs, calm, strict=True) if v > most]:
        return f"In no setup that was tried does {listed(sliding)} stand still. {_REMEDY}"
    if (flips := len(setup.flipped ^ start.flipped)) > 1 and not search.is_round(setup):
        return f"The best setup has an odd turn of the IMU and {flips} flipped joints. {_REMEDY}"
    return ""
