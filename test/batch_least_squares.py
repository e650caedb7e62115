"""The most likely trajectory under the paper's model, by dense Gauss-Newton: the smoother's oracle.

The unknowns are the initial error and every process noise, each divided by its standard deviation.
The Jacobians are finite differences, so it shares no linearisation with the package.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from textbook import cross_matrix

_STEP = 1e-5  # standard deviations


def _hat(vectors):
    return np.einsum("nk,kij->nij", vectors, [cross_matrix(axis) for axis in np.eye(3)])


def _expm(A):
    """Of many small matrices at once."""
    total = term = np.eye(A.shape[-1])
    for k in range(1, 9):
        term = term @ A / k
        total = total + term
    return total


def _element(phi, *columns):
    """The matrix of the Lie algebra of SE_K(3), for each row."""
    A = np.zeros((len(phi), 3 + len(columns), 3 + len(columns)))
    A[:, :3, :3], A[:, :3, 3:] = _hat(phi), np.stack(columns, axis=-1)
    return A


class BatchProblem:
    """``start`` is a `Belief`. Each step is the IMU's two readings, and the feet's by name."""

    def __init__(self, config, start, steps, dt):
        self.config, self.start, self.steps, self.dt = config, start, steps, dt
        self.size = len(start.covariance) + sum(12 + 3 * len(feet) for _, _, feet in steps)

    def solve(self, iterations=3):
        """For each step: attitude, position, then body velocity and biases with their variances."""
        unknowns = np.zeros(self.size)
        for _ in range(iterations):
            tried = unknowns + np.vstack([np.zeros(self.size), _STEP * np.eye(self.size)])
            residuals, _, _, rates = self._roll_out(tried)
            J = (residuals[1:] - residuals[0]) / _STEP
            normal = cho_factor(np.eye(self.size) + J @ J.T)
            unknowns = unknowns - cho_solve(normal, unknowns + J @ residuals[0])
        J = (rates[1:] - rates[0]).reshape(self.size, -1) / _STEP
        variances = np.sum(J * cho_solve(normal, J), axis=0).reshape(-1, 9)
        return *(part[0] for part in self._roll_out(unknowns[None])[1:]), variances

    def _roll_out(self, unknowns):
        imu, start, dt, count = self.config.imu, self.start, self.dt, len(unknowns)
        variances, axes = np.linalg.eigh(start.covariance)
        error = unknowns[:, : len(axes)] @ (axes * np.sqrt(variances.clip(0))).T
        noises = iter(unknowns[:, len(axes) :].reshape(count, -1, 3).swapaxes(0, 1))
        X = _expm(_element(*error[:, :-6].reshape(count, -1, 3).swapaxes(0, 1))) @ start.X
        points = {name: X[:, :3, 5 + k] for k, name in enumerate(start.labels[3:-2])}
        X, biases, zero = X[:, :5, :5], start.biases + error[:, -6:], np.zeros((count, 3))
        G = np.zeros((5, 5))
        G[2, 3], G[3, 4] = -self.config.filter.gravity, -1.0

        def walk(density):
            return next(noises) * density * np.sqrt(dt)

        residuals, history = [], []
        for gyroscope, accelerometer, feet in self.steps:
            turn, push = walk(imu.gyroscope_noise_density), walk(imu.accelerometer_noise_density)
            X = X @ _expm(_element(turn, push, zero))
            walks = walk(imu.gyroscope_random_walk), walk(imu.accelerometer_random_walk)
            biases = biases + np.hstack(walks)
            U = _element(gyroscope - biases[:, :3], accelerometer - biases[:, 3:], zero)
            U[:, 3, 4] = 1.0
            X = _expm(G * dt) @ X @ _expm(U * dt)
            R, v, p = X[:, :3, :3], X[:, :3, 3], X[:, :3, 4]
            points = {name: point for name, point in points.items() if name in feet}
            for name, (reach, J) in feet.items():
                L = np.linalg.cholesky(J @ J.T) * self.config.joints.position_noise
                if name in points:
                    points[name] = points[name] + walk(self.config.contacts.slip_noise_density)
                    expected = np.einsum("nji,nj->ni", R, points[name] - p)
                    residuals.append((expected - reach) @ np.linalg.inv(L).T)
                else:
                    points[name] = p + np.einsum("nij,nj->ni", R, reach + next(noises) @ L.T)
            history.append((R, p, np.hstack([np.einsum("nji,nj->ni", R, v), biases])))
        return np.hstack(residuals), *(np.stack(part, 1) for part in zip(*history, strict=True))
