"""The calibration's Jacobians against numerical derivatives, and its solver against a dense one."""

import calibration as benchmark
import logs
import numpy as np
import pytest

from inekf_ros import load_config
from inekf_ros.offline.calibrate import residuals
from inekf_ros.offline.calibrate.residuals import END, START, STATE_SIZE, UNKNOWNS, Linearized
from inekf_ros.offline.calibrate.segment_fit import SegmentFit
from inekf_ros.offline.calibrate.smoother import eliminate_states
from inekf_ros.offline.calibrate.unknowns import Unknowns
from inekf_ros.sim.walk import Gait, simulate


def assert_jacobians_are_numerical_derivatives(config, keys=None):
    walk = simulate(config, duration=1.5, gait=Gait(start=-1, turn_rate=0.5))
    (segment,) = benchmark.segments_of(logs.simulated(config, walk))
    segment, rng = segment.part(10, 22), np.random.default_rng(0)
    config = logs.simulated(config, walk).configured(keys or {}).config
    unknowns = Unknowns(config, benchmark.model_of(config), [segment])
    fit = SegmentFit(unknowns, segment, level=True)
    unknowns.orient_soles(fit.up_in_foot)
    states = fit.states + rng.normal(0, 0.05, fit.states.shape)
    x, forward = rng.normal(0, unknowns.sigma + 0.001), rng.normal(size=(segment.steps, 3))
    x[unknowns["time_offset"]] = 0.002  # between two substeps, where the interpolation is linear

    def evaluate(states, x):
        motion, feet = residuals.StepMotion(unknowns, segment, states, x), unknowns.feet(segment, x)
        turned = residuals.foot_rotation(motion, feet)
        parts = (
            residuals.process(motion),
            residuals.state_prior(motion),
            turned,
            residuals.foot_slip(motion, feet, turned, unknowns, x),
            residuals.foot_height(motion, feet),
            residuals.base_travel(motion, unknowns.base(segment, x), forward),
        )
        value = np.hstack([part.value.reshape(segment.steps, -1) for part in parts])
        J = [part.jacobian.reshape(segment.steps, -1, part.jacobian.shape[-1]) for part in parts]
        return value, np.concatenate(J, axis=1)

    def assert_derivative(expected, d_states, d_x):
        after, before = (evaluate(states + h * d_states, x + h * d_x)[0] for h in (1e-7, -1e-7))
        np.testing.assert_allclose(expected, (after - before) / 2e-7, rtol=1e-4, atol=2e-6)

    J = evaluate(states, x)[1]
    for k, d_x in enumerate(np.eye(unknowns.size)):
        assert J[..., UNKNOWNS][..., k].any()
        assert_derivative(J[..., UNKNOWNS][..., k], 0, d_x)
    for column in np.eye(STATE_SIZE):
        d_states = rng.normal(size=(len(states), 1)) * column
        expected = J[..., START] @ d_states[:-1, :, None] + J[..., END] @ d_states[1:, :, None]
        assert_derivative(expected[..., 0], d_states, 0)


@pytest.mark.parametrize("preset", ["go2", "cassie"])
def test_jacobians(preset):
    keys = {"imu.rpy": [0.3, -1.0, 2.0], "imu.xyz": [0.1, 0.05, -0.02]}
    assert_jacobians_are_numerical_derivatives(load_config(preset, keys))


def test_jacobians_of_a_wheel():
    assert_jacobians_are_numerical_derivatives(load_config("go2"), {"robot.foot_shape": "wheel"})


def test_jacobians_across_a_waist(data):
    assert_jacobians_are_numerical_derivatives(load_config("g1", benchmark.MONTE_CARLO["g1"]))


def test_eliminating_the_states_is_dense_least_squares():
    rng, steps, rows, unknowns = np.random.default_rng(0), 6, 30, 4
    r, J = rng.normal(size=(steps, rows)), rng.normal(size=(steps, rows, END.stop + unknowns))
    dense = np.zeros((steps, rows, (steps + 1) * STATE_SIZE))
    for k in range(steps):
        dense[k, :, k * STATE_SIZE : (k + 2) * STATE_SIZE] = J[k, :, : END.stop]
    dense = np.dstack([dense, J[..., UNKNOWNS]]).reshape(steps * rows, -1)
    expected = np.linalg.lstsq(dense, -r.ravel(), rcond=None)[0]

    reduced = eliminate_states([Linearized(r[:, :9], J[:, :9]), Linearized(r[:, 9:], J[:, 9:])])
    table = reduced.rows.reshape(steps * rows, -1)
    x = np.linalg.lstsq(table[:, :-1], -table[:, -1], rcond=None)[0]
    np.testing.assert_allclose(np.r_[(reduced.state_change @ np.r_[x, 1]).ravel(), x], expected)
