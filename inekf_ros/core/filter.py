"""The filter's core as a public class: one step for each call, with no timestamps or legs."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from inekf_ros.config.schema import Config
from inekf_ros.core import arguments, dense, imitation, propagation, velocity_model, world
from inekf_ros.core.arguments import covariances, numbers, rotation_matrix
from inekf_ros.core.augmentation import marginalise
from inekf_ros.core.belief import Belief, belief, rows_and_columns, to_ordinary_error, with_biases
from inekf_ros.core.correction import apply_correction, apply_left_correction
from inekf_ros.core.dense import DenseMeasurement, error, ordinary_error, span
from inekf_ros.core.form import new_form
from inekf_ros.core.landmarks.observations import SensorPose
from inekf_ros.core.landmarks.stereo import StereoObservations
from inekf_ros.core.landmarks.track_map import TrackMap
from inekf_ros.core.layout import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYROSCOPE_BIAS,
    IMU_BLOCKS,
    POSITION,
    VELOCITY,
    Layout,
)
from inekf_ros.core.state import COLUMN, new_state, set_vector, vector, vectors
from inekf_ros.errors import InekfError
from inekf_ros.kernels.small import skew
from inekf_ros.lie import sek3

_MAX_LANDMARKS = 500  # in the state; P then takes 18 MB
_MAX_KNOWN_PER_FRAME = 100  # landmarks; the cost of gating them grows with the cube of their number


class Filter:
    """A filter on SO(3), SE(3) or SE₂(3), of the form that ``config.filter`` selects.

    The state consists of the arguments that are given. With a velocity it also has the IMU's
    biases, unless `filter.estimate_biases` is false. There is no initialisation procedure, and only
    `observe_stereo` rejects outliers. A call that raises `InekfError` leaves the filter unchanged.

    Args:
        config: Gives the form, the gravity and the IMU's noise.
        rotation: The 3×3 rotation matrix from the body frame to the world frame.
        position: The body's position in the world frame (m).
        velocity: Its velocity in the world frame (m/s). It needs a ``position``.
        covariance: One variance, or a matrix in the order of the property `covariance`.
        landmarks: How many landmarks `observe_stereo` may keep in the state, from 0 to 500.

    Raises:
        InekfError: If an argument has the wrong shape or is not finite, ``rotation`` is not a
            rotation, or ``covariance`` is not symmetric and positive semidefinite.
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
        if numbers("landmarks", landmarks) not in range(_MAX_LANDMARKS + 1):
            raise InekfError(f"landmarks must be a whole number from 0 to {_MAX_LANDMARKS}.")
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
        """The 3×3 rotation matrix from the body frame to the world frame."""
        return self._state.rotations[ATTITUDE].copy()

    @property
    def position(self) -> np.ndarray:
        """The body's position in the world frame (m), or zero if the state has none."""
        return vector(self._state, POSITION) + self._state.origin

    @property
    def velocity(self) -> np.ndarray:
        """The body's velocity in the world frame (m/s), or zero if the state has none."""
        return vector(self._state, VELOCITY)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the ordinary errors, truth minus estimate, whatever the form.

        It has three rows for each of these that is in the state: rotation about the world's axes
        (rad), velocity (m/s), position (m), gyroscope bias (rad/s) and accelerometer bias (m/s²).
        """
        T = self._to_ordinary()
        return T @ self._state.P[rows_and_columns(self._blocks)] @ T.T

    def belief(self) -> Belief:
        """The state, with its landmarks, and the covariance of the form's own error."""
        landmarks = self._map.in_state.items()
        return belief(self._state, {it.block: f"landmark_{id_}" for id_, it in landmarks})

    def landmarks(self) -> dict[int, np.ndarray]:
        """The position in the world frame (m) of each landmark that `observe_stereo` has mapped."""
        return dict(sorted(zip(*self._map.in_odom(self._state), strict=True)))

    def set_pose(self, rotation: ArrayLike, position: ArrayLike) -> None:
        """Set the pose exactly, for mapping with known poses. The landmarks do not move.

        Args:
            rotation: The 3×3 rotation matrix from the body frame to the world frame.
            position: The body's position in the world frame (m).

        Raises:
            InekfError: If the state has no position, or an argument is malformed.
        """
        self._require_position("set_pose")
        state, R, p = self._state, rotation_matrix(rotation), numbers("position", position, 3)
        no_noise = np.zeros((3, 3))
        if state.P[span(state, ATTITUDE)].any():  # keep each column's ordinary error as it is
            for block in state.blocks[state.kinds[state.blocks] == COLUMN].tolist():
                dense.augment(state, block, COLUMN, ordinary_error(state, block), no_noise)
        exact = 0.0 * error(state, ATTITUDE), no_noise
        dense.augment_rotation(state, ATTITUDE, R, *exact)
        dense.augment_point(state, POSITION, p - state.origin, *exact)

    def propagate_twist(self, dt: float, twist: ArrayLike, noise_density: ArrayLike) -> None:
        """Propagate with the velocity motion model, X ← X exp(twist dt).

        Args:
            dt: The length of the step (s).
            twist: In the body frame, the angular velocity (rad/s) and then, if the state has a
                position, the linear velocity (m/s).
            noise_density: One for all, or one for each number of the twist (its unit per √Hz).

        Raises:
            InekfError: If the state has a velocity, ``dt`` is negative or an argument is malformed.
        """
        if VELOCITY in self._blocks:
            raise InekfError("A Filter with a velocity is propagated by propagate_imu.")
        u, noise, size = np.zeros(6), np.zeros(6), 3 * len(self._blocks)
        u[:size] = numbers("twist", twist, size)
        shape = () if np.isscalar(noise_density) else (size,)
        noise[:size] = numbers("noise_density", noise_density, *shape)
        roots = np.diag(noise[:3]), np.diag(noise[3:])
        velocity_model.propagate(self._state, u[:3], u[3:], *roots, self._begin_step(dt))

    def propagate_imu(self, dt: float, gyroscope: ArrayLike, accelerometer: ArrayLike) -> None:
        """Propagate with one IMU sample, using the config's noise and gravity.

        Args:
            dt: The length of the step (s), over which both readings are constant.
            gyroscope: The angular velocity in the body frame (rad/s).
            accelerometer: The specific force in the body frame (m/s²), which points up at rest.

        Raises:
            InekfError: If the state has no velocity, ``dt`` is negative or a reading is malformed.
        """
        if VELOCITY not in self._blocks:
            raise InekfError("A Filter with no velocity is propagated by propagate_twist.")
        imu, has_biases = self._config.imu, self._config.filter.estimate_biases
        sample = propagation.ImuSample(
            numbers("gyroscope", gyroscope, 3),
            numbers("accelerometer", accelerometer, 3),
            imu.gyroscope_noise_density**2,
            imu.accelerometer_noise_density**2,
            imu.gyroscope_random_walk**2 * has_biases,
            imu.accelerometer_random_walk**2 * has_biases,
        )
        dt = self._begin_step(dt)
        propagation.propagate(self._state, sample, self._config.filter.gravity, dt)

    def observe_directions(self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike) -> None:
        """Update with vectors whose value in the world is known, such as gravity.

        Args:
            seen: n×3, the vectors as measured in the body frame, in any unit.
            known: n×3, the same vectors in the world frame.
            covariance: Of ``seen``: one variance, one 3×3 matrix, or n of them.

        Raises:
            InekfError: If an argument is malformed, or a covariance is not positive definite.
        """
        self._observe_from_body(seen, known, covariance, are_points=False)

    def observe_landmarks(self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike) -> None:
        """Update with landmarks whose position in the world is known.

        Args:
            seen: n×3, the landmarks as measured in the body frame (m).
            known: n×3, their positions in the world frame (m).
            covariance: Of ``seen`` (m²): one variance, one 3×3 matrix, or n of them.

        Raises:
            InekfError: If the state has no position, and otherwise as `observe_directions`.
        """
        self._require_position("observe_landmarks")
        self._observe_from_body(seen, known, covariance, are_points=True)

    def observe_position(self, position: ArrayLike, covariance: ArrayLike) -> None:
        """Update with the body's own position, as GPS measures it.

        Args:
            position: In the world frame (m).
            covariance: One variance or a 3×3 matrix (m²).

        Raises:
            InekfError: If the state has no position, and otherwise as `observe_directions`.
        """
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
        angular_drift: float = 0.0,
    ) -> None:
        """Update with one stereo frame of feature tracks, rejecting outliers.

        Args:
            ids: n whole numbers that identify the tracks.
            pixels: n×4, undistorted left u, v and right u, v. NaN marks a track with no match.
            projections: 2×3×4, the matrices K [R | t] from the body frame to the two images.
            covariance: Of a row of ``pixels`` (pixels²): one variance or a 4×4 matrix.
            known: Positions in the world frame (m) by id. Other tracks become landmarks in the
                state, while there is room.
            drift: The random walk of those landmarks, in m per √m that the body travels.
            angular_drift: The same in rad per √m, so it grows with a landmark's distance. This
                is how a track slides in the image.

        Raises:
            InekfError: If the state has no position, there is neither ``known`` nor room for
                landmarks, the cameras have no baseline, or an argument is malformed.
        """
        self._require_position("observe_stereo")
        if known is None and not self._map.blocks:
            raise InekfError("observe_stereo needs a known map, or a Filter with landmarks=30.")
        N = covariances(covariance, 1, 4, definite=True)[0]
        drifts = float(numbers("drift", drift)), float(numbers("angular_drift", angular_drift))
        camera = arguments.stereo_projections(projections), np.linalg.inv(np.linalg.cholesky(N))
        observations = StereoObservations(*arguments.stereo_tracks(ids, pixels), *camera)
        in_map = arguments.known_positions({} if known is None else known, [*observations.rows])
        self._map.propagate(self._pose(), observations, *drifts)
        if in_map:
            self._update_with_known(observations, in_map)
        self._map.update(self._pose(), observations)
        apply_correction(self._state)
        unknown = (id_ for id_ in observations.rows if id_ not in in_map)
        self._map.augment(self._pose(), observations, unknown)

    def _update_with_known(
        self, observations: StereoObservations, positions: dict[int, np.ndarray]
    ) -> None:
        """Table 2. H lacks the attitude error's second-order effect, so that counts as noise."""
        state, pose, ids = self._state, self._pose(), [*positions][:_MAX_KNOWN_PER_FRAME]
        b = np.array([positions[id_] for id_ in ids]) - state.origin
        H = np.concatenate(pose.ordinary_error(b))
        attitude_variance = state.P[span(state, ATTITUDE), span(state, ATTITUDE)].trace()
        second_order = 0.5 * attitude_variance * np.linalg.norm(b - pose.position, axis=1)
        measurement, inliers = observations.gated_measurement(pose, ids, b, H, second_order**2)
        if any(inliers):
            dense.update(state, measurement)

    def _pose(self) -> SensorPose:
        state = self._state
        jacobians = error(state, ATTITUDE), ordinary_error(state, POSITION)
        return SensorPose(state, self.rotation, vector(state, POSITION), *jacobians)

    def _observe_from_body(
        self, seen: ArrayLike, known: ArrayLike, covariance: ArrayLike, are_points: bool
    ) -> None:
        """A right-invariant observation (table 2): z = X Y - b, and H = [b×, -I]."""
        state, Y = self._state, numbers("seen", seen, -1, 3)
        B = numbers("known", known, len(Y), 3) - are_points * state.origin
        noises = covariances(covariance, len(Y), 3, definite=True)
        R, p = self.rotation, are_points * vector(state, POSITION)
        for y, b, N in zip(Y, B, noises, strict=True):
            H = skew(b) @ error(state, ATTITUDE) - are_points * error(state, POSITION)
            dense.update(state, DenseMeasurement(R @ y + p - b, H, R @ N @ R.T))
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
