"""The bare core, one step a call: no stamps, legs, start-up or gates. It runs on NumPy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.config import Config
from inekf_ros.core import imitation, propagation, velocity_model, world
from inekf_ros.core.belief import Belief, belief, rows_and_columns, to_ordinary_error, with_biases
from inekf_ros.core.correction import apply_correction, apply_left_correction
from inekf_ros.core.form import new_form
from inekf_ros.core.observation import Observation, error, gather, ordinary_error
from inekf_ros.core.state import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    FREE,
    GYROSCOPE_BIAS,
    POSITION,
    VELOCITY,
    new_state,
)
from inekf_ros.errors import InekfError
from inekf_ros.kernels.small import skew
from inekf_ros.lie import sek3, so3

_LARGEST = 1e30  # so that no product overflows


class Filter:
    """A filter of the form that ``config.filter`` names, on SO(3), SE(3) or SE₂(3).

    It holds what it is given: the rotation from body to world, then a position, then a velocity,
    both in the world. With a velocity it also holds the IMU's biases, unless `estimate_biases` is
    false. ``covariance`` is as the property of that name. The covariance of a measurement is one
    variance, a 3×3 matrix, or one matrix for each vector.
    """

    def __init__(
        self,
        config: Config,
        *,
        rotation: ArrayLike,
        position: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        covariance: ArrayLike,
    ) -> None:
        if velocity is not None and position is None:
            raise InekfError("A Filter with a velocity needs a position too.")
        self._config, self._steps = config, 0
        state = self._state = new_state(0, new_form(config.filter))
        state.rotations[ATTITUDE] = _rotation(rotation)
        self._blocks = [ATTITUDE]
        if velocity is not None:
            state.vectors[VELOCITY] = _numbers("velocity", velocity, 3)
            self._blocks.append(VELOCITY)
        if position is not None:
            state.origin[:] = _numbers("position", position, 3)
            self._blocks.append(POSITION)
        self._columns = self._blocks[1:]
        if velocity is not None and config.filter.estimate_biases:
            self._blocks += [GYROSCOPE_BIAS, ACCELEROMETER_BIAS]
        state.kinds[[k for k in range(len(state.kinds)) if k not in self._blocks]] = FREE
        T = np.linalg.inv(self._to_ordinary())
        P = _covariances(covariance, 1, len(T))[0]
        state.P[rows_and_columns(self._blocks)] = T @ P @ T.T

    @property
    def rotation(self) -> np.ndarray:
        """From the body to the world."""
        return self._state.rotations[ATTITUDE].copy()

    @property
    def position(self) -> np.ndarray:
        """In the world; zero if it is not held."""
        return self._state.vectors[POSITION] + self._state.origin

    @property
    def velocity(self) -> np.ndarray:
        """In the world; zero if it is not held."""
        return self._state.vectors[VELOCITY].copy()

    @property
    def covariance(self) -> np.ndarray:
        """Of ordinary errors, in every form: rotation about the world's axes, velocity, position,
        gyroscope bias and accelerometer bias, less those that are not held."""
        T = self._to_ordinary()
        return T @ self._state.P[rows_and_columns(self._blocks)] @ T.T

    def belief(self) -> Belief:
        """The state and covariance in the form's own coordinates."""
        return belief(self._state, {})

    def propagate_twist(self, dt: float, twist: ArrayLike, noise_density: ArrayLike) -> None:
        """The velocity motion model. ``twist`` is the body's angular velocity and, if a position is
        held, then its velocity, in its own frame. There is one density, or one for each number."""
        if VELOCITY in self._blocks:
            raise InekfError("A Filter with a velocity moves by propagate_imu.")
        u, noise, size = np.zeros(6), np.zeros(6), 3 * len(self._blocks)
        u[:size] = _numbers("twist", twist, size)
        shape = () if np.isscalar(noise_density) else (size,)
        noise[:size] = _numbers("noise_density", noise_density, *shape)
        roots = np.diag(noise[:3]), np.diag(noise[3:])
        velocity_model.propagate(self._state, u[:3], u[3:], *roots, self._begin_step(dt))

    def propagate_imu(self, dt: float, gyroscope: ArrayLike, accelerometer: ArrayLike) -> None:
        """Readings that are constant over ``dt``, with the noise and gravity of the config."""
        if VELOCITY not in self._blocks:
            raise InekfError("A Filter with no velocity moves by propagate_twist.")
        imu, drifts = self._config.imu, self._config.filter.estimate_biases
        reading = propagation.Inertial(
            _numbers("gyroscope", gyroscope, 3),
            _numbers("accelerometer", accelerometer, 3),
            imu.gyroscope_noise_density**2,
            imu.accelerometer_noise_density**2,
            imu.gyroscope_random_walk**2 * drifts,
            imu.accelerometer_random_walk**2 * drifts,
        )
        dt = self._begin_step(dt)
        propagation.propagate(self._state, reading, self._config.filter.gravity, dt)

    def observe_directions(self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike) -> None:
        """Vectors such as gravity, one a row: as seen in the body frame, and in the world."""
        self._observe_from_body(seen, known, covariance, are_points=False)

    def observe_landmarks(self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike) -> None:
        """Points, one a row: as seen in the body frame, and where the map has them."""
        self._require_position("observe_landmarks")
        self._observe_from_body(seen, known, covariance, are_points=True)

    def observe_position(self, position: ArrayLike, covariance: ArrayLike) -> None:
        """The body's own position in the world, as from GPS."""
        self._require_position("observe_position")
        z = _numbers("position", position, 3) - self.position
        N = _covariances(covariance, 1, 3, definite=True)[0]
        gather(self._state, Observation(z, ordinary_error(self._state, POSITION), N))
        apply_left_correction(self._state)

    def _observe_from_body(
        self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike, are_points: bool
    ) -> None:
        """Table 2: z = X Y - b, and H = [b×, -I]."""
        state, Y = self._state, _numbers("seen", seen, -1, 3)
        b = _numbers("known", known, len(Y), 3) - are_points * state.origin
        noises = _covariances(covariance, len(Y), 3, definite=True)
        R, p = self.rotation, are_points * state.vectors[POSITION]
        for y, there, N in zip(Y, b, noises, strict=True):
            H = skew(there) @ error(state, ATTITUDE) - are_points * error(state, POSITION)
            gather(state, Observation(R @ y + p - there, H, R @ N @ R.T))
        apply_correction(state)

    def _require_position(self, call: str) -> None:
        if POSITION not in self._blocks:
            raise InekfError(f"{call} needs a Filter that was made with a position.")

    def _begin_step(self, dt: float) -> float:
        seconds = float(_numbers("dt", dt))
        if seconds < 0.0:
            raise InekfError(f"dt is {seconds:g} s. A Filter cannot step back in time.")
        self._steps += 1
        imitation.draw(self._state.form, self._steps)
        world.tidy(self._state)
        return seconds

    def _to_ordinary(self) -> np.ndarray:
        X = sek3.element(self.rotation, self._state.vectors[self._columns])
        return with_biases(to_ordinary_error(X), len(self._blocks))


def _numbers(name: str, value: Any, *shape: int) -> np.ndarray:
    """A length of -1 is any. A lone vector or matrix passes for a list of one."""
    try:
        array = np.array(value, float)
        if array.ndim == len(shape) - 1:
            array = array[None] if array.size else array.reshape(0, *shape[1:])
        fits = all(n in (-1, found) for n, found in zip(shape, array.shape, strict=True))
    except (TypeError, ValueError):
        fits = False
    if not (fits and (np.abs(array) < _LARGEST).all()):
        size = "×".join("n" if n < 0 else str(n) for n in shape)
        wanted = f"{size} finite numbers" if shape else "a finite number"
        raise InekfError(f"{name} must be {wanted} below {_LARGEST:g}, not {value!r:.80}.")
    return array


def _rotation(value: ArrayLike) -> np.ndarray:
    R = _numbers("rotation", value, 3, 3)
    if np.abs(R @ R.T - np.eye(3)).max() > 1e-3 or np.linalg.det(R) < 0.0:
        raise InekfError("rotation must be a rotation matrix: orthonormal, and not a reflection.")
    return so3.orthonormalized(so3.orthonormalized(R))


def _covariances(value: Any, count: int, size: int, definite: bool = False) -> np.ndarray:
    if np.isscalar(value):
        value = _numbers("covariance", value) * np.eye(size)
    matrices = _numbers("covariance", value, -1, size, size)
    if len(matrices) not in (1, count):
        raise InekfError(f"There are {len(matrices)} covariances for {count} vectors.")
    for P in matrices:
        rounding, least = 1e-9 * np.abs(P).max(), np.linalg.eigvalsh(P)[0]
        if np.abs(P - P.T).max() > rounding or (least <= 0.0 if definite else least < -rounding):
            kind = "definite" if definite else "semidefinite"
            raise InekfError(f"covariance must be symmetric and positive {kind}.")
    return np.broadcast_to(matrices, (count, size, size))
