"""The paper's filter in dense matrices, as printed: the oracle. It shares no code with the package.

The error is ordered attitude, velocity, position, contacts, then the two biases.
"""

import numpy as np
from scipy.linalg import block_diag, expm


def cross_matrix(a):
    return np.cross(np.eye(3), a)


def hat(xi):
    columns = np.reshape(xi[3:], (-1, 3)).T
    algebra = np.zeros((3 + columns.shape[1],) * 2)
    algebra[:3, :3], algebra[:3, 3:] = cross_matrix(xi[:3]), columns
    return algebra


def vee(algebra):
    return np.r_[algebra[2, 1], algebra[0, 2], algebra[1, 0], algebra[:3, 3:].T.ravel()]


def adjoint(X):
    """Eq. 63, with the identity for the biases."""
    R = X[:3, :3]
    Ad = block_diag(*[R] * (len(X) - 2), np.eye(6))
    for k in range(3, len(X)):
        Ad[3 * k - 6 : 3 * k - 3, :3] = cross_matrix(X[:3, k]) @ R
    return Ad


def flow(X, omega, a, gravity, dt):
    """Eq. 24 solved exactly: X' = G X + X U has the solution exp(G t) X exp(U t)."""
    G, U = np.zeros((2, *X.shape))
    G[2, 3], G[3, 4] = -gravity, -1.0
    U[:3, :3], U[:3, 3], U[3, 4] = cross_matrix(omega), a, 1.0
    return expm(G * dt) @ X @ expm(U * dt)


def transition(X, X_next, omega, a, dt):
    """Eq. 60, from the left-invariant dynamics of table 2."""
    A = block_diag(*[-cross_matrix(omega)] * (len(X) - 2), np.zeros((6, 6)))
    A[3:6, :3], A[6:9, 3:6], A[:6, -6:] = -cross_matrix(a), np.eye(3), -np.eye(6)
    return adjoint(X_next) @ expm(A * dt) @ adjoint(np.linalg.inv(X))


class DenseFilter:
    def __init__(self, X, bias, P, feet, config):
        self.X, self.bias, self.P, self.feet, self.config = X, bias, P, list(feet), config

    def propagate(self, gyroscope, accelerometer, dt):
        imu, X = self.config.imu, self.X
        omega, a = gyroscope - self.bias[:3], accelerometer - self.bias[3:]
        self.X = flow(X, omega, a, self.config.filter.gravity, dt)
        walks = np.array([imu.gyroscope_random_walk, imu.accelerometer_random_walk])
        densities = [
            *(imu.gyroscope_noise_density, imu.accelerometer_noise_density, 0.0),
            *[self.config.contacts.slip_noise_density] * len(self.feet),
            *walks * self.config.filter.estimate_biases,
        ]
        Q = adjoint(X) @ np.diag(np.repeat(densities, 3) ** 2) @ adjoint(X).T
        Phi = transition(X, self.X, omega, a, dt)
        self.P = Phi @ self.P @ Phi.T + Phi @ Q @ Phi.T * dt

    def correct(self, readings):
        """``readings`` maps each foot that is down to its position and Jacobian."""
        for foot in [foot for foot in self.feet if foot not in readings]:
            self._remove(foot)
        if self.feet:
            self._update(readings)
        for foot in readings:
            if foot not in self.feet:
                self._add(foot, *readings[foot])

    def _noise(self, J):
        RJ = self.X[:3, :3] @ J
        return RJ @ RJ.T * self.config.joints.position_noise**2

    def _update(self, readings):
        H, z = np.zeros((3 * len(self.feet), len(self.P))), []
        for k, foot in enumerate(self.feet):
            H[3 * k : 3 * k + 3, 6:9], H[3 * k : 3 * k + 3, 9 + 3 * k : 12 + 3 * k] = (
                -np.eye(3),
                np.eye(3),
            )
            Y = np.zeros(len(self.X))
            Y[:3], Y[4], Y[5 + k] = readings[foot][0], 1.0, -1.0
            z.extend((self.X @ Y)[:3])
        N = block_diag(*[self._noise(readings[foot][1]) for foot in self.feet])
        K = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + N)
        delta, rest = K @ z, np.eye(len(self.P)) - K @ H
        self.X, self.bias = expm(hat(delta[:-6])) @ self.X, self.bias + delta[-6:]
        self.P = rest @ self.P @ rest.T + K @ N @ K.T

    def _remove(self, foot):
        k = self.feet.index(foot)
        self.feet.remove(foot)
        self.X = np.delete(np.delete(self.X, 5 + k, 0), 5 + k, 1)
        M = np.delete(np.eye(len(self.P)), range(9 + 3 * k, 12 + 3 * k), 0)
        self.P = M @ self.P @ M.T

    def _add(self, foot, position, J):
        self.feet.append(foot)
        self.X = block_diag(self.X, 1.0)
        self.X[:3, -1] = self.X[:3, 4] + self.X[:3, :3] @ position
        identity = np.eye(len(self.P))
        F = np.vstack([identity[:-6], identity[6:9], identity[-6:]])
        self.P = F @ self.P @ F.T
        self.P[-9:-6, -9:-6] += self._noise(J)
