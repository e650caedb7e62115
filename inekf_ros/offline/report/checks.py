"""What the numbers of a run show, each held against a limit. docs/report.md lists the limits."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from inekf_ros.offline.report.run import Run, Table

_TOLD_GAP = 0.25  # s; a longer one is a finding already


class Level(IntEnum):
    FINE = 0
    DOUBT = 1
    FAULT = 2


class Check(NamedTuple):
    label: str
    value: str
    level: Level
    advice: str  # holds where the level is not FINE


def checks(run: Run) -> list[Check]:
    found = [*_against_truth(run), _uncertainty(run), *_support(run)]
    if run.trace:
        found += [*_consistency(run.trace), *_slips(run, run.trace), *_timing(run, run.trace)]
    return [*found, *_aiding(run), *_restarts(run)]


def length(metres: float) -> str:
    if metres < 0.01:
        return f"{1000 * metres:.1f} mm"
    return f"{100 * metres:.1f} cm" if metres < 1 else f"{metres:,.1f} m"


def _level(value: float, doubt: float, fault: float = np.inf) -> Level:
    """NaN is beyond every limit."""
    return Level.FINE if value <= doubt else Level.DOUBT if value <= fault else Level.FAULT


def _against_truth(run: Run) -> Iterator[Check]:
    if not run.errors:
        return
    ate, path = run.errors["ate_m"], run.errors["path_m"]
    yield Check(
        "RMS error against truth",
        f"{length(ate)} over {length(path)}",
        _level(ate, 0.03 + 0.01 * path, 0.1 + 0.05 * path),
        f"The estimate is {length(ate)} from the truth over {length(path)}. Check "
        "robot.foot_radius and the IMU's mounting, and that the truth is of the base, on the "
        "IMU's clock.",
    )
    if run.truth is not None:
        end = np.flatnonzero(np.isfinite(run.truth.position[:, 0]))[-1]
        drift, reach = run.errors["drift_m"], 3 * run.sigma[end]
        yield Check(
            "Final error, and the filter's 3σ there",
            f"{length(drift)}, {length(reach)}",
            _level(drift, reach + 0.01),
            f"The filter is too sure of itself: it ends {length(drift)} off, and allows for "
            f"{length(reach)}. Do not rely on its covariance. Unless the truth is that noisy, look "
            "for an error that repeats in each step: the foot's radius, a mounting, a time offset.",
        )


def _uncertainty(run: Run) -> Check:
    reach = 3 * run.sigma.max()
    return Check(
        "The filter's largest 3σ of position",
        f"{length(reach)} over {length(run.distance)}",
        _level(reach, 0.5 + 0.15 * run.distance, 2 + run.distance),
        f"By the filter's own account, its position in odom may be off by {length(reach)}. "
        "Look for a time in which neither feet nor another sensor held it.",
    )


def _support(run: Run) -> Iterator[Check]:
    aloft = 1 - np.any(list(run.contacts.values()), axis=0).mean()
    aided = any(used for used, _ in run.aiding.values())
    if run.contacts or not aided:
        yield Check(
            "Time with no foot planted",
            f"{aloft:.0%}",
            _level(aloft, 0.6, 1.0 if aided else 0.9),
            f"No foot was planted for {aloft:.0%} of the time, and on the IMU alone position "
            "drifts within seconds. Check robot.feet, and that joints and contacts arrive.",
        )


def _consistency(trace: Table) -> Iterator[Check]:
    nis = trace["nis"][np.isfinite(trace["nis"])]
    if len(nis):
        high = (nis > 3).mean()
        yield Check(
            "The legs' mean NIS, and time above 3",
            f"{nis.mean():.2g}, {high:.0%}",
            _level(high, 0.05),
            f"For {high:.0%} of the time, the legs differed from the prediction by far more than "
            "the noise values allow. Check the joints' signs and imu.rpy; if they are right, "
            "raise joints.position_noise.",
        )


def _slips(run: Run, trace: Table) -> Iterator[Check]:
    slid = {foot: slip.sum() for foot, slip in trace.by_foot("slip_").items()}
    if not slid:
        return
    foot = max(slid, key=slid.__getitem__)
    total, others = sum(slid.values()), [slid[other] for other in slid if other != foot]
    if slid[foot] > 0.3 + 0.05 * run.distance + 5 * max(others, default=np.inf):
        level = Level.DOUBT
        advice = (
            f"{foot} seems to slide {length(slid[foot])} while planted, far more than any other "
            "foot. Check the signs and zeros of that leg's joints, and its contact sensor."
        )
    else:
        level = _level(total, 0.3 + 0.17 * run.distance)
        advice = (
            f"Planted feet seem to slide {length(total)} in all, on a path of "
            f"{length(run.distance)}. The filter allows for that, but less well the more there "
            "is. Unless the ground was slippery, run inekf init on this bag: a time offset, a "
            "turned IMU or swapped contacts look the same."
        )
    yield Check("Slip seen, all feet together", length(total) if total else "none", level, advice)


def _timing(run: Run, trace: Table) -> Iterator[Check]:
    period = run.duration / max(run.samples - len(run.segments), 1)
    intervals = trace["imu_interval"]
    usual, longest = np.median(intervals), intervals.max()
    if usual > max(3 * period, 0.005):
        level = Level.DOUBT
        advice = (
            f"The IMU's stamps come in bursts: {1e3 * usual:.0f} ms often pass between two, where "
            f"the mean is {1e3 * period:.1f} ms. They are spread evenly, which is a guess. Stamp "
            "each sample in the driver, with the time at which it was measured."
        )
    else:
        gaps = intervals[(intervals > max(3 * period, 0.03)) & (intervals <= _TOLD_GAP)]
        level = _level(gaps.sum(), 0.25 + 0.02 * run.duration)
        advice = (
            f"The IMU has {len(gaps)} short gaps, {gaps.sum():.1f} s in all, and motion in them is "
            "a guess. Check its link, and the load on the computer."
        )
    value = f"{1e3 * period:.1f} ms, {1e3 * longest:.1f} ms"
    yield Check("Mean and longest IMU interval", value, level, advice)
    if np.isfinite(trace["joint_age"]).any():
        late = (trace["joint_age"] > 0.1).mean()
        yield Check(
            "Time with joints over 0.1 s behind",
            f"{late:.0%}",
            _level(late, 0.05),
            f"For {late:.0%} of the time the joints were late or silent, and the legs could not "
            "be used. Check their driver and their link.",
        )


def _aiding(run: Run) -> Iterator[Check]:
    for sensor, (used, rejected) in run.aiding.items():
        yield Check(
            f"{sensor}: used, rejected",
            f"{used:,.0f}, {rejected:,.0f}",
            _level(rejected / (used + rejected) if used else 1.0, 0.3),
            f"Of {sensor}, {used:,.0f} measurements were used and {rejected:,.0f} rejected. "
            "Check that it sends data, and its mounting, stamps and noise.",
        )


def _restarts(run: Run) -> Iterator[Check]:
    if restarts := len(run.segments) - 1:
        yield Check(
            "Restarts",
            str(restarts),
            Level.DOUBT,
            f"The run has {restarts + 1} segments, each with an odom of its own. "
            "Compare positions only within one.",
        )
