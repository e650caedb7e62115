"""Each form equals its dense textbook filter, and the forms agree where the paper says."""

from dataclasses import replace

import numpy as np
import pytest
import simulated
import textbook_forms
from numpy.testing import assert_allclose
from papers.common import started
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from scipy.stats import kstest
from test_textbook import FLAGS, TEXTBOOK, foot_readings
from textbook import vee

from inekf_ros import load_config
from inekf_ros.core import imitation
from inekf_ros.core.augmentation import augment_rotation
from inekf_ros.core.correction import apply_correction
from inekf_ros.core.form import new_form
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import new_state
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.sim.walk import Gait

UNSWITCHED = {"switch_errors": False}
FORMS = {
    "right": {},
    "left": {"error": "left"},
    "left, unswitched": {"error": "left", **UNSWITCHED},
    "robot left": {"centric": "robot", "error": "left"},
    "robot right": {"centric": "robot"},
    "robot right, unswitched": {"centric": "robot", **UNSWITCHED},
    "quaternion": {"error": "quaternion"},
    "robot quaternion": {"centric": "robot", "error": "quaternion"},
    "imitating": {"imitation_range": 0.5, "seed": 7},
}
BAD_START = Rotation.from_rotvec([0.3, -0.4, 0.2]).as_matrix(), np.array([0.8, -0.5, 0.3])


def trot():
    return simulated.walk("go2", TEXTBOOK, FLAGS, duration=3.0, gait=Gait(start=-2.0, duty=0.45))


def drawn(form):
    """The attitude error that the filter last drew: J⁻¹ is -φ×/2 plus a symmetric part."""
    return vee(form.J_inverse.T - form.J_inverse)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_equals_its_dense_filter_from_a_bad_start(name):
    log = trot().configured({"filter": FORMS[name]})
    estimator, readings = started(log, *BAD_START), foot_readings(log)
    first = estimator.belief()
    dense = textbook_forms.dense(first.X, first.biases, first.covariance, [], log.config)
    assert set(log.signals[:220].sum(axis=1)) >= {0, 2}
    for row in range(220):
        if row:
            log[row : row + 1].run(estimator=estimator)
            if name == "imitating":
                dense.imitated = drawn(estimator._memory.state.form)
            dense.propagate(log.gyroscope[row], log.accelerometer[row], 0.002)
        dense.correct(readings(row))
        if row:
            ours = estimator.belief()
            assert ours.labels[3:-2] == tuple(log.config.robot.feet[k] for k in dense.feet)
            assert_allclose(ours.X, dense.X, rtol=0, atol=1e-9)
            assert_allclose(ours.biases, dense.bias, rtol=0, atol=1e-9)
            assert_allclose(ours.covariance, dense.P, rtol=0, atol=1e-9)


def published(log, **keys):
    return log.configured({"filter": keys}).run()[0].rows[:, 2:]


@pytest.mark.parametrize("biases", [False, True])
def test_left_and_right_agree_to_rounding_if_and_only_if_they_switch(biases):
    log = trot().configured({"filter.estimate_biases": biases})
    right = published(log)
    for name in ("left", "robot left", "robot right"):
        assert_allclose(published(log, **FORMS[name]), right, rtol=0, atol=1e-12)
    left = published(log, **FORMS["left, unswitched"])
    assert_allclose(published(log, **FORMS["robot right, unswitched"]), left, rtol=0, atol=1e-12)
    assert np.abs(left - right).max() > 1e-6


def test_the_dense_left_and_right_filters_agree_too():
    """Ours agree by construction. These two share nothing but the switch."""
    log, means = trot().configured({"filter.estimate_biases": False}), []
    readings = foot_readings(log)
    for name in ("right", "left"):
        own = log.configured({"filter": FORMS[name]})
        first = started(own, *BAD_START).belief()
        dense = textbook_forms.dense(first.X, first.biases, first.covariance, [], own.config)
        for row in range(150):
            dense.propagate(log.gyroscope[row], log.accelerometer[row], 0.002)
            dense.correct(readings(row))
        means.append(dense.X)
    assert_allclose(*means, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("preset", ["go2", "cassie"])
def test_the_published_outputs_mean_the_same_in_every_form(preset, name):
    log = simulated.walk(preset, duration=5.0)
    default, _ = log.run()
    ours, estimator = log.configured({"filter": FORMS[name]}).run()
    assert not estimator.findings
    assert log.errors(ours).ate_m < 0.02
    assert_allclose(ours.position, default.position, atol=0.02)
    assert_allclose(ours.velocity, default.velocity, atol=0.05)
    ratios = np.diag(ours.twist_covariance[-1]) / np.diag(default.twist_covariance[-1])
    assert np.all((ratios > 0.7) & (ratios < (2.0 if name == "imitating" else 1.3)))


def test_a_belief_comes_with_the_first_estimate_and_is_in_odom():
    log = simulated.walk("go2", ("imu.frame", "base"), duration=5.0)
    estimator = BufferedEstimator(log.config)
    assert estimator.belief() is None
    estimates, _ = log.run(estimator=estimator)
    assert_allclose(estimator.belief().X[:3, 4], estimates.position[-1], atol=1e-12)


def test_imitation_depends_on_the_seed_and_not_on_when_the_log_began():
    log, keys = trot(), FORMS["imitating"]
    once = published(log, **keys)
    later = replace(log, stamp_ns=log.stamp_ns + 123_456_789)
    assert_allclose(published(later, **keys), once, rtol=0, atol=1e-12)
    assert np.abs(published(log, **{**keys, "seed": 8}) - once).max() > 1e-6


def test_the_imitated_errors_are_uniform_and_independent():
    form, draws = new_form(load_config({"filter": FORMS["imitating"]}).filter), []
    for step in range(600):
        imitation.draw(form, step * 20_000_000)
        draws.append(drawn(form))
    for axis in np.transpose(draws):
        assert kstest(axis, "uniform", (-0.5, 1.0)).pvalue > 0.01
    correlation = np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T)
    assert np.abs(correlation - np.eye(6)).max() < 0.15


def test_the_compiled_draw_is_the_interpreted_one():
    log = trot().configured({"filter": FORMS["imitating"]})
    form = new_form(log.config.filter)
    imitation.draw(form, int(log.stamp_ns[-1] - log.stamp_ns[0]))
    assert_allclose(log.run()[1]._memory.state.form.J_inverse, form.J_inverse, rtol=0, atol=1e-15)


@pytest.mark.parametrize("name", ["left, unswitched", "quaternion"])
def test_a_flat_foot_keeps_the_covariance_of_its_own_frame_through_a_correction(name):
    rng = np.random.default_rng(0)
    layout = Layout()
    sole = layout.add("sole")
    state = new_state(layout, new_form(load_config({"filter": FORMS[name]}).filter))
    state.P[:, :18] = np.cov(rng.normal(size=(18, 30)))
    augment_rotation(state, sole, BAD_START[0], np.diag([1.0, 2.0, 3.0]))

    def local():
        rows, into = np.r_[0:3, 15:18], block_diag(*state.rotations[[0, sole]]).T
        return into @ state.P[np.ix_(rows, rows)] @ into.T

    before, state.correction[:18] = local(), rng.normal(size=18)
    apply_correction(state)
    assert_allclose(local(), before, atol=1e-12)
