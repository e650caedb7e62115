"""Recognise wheels, and find their radius from the URDF or from changes of speed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.kinematics.build import axle
from inekf_ros.kinematics.urdf import Model
from inekf_ros.offline.init.draft import Confidence, ConfigDraft
from inekf_ros.offline.init.excerpts import BagExcerpts, Column
from inekf_ros.offline.init.foot_shape import CollisionShape
from inekf_ros.offline.init.stance_fit import StanceFit, StanceProblem
from inekf_ros.offline.init.urdf_legs import LegModel

_RADIUS_KEY = "robot.foot_radius"
_FROM_URDF = "of the URDF's collision shape"
_GUESS = "a guess, since the speed hardly changes. Give it, or record starts and stops"
_USUAL_RADIUS = 0.2  # of the leg's length, as on a Go2-W; only a start for the search
_MAX_SIGMA = 0.2  # of the radius; a vaguer fit is no better than that start
_LIKELY_SIGMA = 0.02  # of the radius
_CLEAR_DIFFERENCE = 0.05  # of the radius; a tyre's load and the accelerometer's scale explain less
_DIFFERENCE_SIGMAS = 3.0  # on top of that

_SMOOTH_DEGREE = 6  # of the polynomial that follows the changes of speed in a window, but no noise
_IMU_DRIFT = 0.003  # m/s in a window, beyond a straight line, for a gyroscope bias of 0.002 rad/s
_OUTLIER_SPEED = 0.03  # m/s; a larger residual is of a wheel that is lifted or slips
_ITERATIONS = 20  # of reweighted least squares


class RadiusEstimate(NamedTuple):
    radius: float  # m
    sigma: float  # m


def recognise(
    draft: ConfigDraft,
    recording: BagExcerpts,
    model: Model,
    legs: list[LegModel],
    shapes: Sequence[CollisionShape],
) -> list[LegModel]:
    """The legs, with their wheels if they have any. The draft then gets a first radius.

    Some URDFs give a knee or a biped's ankle no limits, so there the foot must be round, or turn.
    """
    axles, given = [axle(model, leg.foot) for leg in legs], draft.given.get("robot.foot_shape")
    if given == "wheel" and None in axles:
        raise InekfError(
            f"robot.foot_shape is wheel, but '{legs[axles.index(None)].foot}' is not the child "
            "link of a continuous joint. List the wheels' links in robot.feet."
        )
    if None in axles or given not in (None, "wheel"):
        return legs
    tyres = [s.radius for s in shapes if all(axle(model, legs[0].foot, p) for p in s.points)]
    is_likely = any(tyres) or draft.get(_RADIUS_KEY) or (len(legs) > 2 and len(legs[0].ankle))
    if not (given or is_likely or _turns_fully(recording)):
        return legs
    draft.put("robot.foot_shape", "wheel", "likely", "each leg ends in a joint that turns freely")
    if any(tyres):
        draft.put(_RADIUS_KEY, max(tyres), "likely", _FROM_URDF)
    else:
        length = sum(model.joints[name].distance for name in legs[0].joints[1:]) or 0.5
        draft.put(_RADIUS_KEY, round(_USUAL_RADIUS * length, 3), "unsure", _GUESS)
    return [replace(leg, ankle=np.zeros((0, 3)), wheel=leg.joints[-1]) for leg in legs]


def record_radius(draft: ConfigDraft, problem: StanceProblem, fit: StanceFit) -> bool:
    """Record the fitted radius. Returns whether ``fit`` assumed a clearly different one."""
    if not problem.legs[0].wheel:
        return False
    (radius, sigma), assumed = fit_radius(problem, fit), fit.hypothesis.radius
    if not sigma < _MAX_SIGMA * radius:
        return False
    differs = abs(radius - assumed) > _CLEAR_DIFFERENCE * radius + _DIFFERENCE_SIGMAS * sigma
    answer = draft.answers[_RADIUS_KEY]
    is_stated = answer.confidence == "given" or answer.reason == _FROM_URDF
    if differs or not is_stated:
        reason = f"fitted from the changes of speed, to ±{sigma:.1g}"
        confidence: Confidence = "likely"
        if sigma > _LIKELY_SIGMA * radius:
            confidence, reason = "unsure", f"{reason}. Give it, or record starts and stops"
        draft.put(_RADIUS_KEY, round(radius, 4), confidence, reason, is_stated or answer.corrects)
    return abs(draft.get(_RADIUS_KEY) - assumed) > _LIKELY_SIGMA * radius


def is_radius_a_guess(draft: ConfigDraft) -> bool:
    return _RADIUS_KEY in draft.answers and draft.answers[_RADIUS_KEY].reason == _GUESS


def _turns_fully(recording: BagExcerpts) -> bool:
    """Whether any joint makes a whole turn within an excerpt."""
    return any(
        np.ptp(np.unwrap(column.values)) > 2 * np.pi
        for topic, candidate in recording.candidates.items()
        if candidate.joints
        for series in recording.series(topic)
        for column in series.fields[candidate.joints[0]].values()
        if len(column.values)
    )


def unwrapped(recording: BagExcerpts, topic: str) -> BagExcerpts:
    """A copy whose angles do not wrap, so that they can be interpolated."""
    path = recording.candidates[topic].joints[0]
    excerpts = [dict(excerpt) for excerpt in recording.excerpts]
    for excerpt in excerpts:
        if series := excerpt.get(topic):
            columns = {
                label: Column(column.rows, np.unwrap(column.values))
                for label, column in series.fields[path].items()
            }
            excerpt[topic] = replace(series, fields=series.fields | {path: columns})
    return replace(recording, excerpts=excerpts)


def fit_radius(problem: StanceProblem, fit: StanceFit) -> RadiusEstimate:
    """Regress the velocity of the wheels' centres, which the IMU gives, on their rolling.

    Only the mean of all wheels is used. Their differences in a turn depend on skid, and on where
    along its axle each tread lies, which a URDF with a mesh does not say.
    """
    centres, contacts = (
        problem.foot_velocities(replace(fit.hypothesis, radius=radius)).mean(axis=2)
        for radius in (0.0, 1.0)
    )
    pair = np.stack([centres, centres - contacts])
    powers = np.vander(np.linspace(-1, 1, centres.shape[1]), _SMOOTH_DEGREE + 1, increasing=True)
    weights = np.ones((*centres.shape[:2], 1))
    for _ in range(_ITERATIONS):
        velocity, rolling = pair - _projected(pair, powers[:, :2], weights)
        # An instrumental variable, since the encoders' noise is in both velocities.
        smooth = _projected(rolling, powers, weights)
        information = np.sum(weights * smooth**2) + 1e-12
        radius = np.sum(weights * smooth * velocity) / information
        residuals = velocity - radius * rolling
        weights = 1 / (np.sum(residuals**2, axis=2, keepdims=True) + _OUTLIER_SPEED**2)
    by_scatter = np.linalg.norm(np.sum(weights * smooth * residuals, axis=(1, 2))) / information
    by_drift = _IMU_DRIFT * np.sqrt(weights.sum() / information / len(weights))
    return RadiusEstimate(float(radius), float(np.hypot(by_scatter, by_drift)))


def _projected(values: np.ndarray, powers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The polynomial that best fits the values of each window."""
    weighted = (weights * powers).swapaxes(1, 2)
    return powers @ np.linalg.solve(weighted @ powers, weighted @ values)
