"""Checks of a run's statistics against limits. docs/report.md lists the limits."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from inekf_ros.monitor.status import DEGRADED, LOST, UNSUPPORTED
from inekf_ros.offline.report.run import Run, Table

_REPORTED_GAP = 0.25  # s; the estimator reports a longer gap as a finding
_CONVERGENCE = 0.5  # s from the first estimate, in which a start in mid-stride may still be `lost`
_LONGEST_UNSUPPORTED = 1.0  # s in all; the IMU alone drifts by centimetres in this time


class Level(IntEnum):
    OK = 0
    WARNING = 1
    FAULT = 2


class Check(NamedTuple):
    label: str
    value: str
    level: Level
    advice: str  # shown if the level is not OK


def checks(run: Run) -> list[Check]:
    found = [*drift_checks(run), *_status(run), _uncertainty(run), *_foot_contact(run)]
    if run.trace:
        found += [*_consistency(run.trace), *_slips(run, run.trace), *_timing(run, run.trace)]
    return [*found, *_aiding(run), *_restarts(run)]


def drift_checks(run: Run) -> list[Check]:
    """Those that measure the error itself, by the truth or by a declaration."""
    return [*_against_truth(run), *_declared_drift(run)]


def length(metres: float) -> str:
    if metres < 0.01:
        return f"{1000 * metres:.1f} mm"
    return f"{100 * metres:.1f} cm" if metres < 1 else f"{metres:,.1f} m"


def _level(value: float, warning: float, fault: float = np.inf) -> Level:
    """The level of a value. NaN exceeds every limit."""
    return Level.OK if value <= warning else Level.WARNING if value <= fault else Level.FAULT


def _against_truth(run: Run) -> Iterator[Check]:
    if not run.errors:
        return
    ate, path = run.errors["ate_m"], run.errors["path_m"]
    yield Check(
        "RMS error against truth",
        f"{length(ate)} over {length(path)}",
        _level(ate, 0.03 + 0.01 * path, 0.1 + 0.05 * path),
        f"The estimate is {length(ate)} from the truth over {length(path)}. Check "
        f"{'robot.foot_radius and ' * bool(run.contacts)}the IMU's extrinsics. If the truth is of "
        "a marker, or on another clock, use --align-truth.",
    )
    if run.truth is not None:
        end = np.flatnonzero(np.isfinite(run.truth.position[:, 0]))[-1]
        drift, three_sigma = run.errors["drift_m"], 3 * run.sigma[end]
        yield Check(
            "Final error, and the filter's 3σ there",
            f"{length(drift)}, {length(three_sigma)}",
            _level(drift, three_sigma + 0.01),
            f"The filter is overconfident: its final error is {length(drift)}, but its 3σ is "
            f"{length(three_sigma)}. Do not rely on its covariance. Unless the truth is that "
            f"noisy, look for a systematic error: {'the foot radius, ' * bool(run.contacts)}a "
            "sensor's extrinsics or a time offset.",
        )


def _declared_drift(run: Run) -> Iterator[Check]:
    path = run.drift.get("path_m", 0.0)
    for key, label, claim in (
        ("loop_m", "Gap in the declared loop", "the run really ends where it began"),
        ("level_m", "Height drift on the declared level floor", "the floor really is level"),
    ):
        if np.isfinite(error := abs(run.drift.get(key, np.nan))):
            yield Check(
                label,
                f"{length(error)} over {length(path)}",
                _level(error, 0.05 + 0.02 * path, 0.2 + 0.1 * path),
                f"If {claim}, the estimate has drifted by {length(error)} over {length(path)}. "
                "Look for a systematic error, such as the IMU's extrinsics or a time offset.",
            )


def _status(run: Run) -> Iterator[Check]:
    if "status" not in run.states.names:  # the folders of earlier releases lack it
        return
    codes = run.states["status"]
    has_converged = run.states.time > _CONVERGENCE
    share = ((codes == DEGRADED) | ((codes == LOST) & has_converged)).mean()
    yield Check(
        "Time degraded or lost",
        f"{share:.1%}",
        Level.FAULT if (codes == LOST).mean() > 0.5 else _level(share, 0.0),
        f"For {share:.1%} of the time, an input was stale or contradicted the others, and the "
        "estimate was not to be trusted. The status plot shows when. If no other finding names "
        "the cause, run inekf init on this bag.",
    )
    if run.contacts:
        share = (codes == UNSUPPORTED).mean()
        yield Check(
            "Time unsupported",
            f"{share:.1%}",
            _level(share * run.duration, _LONGEST_UNSUPPORTED),
            f"For {share * run.duration:.1f} s the robot was carried, hung or lay, so its legs "
            "did not limit the drift. The status plot shows when.",
        )


def _uncertainty(run: Run) -> Check:
    three_sigma = 3 * run.sigma.max()
    return Check(
        "The filter's largest 3σ of position",
        f"{length(three_sigma)} over {length(run.distance)}",
        _level(three_sigma, 0.5 + 0.15 * run.distance, 2 + run.distance),
        f"The filter's covariance allows a position error of {length(three_sigma)} in odom. Look "
        f"for a period without {'foot contacts or ' * bool(run.contacts)}aiding measurements.",
    )


def _foot_contact(run: Run) -> Iterator[Check]:
    airborne = 1 - np.any(list(run.contacts.values()), axis=0).mean()
    aided = any(used for used, _ in run.aiding.values())
    if not (run.contacts or aided):
        yield Check(
            "Sensors that observe the position",
            "none",
            Level.FAULT,
            "Only the IMU is used, which gives the tilt but neither velocity nor position. Add an "
            "aiding sensor to the config, or let `inekf init` find the legs of a legged robot.",
        )
    elif run.contacts:
        yield Check(
            "Time with no foot in contact",
            f"{airborne:.0%}",
            _level(airborne, 0.6, 1.0 if aided else 0.9),
            f"No foot was in contact for {airborne:.0%} of the time. With the IMU alone, the "
            "position drifts within seconds. Check robot.feet, and that joints and contacts "
            "arrive.",
        )


def _consistency(trace: Table) -> Iterator[Check]:
    nis = trace["nis"][np.isfinite(trace["nis"])]
    if len(nis):
        high = (nis > 3).mean()
        yield Check(
            "The legs' mean NIS, and time above 3",
            f"{nis.mean():.2g}, {high:.0%}",
            _level(high, 0.05),
            f"For {high:.0%} of the time, the legs' innovations were much larger than the noise "
            "settings predict. Check the joints' signs and imu.rpy. If they are right, raise "
            "joints.position_noise.",
        )


def _slips(run: Run, trace: Table) -> Iterator[Check]:
    slip_totals = {foot: slip.sum() for foot, slip in trace.by_foot("slip_").items()}
    if not slip_totals:
        return
    foot = max(slip_totals, key=slip_totals.__getitem__)
    total, others = (
        sum(slip_totals.values()),
        [slip_totals[other] for other in slip_totals if other != foot],
    )
    if slip_totals[foot] > 0.3 + 0.05 * run.distance + 5 * max(others, default=np.inf):
        level = Level.WARNING
        advice = (
            f"{foot} seems to slip {length(slip_totals[foot])} during stance, far more than any "
            "other foot. Check the signs and zeros of that leg's joints, and its contact sensor."
        )
    else:
        level = _level(total, 0.3 + 0.17 * run.distance)
        advice = (
            f"The stance feet seem to slip {length(total)} in total, on a path of "
            f"{length(run.distance)}. The filter models slip, but loses accuracy as it grows. "
            "Unless the ground was slippery, run inekf init on this bag: a time offset, a "
            "rotated IMU or swapped contacts look the same."
        )
    yield Check("Total slip of all feet", length(total) if total else "none", level, advice)


def _timing(run: Run, trace: Table) -> Iterator[Check]:
    period = run.duration / max(run.samples - len(run.segments), 1)
    intervals = trace["imu_interval"]
    usual, longest = np.median(intervals), intervals.max()
    if usual > max(3 * period, 0.005):
        level = Level.WARNING
        advice = (
            f"The IMU's timestamps come in bursts: intervals of {1e3 * usual:.0f} ms are common, "
            f"but the mean is {1e3 * period:.1f} ms. The filter assumes that the samples were "
            "evenly spaced. In the driver, stamp each sample with the time at which it was "
            "measured."
        )
    else:
        gaps = intervals[(intervals > max(3 * period, 0.03)) & (intervals <= _REPORTED_GAP)]
        level = _level(gaps.sum(), 0.25 + 0.02 * run.duration)
        advice = (
            f"The IMU has {len(gaps)} short gaps, {gaps.sum():.1f} s in total, during which the "
            "motion was not measured. Check its connection and the computer's load."
        )
    value = f"{1e3 * period:.1f} ms, {1e3 * longest:.1f} ms"
    yield Check("Mean and longest IMU interval", value, level, advice)
    if np.isfinite(trace["joint_age"]).any():
        late = (trace["joint_age"] > 0.1).mean()
        yield Check(
            "Time with a joint latency over 0.1 s",
            f"{late:.0%}",
            _level(late, 0.05),
            f"For {late:.0%} of the time the joints were late or missing, so the legs could not "
            "be used. Check their driver and its connection.",
        )


def _aiding(run: Run) -> Iterator[Check]:
    for sensor, (used, rejected) in run.aiding.items():
        yield Check(
            f"{sensor}: used, rejected",
            f"{used:,.0f}, {rejected:,.0f}",
            _level(rejected / (used + rejected) if used else 1.0, 0.3),
            f"{used:,.0f} {sensor} measurements were used and {rejected:,.0f} were rejected. "
            "Check that the sensor sends data, and check its extrinsics, timestamps and noise.",
        )


def _restarts(run: Run) -> Iterator[Check]:
    if restarts := len(run.segments) - 1:
        yield Check(
            "Restarts",
            str(restarts),
            Level.WARNING,
            f"The run has {restarts + 1} segments, each with its own odom frame. "
            "Compare positions only within one segment.",
        )
