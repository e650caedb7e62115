"""SE_K(3): the group's laws on seeded samples, and its Jacobians against numerical derivatives."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy.linalg import expm

from inekf_ros.lie import sek3

pytestmark = [
    pytest.mark.parametrize("K", [0, 1, 2, 5]),
    pytest.mark.parametrize("angle", [0.0, 1e-8, 0.03, 0.999, 1.001, 3.1]),
]


def tangents(K, angle, count=6):
    xi = 3.0 * np.random.default_rng(K).normal(size=(count, 3 + 3 * K))
    xi[:, :3] *= angle / np.linalg.norm(xi[:, :3], axis=1, keepdims=True)
    return xi


def test_exp_is_the_matrix_exponential_and_log_undoes_it(K, angle):
    for xi in tangents(K, angle):
        assert_allclose(sek3.exp(xi), expm(textbook.hat(xi)), rtol=0, atol=1e-12)
        assert_allclose(sek3.log(sek3.exp(xi)), xi, rtol=0, atol=1e-12)


def test_the_group_laws(K, angle):
    for a, b, c in tangents(K, angle, 18).reshape(6, 3, -1):
        X, Y = sek3.exp(a), sek3.exp(b)
        assert_allclose(sek3.exp(sek3.log(X @ Y)), X @ Y, atol=1e-11)
        assert_allclose(X @ sek3.inverse(X), np.eye(3 + K), atol=1e-12)
        assert_allclose(sek3.inverse(X), sek3.exp(-a), atol=1e-12)
        assert_allclose(sek3.exp(0.3 * a) @ sek3.exp(0.7 * a), X, atol=1e-12)
        assert_allclose(sek3.adjoint(X @ Y), sek3.adjoint(X) @ sek3.adjoint(Y), atol=1e-12)
        assert_allclose(X @ sek3.exp(c), sek3.exp(sek3.adjoint(X) @ c) @ X, atol=1e-11)


def test_the_jacobians_are_the_numerical_ones(K, angle):
    for xi in tangents(K, angle, 2):
        undo, steps = expm(-textbook.hat(xi)), 1e-5 * np.eye(len(xi))
        slopes = [(expm(textbook.hat(xi + h)) - expm(textbook.hat(xi - h))) / 2e-5 for h in steps]
        left = np.transpose([textbook.vee(slope @ undo) for slope in slopes])
        right = np.transpose([textbook.vee(undo @ slope) for slope in slopes])
        assert_allclose(sek3.left_jacobian(xi), left, atol=1e-8)
        assert_allclose(sek3.right_jacobian(xi), right, atol=1e-8)
        assert_allclose(sek3.left_jacobian_inverse(xi), np.linalg.inv(left), atol=1e-7)
        assert_allclose(sek3.right_jacobian_inverse(xi), np.linalg.inv(right), atol=1e-7)
