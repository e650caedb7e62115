"""The camera in the estimator, on simulated flights and walks and on `euroc_v101`."""

import subprocess
import sys
from dataclasses import replace
from functools import cache

import aided
import camera_logs
import camera_starts
import logs
import numpy as np
import pytest
from camera_logs import PINHOLE, flight, nees, sinusoidal, stereo
from papers import monte_carlo
from simulated import CALIBRATED

from inekf_ros import load_config
from inekf_ros.sim.walk import Gait, simulate

RIGS = {"mono": PINHOLE, "stereo": stereo(camera_logs.LENSES["plumb_bob"])}


def codes(estimator):
    return {finding.code for finding in estimator.findings}


def checked(log, findings=frozenset()):
    """The estimates, checked for these findings, an early start and a consistent covariance."""
    estimates, estimator = log.run()
    errors, P = log.pose_errors(estimates)
    assert codes(estimator) == findings and log.seconds(estimates.stamp_ns[0]) < 3.0
    assert nees(errors[10:], P[10:], slice(3)).mean() < 4.0
    return estimates


@cache
def walk(speed=0.5):
    """On legs, and with no tracks yet."""
    config = load_config("go2", {"contacts.source": "flag"}, CALIBRATED)
    steps = simulate(config, duration=6.0, rate=200, gait=Gait(speed=speed))
    return camera_logs.on_legs(logs.simulated(config, steps))


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("start", [2.0, -10.0], ids=["from rest", "in flight"])
def test_a_flight_is_tracked(rig, start):
    log = flight(sinusoidal(start=start), 8).with_tracks(RIGS[rig], rate=10)
    assert log.ate(checked(log)) < (0.1 if rig == "mono" else 0.04)


@pytest.mark.parametrize("rig", RIGS)
def test_a_camera_at_rest_does_not_drift(rig):
    log = flight(sinusoidal(start=100.0), 12).with_tracks(RIGS[rig], rate=5, life=100.0)
    assert np.abs(checked(log).position).max() < 0.05


def test_motion_in_a_distant_scene_is_not_mistaken_for_rest():
    checked(flight(sinusoidal(start=2.0), 10).with_tracks(rate=5, depths=(50, 200)))
    creeping = walk(speed=0.04)
    assert creeping.with_tracks(rate=5, depths=(30, 100)).ate() < creeping.ate() + 0.002


@pytest.mark.parametrize("keys", [{"filter.error": "quaternion"}, {"filter.imitation_range": 0.5}])
def test_the_other_forms_differ_a_little(keys):
    log = flight(sinusoidal(start=1.5), 6).with_tracks(rate=5)
    default, other = (each.run()[0].position[-1] for each in (log, log.configured(keys)))
    assert 1e-5 < np.linalg.norm(default - other) < 0.03


def test_the_invariant_filter_is_consistent_on_li_s_path():
    ((position, *_, pose_nees),) = monte_carlo.figures(4, 20.0, ["IEKF"])
    assert position < 1.5 and 0.5 < pose_nees < 2.0


def test_a_wide_range_makes_the_imitating_filter_more_cautious():
    plain, imitating = monte_carlo.figures(1, 15.0, ["IEKF", "IJ-IEKF 2.0"])
    assert imitating[0] < 1.1 * plain[0] and imitating[-1] < plain[-1]


@pytest.mark.parametrize(("seed", "converges"), [(11, False), (14, True)])
def test_a_start_in_flight_is_degraded_until_the_scale_has_converged(seed, converges):
    outcome = camera_starts.outcome(camera_starts.start(seed, duration=9.0))
    assert not outcome.is_tracking[0] and outcome.is_tracking[-1] == converges
    assert (outcome.velocity_error[-1] < 0.2) == converges
    assert max(outcome.velocity_sigmas.max(), outcome.position_sigmas.max()) < 3.0


def test_late_tracks_end_in_the_same_state():
    log = walk().between(0, 4).with_tracks(rate=10).between(0, 4)
    log = replace(log, frames=log.frames[:-6])
    on_time, late = (replace(log, late=late).run() for late in (0.0, 0.4))
    assert late[1].health()["camera_used"] > 5
    np.testing.assert_allclose(late[0].position[-1], on_time[0].position[-1], atol=1e-8)
    np.testing.assert_allclose(late[1].covariance(), on_time[1].covariance(), atol=1e-10)


@pytest.mark.parametrize("rig", RIGS)
def test_the_camera_tracks_a_carried_robot_until_the_feet_reach_the_ground(rig):
    def lifted(method, values):
        is_up = method == "add_contacts" and walk().seconds(values[0]) < 5.0
        return method, (values[0], [0.0] * 4) if is_up else values

    no_camera = replace(walk(), samples=[lifted(*call) for call in walk().samples])
    log = no_camera.with_tracks(RIGS[rig], rate=10)
    estimates = checked(log, {"no-contact"})  # its legs keep stepping
    assert log.ate(estimates) < min(0.03, 0.3 * no_camera.ate())
    assert aided.largest_step(estimates) < 0.02


@pytest.mark.parametrize(
    ("corrupt", "code", "figure", "expected"),
    [
        (lambda log: log.misaligned(6.0), "camera-mounting", "camera_misalignment_deg", 6.0),
        (lambda log: log.stamped_late(0.04), "camera-stamps", "camera_time_offset_s", -0.04),
    ],
)
def test_wrong_extrinsics_or_a_time_offset_are_estimated_and_reported(
    corrupt, code, figure, expected
):
    log = corrupt(flight(sinusoidal(start=1.5), 12).with_tracks(rate=5))
    estimates, estimator = log.run()
    assert codes(estimator) == {code} and log.ate(estimates) < 0.08
    assert estimator.health()[figure] == pytest.approx(expected, rel=0.15)


def with_ids(change):
    return lambda log: log.corrupted(lambda rng, t, ids, pixels: (change(rng, t, ids), pixels))


BAD = {
    "no CameraInfo": (lambda log: replace(log, infos=()), "camera-info"),
    "no features": (
        lambda log: log.corrupted(camera_logs.with_blackout(0, 9)),
        "camera-no-features",
    ),
    "all NaN": (lambda log: log.corrupted(camera_logs.with_nan(1.0)), "camera-no-features"),
    "pixels far outside": (
        lambda log: log.corrupted(camera_logs.with_noise(1e9)),
        "camera-no-features",
    ),
    "some NaN": (lambda log: log.corrupted(camera_logs.with_nan(0.05)), None),
    "some outliers": (lambda log: log.corrupted(camera_logs.with_outliers(0.1)), None),
    "one id": (with_ids(lambda _, __, ids: 0 * ids), "camera-ids"),
    "shuffled ids": (with_ids(lambda rng, _, ids: rng.permutation(ids)), "camera-ids"),
    "ids that never last": (with_ids(lambda _, t, ids: ids + round(1e5 * t)), "camera-ids"),
    "recycled ids": (lambda log: log.corrupted(camera_logs.with_recycled_ids()), "camera-ids"),
    "noise": (lambda log: log.corrupted(camera_logs.with_noise(5.0)), "aiding-rejected"),
    "too late": (lambda log: replace(log, late=1.5), "aiding-late"),
}


@cache
def good():
    return walk().with_tracks(rate=10, count=40), walk().run()[0]


@pytest.mark.parametrize("case", BAD)
def test_bad_tracks_are_reported_and_do_not_harm_leg_odometry(case):
    (corrupt, code), (log, alone) = BAD[case], good()
    estimates, estimator = corrupt(log).run()
    assert codes(estimator) == {code} - {None}
    assert np.array_equal(estimates.stamp_ns, alone.stamp_ns)
    assert log.ate(estimates) < log.ate(alone) + 0.003


def test_a_calibration_may_come_with_every_frame():
    log = good()[0].between(0, 4)
    info = "add_camera_info", log.infos[0]
    calls = [c for call in log.calls() for c in [info] * (call[0] == "add_features") + [call]]
    often, once = aided.run(log.config, calls)[0], log.run()[0]
    assert np.array_equal(often.position, once.position)


def test_pure_rotation_is_reported_and_the_position_does_not_drift():
    log = flight(sinusoidal(amplitude=0.0, start=1.0), 8).configured({"camera.xyz": [0, 0, 0]})
    estimates, estimator = log.with_tracks(rate=5).run()
    assert codes(estimator) == {"camera-no-parallax"}
    assert np.abs(estimates.position).max() < 0.05


# From 11.4 s and 17 s the initialisation first converges to a wrong local minimum.
@pytest.mark.parametrize("start", [5.8, 8.0, 11.4, 17.0])
def test_euroc_initialises_in_flight(data, start):
    log = camera_logs.euroc().between(start, start + 8.0)
    assert log.ate(checked(log)) < 0.1


def test_euroc_waits_for_a_camera_that_begins_late(data):
    log = camera_logs.euroc().between(9.0, 17.0).corrupted(camera_logs.with_blackout(0.0, 1.5))
    estimates, _ = log.run()
    assert log.seconds(estimates.stamp_ns[0]) < 5.0 and log.ate(estimates) < 0.1


def test_euroc_gives_the_same_result_with_each_distortion_model(data):
    log = camera_logs.euroc().between(8.0, 13.0)
    plain = log.run()[0].position[-1]
    for model, D in camera_logs.LENSES.items():
        assert np.linalg.norm(log.with_lens(D, model).run()[0].position[-1] - plain) < 0.05


def test_without_a_camera_none_of_it_is_imported():
    code = (
        "import sys, inekf_ros.offline.replay, inekf_ros as i; "
        "i.Estimator(i.load_config('go2', {'gps.topic': 'fix'})); "
        "assert not (found := {name.split('.')[-1] for name in sys.modules} "
        "& {'camera', 'msckf', 'lens', 'tracker', 'stereo', 'cv2'}), found"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_attitude_is_consistent_on_the_real_flight(data):
    log = replace(camera_logs.euroc(), late=0.0)
    estimates, _ = log.run()
    assert nees(*log.pose_errors(estimates), slice(3, 6))[10:].mean() < 3.0
    assert log.ate(estimates) < 0.032
