"""The figures of docs/accuracy.md, on the shared walks, with one set of defaults."""

import figures
import logs
import numpy as np
import pytest
from logs import GO2_WALKS, REFERENCE_ATE, recorded

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.parametrize("keys", [(), (("filter.textbook", True),)], ids=["default", "textbook"])
@pytest.mark.parametrize("name", REFERENCE_ATE)
def test_no_walk_is_worse_than_with_the_reference(name, keys):
    log = recorded(name).configured(dict(keys))
    estimates, estimator = log.run()
    assert log.errors(estimates).ate_m <= 1.25 * REFERENCE_ATE[name] + 0.005
    assert estimates.stamp_ns[0] - log.stamp_ns[0] < 5e8
    assert not estimator.findings


def test_the_go2_walks_drift_ten_times_less():
    errors = {name: recorded(name).errors() for name in GO2_WALKS}
    ratios = [errors[name].ate_m / REFERENCE_ATE[name] for name in GO2_WALKS]
    assert np.prod(ratios) ** 0.25 <= 0.08
    assert max(ratios) <= 0.5
    for name, height in {"go2_flat": 0.03, "go2_steps": 0.03, "go2_soft": 0.1}.items():
        assert abs(errors[name].height_m) <= height


@pytest.mark.parametrize("name", ["cassie", "icub_walk", "icub_sway"])
def test_the_bipeds_keep_their_heading(name):
    errors = recorded(name).errors()
    assert errors.ate_m <= REFERENCE_ATE[name] + 0.002
    assert abs(errors.yaw_deg) < 1


def test_a_standing_robot_does_not_turn():
    assert abs(recorded("go2_stand").errors().yaw_deg) < 0.3


def test_the_real_go1_closes_its_loop():
    log = recorded("go1_loop")
    estimates, estimator = log.run()
    closure, height = logs.loop_errors(log, estimates)
    assert closure < 0.15
    assert abs(height) < 0.05
    assert not estimator.findings
    textbook = log.configured({"filter.textbook": True})
    assert logs.loop_errors(log, textbook.run()[0])[0] < 0.3


@pytest.mark.parametrize("vary", logs.VARIANTS)
@pytest.mark.parametrize("name", GO2_WALKS)
def test_a_varied_walk(name, vary):
    assert vary(recorded(name)).errors().ate_m <= 0.4 * REFERENCE_ATE[name]


def test_cassies_springs_tell_its_contacts():
    log = recorded("cassie")
    estimates, _ = log.configured({"contacts.source": "spring"}).run()
    assert (estimates.contacts == log.signals[-len(estimates) :]).mean() > 0.85
    assert log.errors(estimates).ate_m < 0.01


@pytest.mark.parametrize("name", GO2_WALKS)
def test_the_published_covariance_is_honest(name):
    log = recorded(name)
    estimates, _ = log.run()
    nees = logs.velocity_nees(log, estimates)
    assert ((nees > 0.3) & (nees < 3)).all()
    assert logs.final_sigmas(log, estimates).max() < 3


@pytest.mark.parametrize(("walks", "percent"), [(figures.LEARNED, 0.15), (figures.WORN, 0.7)])
def test_learned_gaits_and_worn_robots(walks, percent):
    shares = []
    for name in walks:
        estimates, estimator = recorded(name).run()
        result = figures.figures(name, recorded(name), estimates)
        assert not estimator.findings
        assert max(result.sigmas) < 3
        shares.append(100 * result.ate / result.path)
    assert figures.geometric_mean(shares) < percent


def test_a_biped_that_never_rests_learns_its_gyroscope_bias():
    assert abs(recorded("h1_walk").errors().yaw_deg) < 2


def test_real_robots_without_a_foot_sensor():
    assert figures.geometric_mean(figures.measure(name).ate for name in figures.T1) < 0.18
    log = recorded("cheetah_sidewalk")
    flags, effort = log.run()[0], logs.from_effort(log).run()[0]
    apart = np.linalg.norm(flags.position[-1] - effort.position[-1])
    assert apart < 0.05 * figures.path_length(flags)
