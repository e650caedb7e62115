"""The steps of a calibration: fit, choose what to change, check, and state what was found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.kinematics.urdf import Model
from inekf_ros.offline.alignment.align import TruthAlignment
from inekf_ros.offline.calibrate import refusals, results
from inekf_ros.offline.calibrate.contact_offset import contact_delay
from inekf_ros.offline.calibrate.fit import Fit, HeldOutCheck, check, hold_out, walking_time
from inekf_ros.offline.calibrate.noise import noise_levels
from inekf_ros.offline.calibrate.posterior import OBSERVED, Posterior
from inekf_ros.offline.calibrate.results import Calibration, FittedParameter, Status
from inekf_ros.offline.calibrate.segment import WalkSegment
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.truth import add_truth, gyroscope_scale
from inekf_ros.offline.calibrate.unknowns import Unknowns, prior_of
from inekf_ros.offline.trajectory import Trajectory

_FIRST_ITERATIONS = 30  # at most; simulated walks need about 12
_LATER_ITERATIONS = 6  # at most, from a fit that has converged before
_CLEARLY_WORSE = 1.05  # ratio of the held-out residuals; chance gives less, even in a short walk
_CONTACTS_DIFFER = 2.5  # standard deviations, within which the contacts share the joints' offset


class CalibrationWalk(NamedTuple):
    """The segments of one bag."""

    segments: Sequence[WalkSegment]
    truth: Trajectory | None = None


def calibrate(
    walks: Sequence[CalibrationWalk], config: Config, model: Model, level: bool = False
) -> Calibration:
    """Calibrate the robot of ``config``, with which the segments were cut.

    ``level`` says that the floor is level. Either all walks have truth, or none has.
    Raises `CannotCalibrate` if the walks allow no calibration, and `InekfError` for bad truth.
    """
    segments = [segment for walk in walks for segment in walk.segments]
    refusals.require_data(segments, config)
    unknowns = Unknowns(config, model, segments)
    pairs = [(SegmentFit(unknowns, s, level), walk.truth) for walk in walks for s in walk.segments]
    parts = [part for part, _ in pairs if part.walking.any()]
    truths = [truth for part, truth in pairs if part.walking.any() and truth is not None]
    refusals.require_walking(parts)
    refusals.require_upright(parts)
    unknowns.orient_soles(np.sum([part.up_in_foot for part in parts], axis=0))
    hold_out(parts)

    fit, everything = Fit(parts, unknowns.mean), np.ones(unknowns.size, bool)
    try:
        posterior = fit.converge(everything, _FIRST_ITERATIONS, "fitting")
    except np.linalg.LinAlgError:
        raise refusals.misfit("the fit diverges") from None
    refusals.require_fit(fit, unknowns)
    prior = unknowns.sigma.copy()
    gyroscope = unknowns["gyroscope_scale"]
    prior[gyroscope] = scale_prior = prior_of(config.uncertainty).gyroscope_scale
    gyroscope_sigma = prior[gyroscope]
    alignments: list[TruthAlignment] = []
    if truths:
        alignments = add_truth(parts, truths, fit.x)
        unknowns.mean[gyroscope], gyroscope_sigma = gyroscope_scale(alignments, scale_prior)
        posterior = fit.converge(everything, _LATER_ITERATIONS, "fitting to the truth")
    best, sigma = fit.x, posterior.sigma()
    sigma[gyroscope] = gyroscope_sigma
    observed = sigma < OBSERVED * prior

    held_out = _change_and_check(fit, posterior, unknowns)
    # Where a value is kept, its distance from the best fit is part of its error.
    sigma = np.where(observed, np.hypot(sigma, fit.x - best), prior)
    statuses = list(map(_status, fit.x, observed, prior))
    calibration = Calibration(
        results.config_values(unknowns, fit.x),
        list(results.fitted_parameters(unknowns, fit.x, sigma, statuses)),
        held_out,
        walking_time(parts),
        level,
        len(parts),
        alignments,
    )
    _add_contact_offset(calibration, fit, config)
    for key, value in noise_levels(fit, config).items():
        calibration.keys[key] = results.significant(value)
    for kind in unknowns.kinds:
        if len(left := sigma[unknowns[kind]]):
            remaining = np.sqrt(np.mean(left**2))
            calibration.keys[f"uncertainty.{kind}"] = results.significant(remaining)
    return calibration


def _change_and_check(fit: Fit, posterior: Posterior, unknowns: Unknowns) -> HeldOutCheck:
    """Fit what is worth changing. If that is worse on the held-out part, change less."""

    def attempt(free: np.ndarray) -> HeldOutCheck:
        fit.x = posterior.mean(free)
        fit.converge(free, _LATER_ITERATIONS, "fitting what needs to change")
        return check(fit.parts, fit.x)

    chosen = posterior.worth_changing()
    first = held_out = attempt(chosen)
    offset_alone = chosen & (np.arange(unknowns.size) == unknowns["time_offset"].start)
    if held_out.is_worse and 0 < offset_alone.sum() < chosen.sum():
        held_out = attempt(offset_alone)
    if held_out.is_worse and first.residuals[1] < _CLEARLY_WORSE * first.residuals[0]:
        unknowns.mean[:] = 0.0
        held_out = attempt(np.zeros(unknowns.size, bool))
    if held_out.is_worse:
        raise refusals.worse(first)
    return held_out


def _status(correction: float, observed: bool, prior: float) -> Status:
    if correction:
        return "changed"
    return "kept" if observed else "not observed" if prior else "fixed"


def _add_contact_offset(calibration: Calibration, fit: Fit, config: Config) -> None:
    """Contacts usually come over the joints' bus, so they share its offset unless they differ."""
    contacts, key = config.contacts, "contacts.time_offset"
    if contacts.source not in ("flag", "force"):
        return
    (joints,) = calibration.of("joints.time_offset")
    delay, sigma, status = joints.value - joints.before, joints.sigma, joints.status
    if set(contacts.topics) != {config.joints.topic} and status != "fixed":
        if measured := contact_delay(fit.parts, fit.x):
            sigma = measured[1]
            delay = measured[0] if abs(measured[0] - delay) > _CONTACTS_DIFFER * sigma else delay
            status = "changed" if delay else "kept"
        else:
            delay, sigma, status = 0.0, prior_of(config.uncertainty).time_offset, "not observed"
    value = calibration.keys[key] = results.rounded(contacts.time_offset + delay)
    calibration.parameters.insert(
        1, FittedParameter(key, "", contacts.time_offset, value, sigma, status)
    )
