"""The rule of docs/safety.md, over faults drawn at random times in simulated walks.

python benchmarks/safety.py [draws of each fault]
"""

import sys
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import logs
import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.monitor.status import AIRBORNE, TRACKING
from inekf_ros.offline.evaluation import truth_in_odom
from inekf_ros.sim.walk import Gait, simulate

SIGMAS = 5.0  # an error within so many standard deviations is within the covariance
IMU, JOINTS, CONTACTS = "queue_imu", "add_joints", "add_contacts"
WALKS = {
    "trot": ("go2", Gait(start=1.5)),
    "fast turn": ("go2", Gait(start=1.5, speed=0.8, turn_rate=-0.5)),
    "biped": ("cassie", Gait(start=1.5, speed=0.4, turn_rate=0.2)),
}
_NOISE = {
    "imu.gyroscope_noise_density": 2e-4,
    "imu.accelerometer_noise_density": 2e-3,
    "imu.gyroscope_random_walk": 2e-5,
    "imu.accelerometer_random_walk": 2e-4,
    "joints.position_noise": 5e-4,
}


@cache
def walk(name):
    preset, gait = WALKS[name]
    made = simulate(load_config(preset, _NOISE), duration=14.0, rate=250, gait=gait)
    return logs.simulated(load_config(preset), made)


def changed(log, during, **edits):
    """The calls of a log in which each ``edit(values)`` has replaced a series for a while."""
    series = {name: getattr(log, name).copy() for name in edits}
    for name, edit in edits.items():
        series[name][during] = edit(series[name][during])
    return replace(log, **series).calls()


def held(columns=slice(None), at=None):
    def edit(values):
        values[:, columns] = values[0, columns] if at is None else at
        return values

    return edit


def silent(*methods):
    def make(log, during, rng):
        first, last = log.stamp_ns[during][[0, -1]]
        return [c for c in log.calls() if c[0] not in methods or not first <= c[1][0] <= last]

    return make


def edited(**edits):
    """Each of ``edits`` draws an edit, given the generator and the number of columns."""

    def make(log, during, rng):
        drawn = {name: draw(rng, getattr(log, name).shape[1]) for name, draw in edits.items()}
        return changed(log, during, **drawn)

    return make


def frozen(*_):
    return held()


def one_frozen(rng, columns):
    return held(rng.integers(columns))


def one_dead(rng, columns):
    return held(rng.integers(columns), 0.0)


def not_numbers(*_):
    return held(at=np.nan)


def offset(low, high):
    def draw(rng, columns):
        step = np.eye(columns)[rng.integers(columns)] * rng.uniform(low, high) * rng.choice([-1, 1])
        return lambda values: values + step

    return draw


def scaled(low, high):
    def draw(rng, columns):
        factor = rng.uniform(low, high) ** rng.choice([-1, 1])
        return lambda values: values * factor

    return draw


def one_flipped(rng, columns):
    signs = 1.0 - 2.0 * np.eye(columns)[rng.integers(columns)]
    return lambda values: values * signs


def noisy(low, high):
    def draw(rng, columns):
        sigma = rng.uniform(low, high)
        return lambda values: rng.normal(values, sigma)

    return draw


def always_on(*_):
    return lambda values: np.full_like(values, values.max())


def always_off(*_):
    return held(at=0.0)


# How each fault is made, and for how long an error from it may go unseen (s).
FAULTS = {
    "all streams silent": (silent(IMU, JOINTS, CONTACTS), 0.0),
    "IMU silent": (silent(IMU), 0.0),
    "joints silent": (silent(JOINTS), 0.1),
    "contacts silent": (silent(CONTACTS), 0.1),
    "IMU frozen": (edited(gyroscope=frozen, accelerometer=frozen), 0.1),
    "IMU not a number": (edited(gyroscope=not_numbers, accelerometer=not_numbers), 0.1),
    "gyroscope axis dead": (edited(gyroscope=one_dead), 0.1),
    "accelerometer axis frozen": (edited(accelerometer=one_frozen), 0.1),
    "joints frozen": (edited(positions=frozen), 0.1),
    "one joint frozen": (edited(positions=one_frozen), 1.0),
    "contacts frozen": (edited(signals=frozen), 0.1),
    "gyroscope bias step": (edited(gyroscope=offset(0.02, 0.1)), 2.0),
    "accelerometer bias step": (edited(accelerometer=offset(0.2, 1.0)), 1.0),
    "large gyroscope bias step": (edited(gyroscope=offset(0.1, 1.0)), 1.0),
    "accelerometer scale": (edited(accelerometer=scaled(1.05, 1.5)), 1.0),
    "one joint flipped": (edited(positions=one_flipped), 1.0),
    "one joint reads zero": (edited(positions=one_dead), 1.0),
    "joint noise": (edited(positions=noisy(0.005, 0.05)), 0.1),
    "contacts always on": (edited(signals=always_on), 0.1),
    "contacts always off": (edited(signals=always_off), 0.1),
}


class Outcome(NamedTuple):
    t: np.ndarray  # s from the start of the log
    is_trusted: np.ndarray
    sigmas: np.ndarray  # the largest error of position, attitude or velocity, over its own sigma
    tilt_deg: np.ndarray
    codes: list


def outcome(log, calls=None):
    estimates, estimator = log.run(calls)
    truth = log.truth
    velocity = np.gradient(truth.position, (truth.stamp_ns - truth.stamp_ns[0]) * 1e-9, axis=0)
    velocity = Rotation.from_quat(truth.quat_xyzw).inv().apply(velocity)
    since = (estimates.stamp_ns - truth.stamp_ns[0], truth.stamp_ns - truth.stamp_ns[0])
    velocity = np.column_stack([np.interp(*since, axis) for axis in velocity.T])
    truth = truth_in_odom(logs.trajectory(estimates), truth.at(estimates.stamp_ns))
    turn = Rotation.from_quat(truth.quat_xyzw) * Rotation.from_quat(estimates.quat_xyzw).inv()
    errors = [truth.position - estimates.position, turn.as_rotvec(), velocity - estimates.velocity]
    variances = [
        np.einsum("nii->ni", estimates.pose_covariance),
        np.einsum("nii->ni", estimates.twist_covariance)[:, :3],
    ]
    return Outcome(
        (estimates.stamp_ns - log.stamp_ns[0]) * 1e-9,
        np.isin(estimates.status_codes, (TRACKING, AIRBORNE)),
        (np.abs(np.hstack(errors)) / np.sqrt(np.hstack(variances))).max(axis=1),
        np.degrees(np.arccos(turn.as_matrix()[:, 2, 2].clip(-1, 1))),
        [finding.code for finding in estimator.findings],
    )


class Trial(NamedTuple):
    description: str
    silently_wrong: float  # s of trusted estimates beyond `SIGMAS`, after the allowed delay
    worst_sigmas: float  # among the same estimates
    recovers: bool


def trial(fault, seed):
    rng, (make, delay) = np.random.default_rng([seed, *fault.encode()]), FAULTS[fault]
    name = rng.choice(list(WALKS))
    log, start, length = walk(name), rng.uniform(3.0, 6.0), np.exp(rng.uniform(-3.0, 1.1))
    if fault in ("gyroscope bias step", "accelerometer bias step"):
        length = np.inf
    result = outcome(log, make(log, (log.t >= start) & (log.t < start + length), rng))
    counts = result.is_trusted & (result.t > start + delay)
    return Trial(
        f"{fault} in the {name}, at {start:.2f} s for {length:.2f} s",
        float(np.sum(counts & ~(result.sigmas < SIGMAS)) * np.median(np.diff(result.t))),
        float(result.sigmas[counts].max(initial=0.0)),
        bool(result.is_trusted[-1]),
    )


def main(draws=30):
    print("| Fault | Draws that break the rule | Longest (s) | Worst error (σ) | Recovered |")
    print("|---|---|---|---|---|")
    for fault in FAULTS:
        trials = [trial(fault, seed) for seed in range(draws)]
        _, wrong, sigmas, recovered = zip(*trials, strict=True)
        print(
            f"| {fault} | {np.count_nonzero(wrong)} of {draws} | {max(wrong):.2f} "
            f"| {max(sigmas):.1f} | {sum(recovered)} |",
            flush=True,
        )
        for failed in trials:
            if failed.silently_wrong or not failed.recovers:
                print(failed, file=sys.stderr)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
