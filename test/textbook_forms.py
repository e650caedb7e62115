"""The other forms in dense matrices, each in its own coordinates. They share no code with the
package, and none but the switch of section 10.1 ever looks at another form's error.

As in textbook.py the error is attitude, velocity, position, points, then the two biases, and it
takes the estimate to the truth.
"""

import numpy as np
from scipy.linalg import block_diag, expm
from textbook import DenseFilter, adjoint, cross_matrix, flow, hat, vee

I3 = np.eye(3)


def dense(X, bias, P, feet, config):
    """The filter that the config names, from a state and covariance in its own coordinates."""
    kinds = {"world": World, "robot": Robot}
    if config.filter.error == "quaternion":
        kinds = {"world": Quaternion, "robot": RobotQuaternion}
    return kinds[config.filter.centric](X, bias, P, feet, config)


def block(k):
    return slice(3 * k, 3 * k + 3)


def left_jacobian(xi):
    """Li's definition: the sum of adⁿ / (n + 1)!."""
    ad = np.transpose([vee(hat(xi) @ hat(e) - hat(e) @ hat(xi)) for e in np.eye(len(xi))])
    nothing = np.zeros_like(ad)
    return expm(np.block([[ad, np.eye(len(xi))], [nothing, nothing]]))[: len(xi), len(xi) :]


class Form(DenseFilter):
    """Integrates Φ' = A Φ along the estimate. A subclass gives `flowed`, `dynamics` and `inputs`,
    the matrix by which errors of the gyroscope, the accelerometer, nothing and the feet enter."""

    imitated = np.zeros(3)  # Li's draw
    SUBSTEPS = 1

    def propagate(self, gyroscope, accelerometer, dt):
        omega, a = gyroscope - self.bias[:3], accelerometer - self.bias[3:]
        n, imu, start = len(self.P) - 6, self.config.imu, self.X
        J_inverse = np.eye(n)
        if self.imitated.any():
            J_inverse = np.linalg.inv(left_jacobian(np.r_[self.imitated, np.zeros(n - 3)]))

        def A(t):
            X, whole = self.flowed(start, omega, a, t), np.zeros_like(self.P)
            whole[:n, :n] = self.dynamics(X, omega, a)
            whole[:n, n:] = -self.inputs(X)[:, :6]
            return whole

        Phi, h = np.eye(n + 6), dt / self.SUBSTEPS
        for t in h * np.arange(self.SUBSTEPS):  # Runge-Kutta
            k1, middle = A(t) @ Phi, A(t + h / 2)
            k2 = middle @ (Phi + h / 2 * k1)
            k3 = middle @ (Phi + h / 2 * k2)
            Phi = Phi + h / 6 * (k1 + 2 * k2 + 2 * k3 + A(t + h) @ (Phi + h * k3))

        G = self.inputs(start)
        G = block_diag(np.hstack([J_inverse @ G[:, :6], G[:, 6:]]), np.eye(6))
        walks = np.array([imu.gyroscope_random_walk, imu.accelerometer_random_walk])
        densities = [
            *(imu.gyroscope_noise_density, imu.accelerometer_noise_density, 0.0),
            *[self.config.contacts.slip_noise_density] * len(self.feet),
            *walks * self.config.filter.estimate_biases,
        ]
        G = G * np.repeat(densities, 3)
        self.X, self.P = self.flowed(start, omega, a, dt), Phi @ (self.P + G @ G.T * dt) @ Phi.T

    def gain(self, H, z, N):
        """Updates P, and returns the correction of X."""
        K = self.P @ H.T @ np.linalg.inv(H @ self.P @ H.T + N)
        delta, rest = K @ z, np.eye(len(self.P)) - K @ H
        self.P, self.bias = rest @ self.P @ rest.T + K @ N @ K.T, self.bias + delta[-6:]
        return delta[:-6]

    def _update(self, readings):
        """An ordinary EKF's update, from `foot`: a foot in the body frame, and its Jacobian."""
        predicted, H = zip(*map(self.foot, range(len(self.feet))), strict=True)
        seen, J = zip(*(readings[foot] for foot in self.feet), strict=True)
        N = block_diag(*(j @ j.T for j in J)) * self.config.joints.position_noise**2
        self.retract(self.gain(np.vstack(H), np.ravel(seen) - np.ravel(predicted), N))

    def _add(self, foot, position, J):
        """The new point's error is whatever makes `foot` exact but for the encoders (eq. 38)."""
        self.feet.append(foot)
        self.X = block_diag(self.X, 1.0)
        self.X[:3, -1] = self.point(position)
        F = np.insert(np.eye(len(self.P)), [-6] * 3, 0.0, axis=0)
        old, self.P = self.P, F @ self.P @ F.T
        H = self.foot(len(self.feet) - 1)[1]
        undo = np.linalg.inv(H[:, -9:-6])
        F[-9:-6] = -undo @ H @ F
        self.P = F @ old @ F.T
        self.P[-9:-6, -9:-6] += undo @ J @ J.T @ undo.T * self.config.joints.position_noise**2

    def rows(self, *blocks):
        H = np.zeros((3, len(self.P)))
        for k, value in blocks:
            H[:, block(k)] = value
        return H

    def with_gravity(self, X):
        A = np.zeros((3 * len(X) - 6,) * 2)
        A[3:6, :3], A[6:9, 3:6] = cross_matrix([0, 0, -self.config.filter.gravity]), I3
        return A

    def with_readings(self, X, omega, a):
        A = block_diag(*[-cross_matrix(omega)] * (len(X) - 2))
        A[3:6, :3], A[6:9, 3:6] = -cross_matrix(a), I3
        return A


class Invariant(Form):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.side = self.config.filter.error

    def retract(self, xi):
        self.X = expm(hat(xi)) @ self.X if self.side == "right" else self.X @ expm(hat(xi))

    def switch(self, side):
        """Eq. 36."""
        if side != self.side:
            Ad = adjoint(self.X if side == "right" else np.linalg.inv(self.X))
            self.P, self.side = Ad @ self.P @ Ad.T, side

    def in_error(self, side, update):
        if self.config.filter.switch_errors:
            self.switch(side)
        update()
        self.switch(self.config.filter.error)

    def _update(self, readings):
        self.in_error(self.FEET, lambda: Form._update(self, readings))

    def fix(self, position, N):
        """The position in the world is measured."""
        side = "left" if self.FEET == "right" else "right"
        self.in_error(side, lambda: self.retract(self.gain(*self.fixed(position), N)))


class World(Invariant):
    """Table 2."""

    FEET = "right"

    def flowed(self, X, omega, a, dt):
        return flow(X, omega, a, self.config.filter.gravity, dt)

    def dynamics(self, X, omega, a):
        return self.with_gravity(X) if self.side == "right" else self.with_readings(X, omega, a)

    def inputs(self, X):
        return adjoint(X)[:-6, :-6] if self.side == "right" else np.eye(3 * len(X) - 6)

    def point(self, position):
        return self.X[:3, 4] + self.X[:3, :3] @ position

    def foot(self, k):
        R = self.X[:3, :3]
        h = R.T @ (self.X[:3, 5 + k] - self.X[:3, 4])
        if self.side == "right":
            return h, self.rows((2, -R.T), (3 + k, R.T))
        return h, self.rows((0, cross_matrix(h)), (2, -I3), (3 + k, I3))

    def fixed(self, position):
        R, p = self.X[:3, :3], self.X[:3, 4]
        if self.side == "right":
            return self.rows((0, -cross_matrix(p)), (2, I3)), position - p
        return self.rows((2, R)), position - p


class Robot(Invariant):
    """Table 3."""

    FEET = "left"

    def flowed(self, X, omega, a, dt):
        """Eq. 40 is X' = -U X - X G."""
        G, U = np.zeros((2, *X.shape))
        G[2, 3], G[3, 4] = -self.config.filter.gravity, -1.0
        U[:3, :3], U[:3, 3], U[3, 4] = cross_matrix(omega), a, 1.0
        return expm(-U * dt) @ X @ expm(-G * dt)

    def dynamics(self, X, omega, a):
        return self.with_gravity(X) if self.side == "left" else self.with_readings(X, omega, a)

    def inputs(self, X):
        """Eq. 43. Table 3 prints R and v of the world-centric state in the biases' columns."""
        n = 3 * len(X) - 6
        return -adjoint(np.linalg.inv(X))[:n, :n] if self.side == "left" else -np.eye(n)

    def point(self, position):
        return self.X[:3, 4] - position

    def foot(self, k):
        R, h = self.X[:3, :3], self.X[:3, 4] - self.X[:3, 5 + k]  # eq. 44
        if self.side == "left":
            return h, self.rows((2, R), (3 + k, -R))
        return h, self.rows((0, -cross_matrix(h)), (2, I3), (3 + k, -I3))

    def fixed(self, position):
        R = self.X[:3, :3]
        p = -R.T @ self.X[:3, 4]
        if self.side == "right":
            return self.rows((2, -R.T)), position - p
        return self.rows((0, cross_matrix(p)), (2, -I3)), position - p


class Quaternion(Form):
    """Section 6.1."""

    flowed, point = World.flowed, World.point

    def dynamics(self, X, omega, a):
        A = np.zeros((3 * len(X) - 6,) * 2)
        A[:3, :3], A[3:6, :3], A[6:9, 3:6] = -cross_matrix(omega), -X[:3, :3] @ cross_matrix(a), I3
        return A

    def inputs(self, X):
        return block_diag(I3, *[X[:3, :3]] * (len(X) - 3))

    def foot(self, k):
        R = self.X[:3, :3]
        h = R.T @ (self.X[:3, 5 + k] - self.X[:3, 4])
        return h, self.rows((0, cross_matrix(h)), (2, -R.T), (3 + k, R.T))

    def fix(self, position, N):
        self.retract(self.gain(self.rows((2, I3)), position - self.X[:3, 4], N))

    def retract(self, delta):
        X = self.X.copy()
        X[:3, :3] = X[:3, :3] @ expm(cross_matrix(delta[:3]))
        X[:3, 3:] += delta[3:].reshape(-1, 3).T
        self.X = X


class RobotQuaternion(Quaternion):
    """The errors of section 6.1 on the dynamics of eq. 40."""

    flowed, point = Robot.flowed, Robot.point

    def dynamics(self, X, omega, a):
        A = block_diag(0 * I3, *[-cross_matrix(omega)] * (len(X) - 3))
        A[3:6, :3], A[6:9, 3:6] = X[:3, :3] @ cross_matrix([0, 0, -self.config.filter.gravity]), I3
        return A

    def inputs(self, X):
        G = -np.eye(3 * len(X) - 6)
        G[:, :3] = np.vstack([-X[:3, :3].T, *map(cross_matrix, X[:3, 3:].T)])
        return G

    def foot(self, k):
        return self.X[:3, 4] - self.X[:3, 5 + k], self.rows((2, I3), (3 + k, -I3))

    def fix(self, position, N):
        R = self.X[:3, :3]
        p = -R.T @ self.X[:3, 4]
        self.retract(self.gain(self.rows((0, cross_matrix(p)), (2, -R.T)), position - p, N))
