"""The bare core, one step a call: no stamps, legs, start-up or gates."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.config.schema import Config
from inekf_ros.core import dense, imitation, propagation, velocity_model, world
from inekf_ros.core.arguments import (
    covariances,
    known_places,
    numbers,
    rotation_matrix,
    stereo_projections,
    stereo_tracks,
)
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.belief import Belief, belief, rows_and_columns, to_ordinary_error, with_biases
from inekf_ros.core.correction import apply_correction, apply_left_correction
from inekf_ros.core.dense import DenseMeasurement, error, ordinary_error, span
from inekf_ros.core.form import new_form
from inekf_ros.core.layout import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    IMU_BLOCKS,
    POSITION,
    VELOCITY,
    Layout,
)
from inekf_ros.core.sightings import Eye
from inekf_ros.core.state import COLUMN, new_state, set_vector, vector, vectors
from inekf_ros.core.stereo import StereoSightings
from inekf_ros.core.tracks import TrackMap
from inekf_ros.errors import InekfError
from inekf_ros.kernels.small import skew
from inekf_ros.lie import sek3

_MOST_LANDMARKS, _MOST_KNOWN_AT_ONCE = 500, 100


class Filter:
    """A filter of the form that ``config.filter`` names, on SO(3), SE(3) or SE₂(3).

    It holds what it is given: the rotation from body to world, then a position, then a velocity,
    both in the world. With a velocity it also holds the IMU's biases, unless `estimate_biases` is
    false. ``covariance`` is as the property of that name. The covariance of a measurement is one
    variance, a 3×3 matrix, or one matrix for each vector. ``landmarks`` is the most that
    `observe_stereo` holds in the state at once.
    """

    def __init__(
        self,
        config: Config,
        *,
        rotation: ArrayLike,
        position: ArrayLike | None = None,
        velocity: ArrayLike | None = None,
        covariance: ArrayLike,
        landmarks: int = 0,
    ) -> None:
        if velocity is not None and position is None:
            raise InekfError("A Filter with a velocity needs a position too.")
        if numbers("landmarks", landmarks) not in range(_MOST_LANDMARKS + 1):
            raise InekfError(f"landmarks must be a whole number from 0 to {_MOST_LANDMARKS}.")
        self._config, self._steps = config, 0
        layout = Layout()
        self._map = TrackMap([layout.add(f"landmark_{k}") for k in range(int(landmarks))])
        state = self._state = new_state(layout, new_form(config.filter))
        state.rotations[ATTITUDE] = rotation_matrix(rotation)
        self._blocks = [ATTITUDE]
        if velocity is not None:
            set_vector(state, VELOCITY, numbers("velocity", velocity, 3))
            self._blocks.append(VELOCITY)
        if position is not None:
            state.origin[:] = numbers("position", position, 3)
            self._blocks.append(POSITION)
        self._columns = self._blocks[1:]
        if velocity is not None and config.filter.estimate_biases:
            self._blocks += [GYROSCOPE_BIAS, ACCELEROMETER_BIAS]
        for block in {*IMU_BLOCKS} - {*self._blocks}:
            marginalise(state, block)
        T = np.linalg.inv(self._to_ordinary())
        P = covariances(covariance, 1, len(T))[0]
        state.P[rows_and_columns(self._blocks)] = T @ P @ T.T

    @property
    def rotation(self) -> np.ndarray:
        """From the body to the world."""
        return self._state.rotations[ATTITUDE].copy()

    @property
    def position(self) -> np.ndarray:
        """In the world; zero if it is not held."""
        return vector(self._state, POSITION) + self._state.origin

    @property
    def velocity(self) -> np.ndarray:
        """In the world; zero if it is not held."""
        return vector(self._state, VELOCITY).copy()

    @property
    def covariance(self) -> np.ndarray:
        """Of ordinary errors, in every form: rotation about the world's axes, velocity, position,
        gyroscope bias and accelerometer bias, less those that are not held."""
        T = self._to_ordinary()
        return T @ self._state.P[rows_and_columns(self._blocks)] @ T.T

    def belief(self) -> Belief:
        """The state and covariance in the form's own coordinates, with the landmarks held."""
        held = self._map.held.items()
        return belief(self._state, {point.slot: f"landmark_{name}" for name, point in held})

    def landmarks(self) -> dict[int, np.ndarray]:
        """Those that `observe_stereo` has mapped, by id, in the world."""
        return dict(sorted(zip(*self._map.mapped(self._state), strict=True)))

    def set_pose(self, rotation: ArrayLike, position: ArrayLike) -> None:
        """The body is exactly here, for mapping with known poses. The landmarks stay in place."""
        self._require_position("set_pose")
        state, R, p = self._state, rotation_matrix(rotation), numbers("position", position, 3)
        no_noise = np.zeros((3, 3))
        if state.P[span(state, ATTITUDE)].any():
            for block in state.blocks[state.kinds[state.blocks] == COLUMN].tolist():
                dense.augment(state, block, COLUMN, ordinary_error(state, block), no_noise)
        exact = 0.0 * error(state, ATTITUDE), no_noise
        dense.augment_rotation(state, ATTITUDE, R, *exact)
        dense.augment_point(state, POSITION, p - state.origin, *exact)

    def propagate_twist(self, dt: float, twist: ArrayLike, noise_density: ArrayLike) -> None:
        """The velocity motion model. ``twist`` is the body's angular velocity and, if a position is
        held, then its velocity, in its own frame. There is one density, or one for each number."""
        if VELOCITY in self._blocks:
            raise InekfError("A Filter with a velocity moves by propagate_imu.")
        u, noise, size = np.zeros(6), np.zeros(6), 3 * len(self._blocks)
        u[:size] = numbers("twist", twist, size)
        shape = () if np.isscalar(noise_density) else (size,)
        noise[:size] = numbers("noise_density", noise_density, *shape)
        roots = np.diag(noise[:3]), np.diag(noise[3:])
        velocity_model.propagate(self._state, u[:3], u[3:], *roots, self._begin_step(dt))

    def propagate_imu(self, dt: float, gyroscope: ArrayLike, accelerometer: ArrayLike) -> None:
        """Readings that are constant over ``dt``, with the noise and gravity of the config."""
        if VELOCITY not in self._blocks:
            raise InekfError("A Filter with no velocity moves by propagate_twist.")
        imu, drifts = self._config.imu, self._config.filter.estimate_biases
        reading = propagation.ImuSample(
            numbers("gyroscope", gyroscope, 3),
            numbers("accelerometer", accelerometer, 3),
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
        z = numbers("position", position, 3) - self.position
        N = covariances(covariance, 1, 3, definite=True)[0]
        dense.update(self._state, DenseMeasurement(z, ordinary_error(self._state, POSITION), N))
        apply_left_correction(self._state)

    def observe_stereo(
        self,
        ids: ArrayLike,
        pixels: ArrayLike,
        projections: ArrayLike,
        covariance: ArrayLike,
        known: Mapping[int, ArrayLike] | None = None,
        drift: float = 0.0,
    ) -> None:
        """One frame of tracks, each a row of left u, v and right u, v. Outliers are left out.

        ``projections`` are the two 3×4 matrices from the body's frame to the images. ``known``
        gives places in the world by id. Other ids are mapped while there is room, and may seem to
        wander by ``drift`` metres for the root of each metre travelled.
        """
        self._require_position("observe_stereo")
        if known is None and not self._map.slots:
            raise InekfError("observe_stereo needs a known map, or a Filter with landmarks=30.")
        N, drift = covariances(covariance, 1, 4, definite=True)[0], float(numbers("drift", drift))
        camera = stereo_projections(projections), np.linalg.inv(np.linalg.cholesky(N))
        sightings = StereoSightings(*stereo_tracks(ids, pixels), *camera)
        places = known_places({} if known is None else known, [*sightings.rows])
        self._map.follow(self._eye(), sightings, drift)
        if places:
            self._match_known(sightings, places)
        self._map.match(self._eye(), sightings)
        apply_correction(self._state)
        self._map.hold(self._eye(), sightings, (n for n in sightings.rows if n not in places))

    def _match_known(self, sightings: StereoSightings, places: dict[int, np.ndarray]) -> None:
        """As table 2. The slack is what H misses of a turn, which from a poor start is much."""
        state, eye, ids = self._state, self._eye(), [*places][:_MOST_KNOWN_AT_ONCE]
        b = np.array([places[name] for name in ids]) - state.origin
        H = np.concatenate(eye.ordinary_error(b))
        turn = state.P[span(state, ATTITUDE), span(state, ATTITUDE)].trace()
        slack = (0.5 * turn * np.linalg.norm(b - eye.position, axis=1)) ** 2
        seen, verdicts = sightings.compare(eye, ids, b, H, slack)
        if any(verdicts):
            dense.update(state, seen)

    def _eye(self) -> Eye:
        state = self._state
        J = error(state, ATTITUDE), ordinary_error(state, POSITION)
        return Eye(state, self.rotation, vector(state, POSITION).copy(), *J)

    def _observe_from_body(
        self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike, are_points: bool
    ) -> None:
        """Table 2: z = X Y - b, and H = [b×, -I]."""
        state, Y = self._state, numbers("seen", seen, -1, 3)
        b = numbers("known", known, len(Y), 3) - are_points * state.origin
        noises = covariances(covariance, len(Y), 3, definite=True)
        R, p = self.rotation, are_points * vector(state, POSITION)
        for y, there, N in zip(Y, b, noises, strict=True):
            H = skew(there) @ error(state, ATTITUDE) - are_points * error(state, POSITION)
            dense.update(state, DenseMeasurement(R @ y + p - there, H, R @ N @ R.T))
        apply_correction(state)

    def _require_position(self, call: str) -> None:
        if POSITION not in self._blocks:
            raise InekfError(f"{call} needs a Filter that was made with a position.")

    def _begin_step(self, dt: float) -> float:
        seconds = float(numbers("dt", dt))
        if seconds < 0.0:
            raise InekfError(f"dt is {seconds:g} s. A Filter cannot step back in time.")
        self._steps += 1
        imitation.draw(self._state.form, self._steps)
        world.renormalise(self._state)
        return seconds

    def _to_ordinary(self) -> np.ndarray:
        X = sek3.element(self.rotation, vectors(self._state, self._columns))
        return with_biases(to_ordinary_error(X), len(self._blocks))
