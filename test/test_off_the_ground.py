"""A robot that hangs, lies or is carried."""

from dataclasses import replace

import logs
import numpy as np
import pytest
import simulated

from inekf_ros.offline.evaluation import evaluate

MS = 1_000_000


def off_the_ground(log, seconds, motion):
    """Calls for a time with stiff legs and no force. ``motion(t)`` gives the IMU's two readings."""
    rng, t = np.random.default_rng(1), np.arange(1, seconds * 100 + 1) / 100
    gyroscope, accelerometer = motion(t)
    return replace(
        log[np.zeros(len(t), int)],
        stamp_ns=log.stamp_ns[-1] + np.round(t * 1e9).astype(np.int64),
        gyroscope=rng.normal(gyroscope + log.gyroscope[:500].mean(0), 0.002),
        accelerometer=rng.normal(accelerometer + log.accelerometer[:500].mean(0), 0.02),
        signals=np.zeros((len(t), 4)),
    )


def still(t):
    return np.zeros((2, len(t), 3))


def still_after_a_blow(t):
    gyroscope, accelerometer = still(t)
    gyroscope[:10, 0], accelerometer[:10, 0] = 1.0, 15.0  # that the IMU got wrong
    return gyroscope, accelerometer


def carried(t):
    shake = np.sin(np.outer(t, [6.0, 9.0, 12.0]))
    return 0.3 * shake * [0, 0, 1], 2.0 * np.cos(np.outer(t, [6.0, 9.0, 12.0]))


@pytest.mark.parametrize(
    ("motion", "seconds", "reach"),
    [(still, 600, 0.1), (still_after_a_blow, 600, 5), (carried, 60, 30)],
)
def test_off_the_ground_it_does_not_fly_away_and_recovers(motion, seconds, reach):
    log = simulated.walk(
        "go2", duration=8.0, gait=simulated.Gait(start=2.0, stop=6.5, turn_rate=0.0)
    )
    _, estimator = log.run()
    lifted = off_the_ground(log, seconds, motion)
    estimates, _ = lifted.run(estimator=estimator)
    assert np.linalg.norm(estimates.position - estimates.position[0], axis=1).max() < reach
    assert not estimates.contacts[50:].any()
    if motion is carried:  # it follows the IMU, so it drifts, and its covariance says so
        sigmas = np.sqrt(np.diag(estimates.pose_covariance[-1])[:3])
        assert (np.abs(estimates.position[-1] - estimates.position[0]) < 3 * sigmas).all()

    shift = lifted.stamp_ns[-1] + 2 * MS - log.stamp_ns[0]
    again = replace(log, stamp_ns=log.stamp_ns + shift)
    estimates, _ = again.run(estimator=estimator)
    truth = replace(log.truth, stamp_ns=again.stamp_ns)
    assert evaluate(logs.trajectory(estimates), truth).ate_m < 0.03
    assert not estimator.findings
