"""A frame with z up, whose origin and heading are states: east-north-up, or a known map's frame.

The heading is stored as the vector u = (cos, sin). Every measurement is linear in u, so no initial
heading is needed to linearise about, and the first motion aligns the frame from any angle. After
each update, the estimate is projected onto the constraint |u| = 1.
"""

import math

import numpy as np

from inekf_ros.core import dense
from inekf_ros.core.dense import (
    CHI2_GATE,
    GATE_INFLATION,
    DenseMeasurement,
    covariance,
    error,
    innovation,
    ordinary_error,
    pending_correction,
)
from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.state import PARAMETER, State, set_vector, vector
from inekf_ros.kernels.small import skew

MAX_ANCHOR_DISTANCE = 5.0  # m from the robot; a longer lever arm would magnify the heading's error
_UNKNOWN_HEADING_VARIANCE = 100.0  # of u, which makes its density nearly uniform on the unit circle


class GravityAlignedFrame:
    """It has two blocks in the state: u, and the position in the world frame of its anchor.

    The anchor is a point near the robot whose coordinates in this frame are fixed.
    """

    def __init__(self, anchor_block: int, heading_block: int) -> None:
        self.anchor_block, self.heading_block = anchor_block, heading_block
        self._u = slice(heading_block, heading_block + 2)
        self._anchor_in_frame = np.zeros(3)
        self.restart()

    def restart(self) -> None:
        self.has_heading = self.is_anchored = False  # whether each block is in the state

    def reset_heading(self, state: State) -> None:
        """Make the heading unknown, and independent of the rest of the state."""
        if not self.has_heading:
            set_vector(state, self.heading_block, np.array([1.0, 0.0, 0.0]))
        self.has_heading = True
        prior = np.diag([_UNKNOWN_HEADING_VARIANCE, _UNKNOWN_HEADING_VARIANCE, 0.0])
        dense.augment(state, self.heading_block, PARAMETER, 0.0 * error(state, ATTITUDE), prior)

    def set_anchor(
        self, state: State, in_frame: np.ndarray, in_world: np.ndarray, J: np.ndarray, N: np.ndarray
    ) -> None:
        """Initialise the frame's origin from one point that is known in both frames.

        J is the Jacobian of the ordinary error of ``in_world``, and N its noise covariance.
        """
        if not self.has_heading:
            self.reset_heading(state)
        self._anchor_in_frame, self.is_anchored = in_frame, True
        dense.augment_point(state, self.anchor_block, in_world, J, N)

    def keep_anchor_near(self, state: State, in_frame: np.ndarray) -> None:
        """Move the anchor to this point if it is far away. The frame's estimate does not change."""
        if math.dist(in_frame, self._anchor_in_frame) > MAX_ANCHOR_DISTANCE:
            self.set_anchor(state, in_frame, *self.to_world(state, in_frame), np.zeros((3, 3)))

    def inflate_anchor(self, state: State, variances: np.ndarray) -> None:
        """Add process noise to the frame's origin, along the world's axes (m²)."""
        dense.inflate(state, error(state, self.anchor_block), np.diag(variances))

    def rotation(self, state: State) -> np.ndarray:
        """R_world_frame."""
        cos, sin = state.values[self._u].tolist()
        return np.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])

    def in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The frame's rotation and origin. Until it is anchored, its origin is odom's."""
        R = self.rotation(state)
        R[:2, :2] /= math.hypot(*R[:2, 0])  # other sensors' updates take u off the unit circle
        if not self.is_anchored:
            return R, np.zeros(3)
        return R, state.origin + vector(state, self.anchor_block) - R @ self._anchor_in_frame

    def to_world(self, state: State, in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point of this frame in the world frame, and the Jacobian of its ordinary error."""
        offset, J = self._rotate_to_world(state, in_frame - self._anchor_in_frame)
        anchor = self.anchor_block
        return vector(state, anchor) + offset, ordinary_error(state, anchor) + J

    def point_measurement(
        self, state: State, in_frame: np.ndarray, in_world: np.ndarray, J: np.ndarray, N: np.ndarray
    ) -> DenseMeasurement:
        """The measurement that two points coincide. The arguments are those of `set_anchor`."""
        expected, J_expected = self.to_world(state, in_frame)
        return DenseMeasurement(expected - in_world, J - J_expected, N)

    def direction_measurement(
        self, state: State, in_frame: np.ndarray, in_world: np.ndarray, variance: float
    ) -> DenseMeasurement:
        """The same for a horizontal unit vector that the body measures. It observes no tilt."""
        expected, J_expected = self._rotate_to_world(state, in_frame)
        J = -skew(in_world)[:, 2:] @ error(state, ATTITUDE)[2:]
        residual, H = expected - in_world, J - J_expected
        return DenseMeasurement(residual[:2], H[:2], variance * np.eye(2))

    def is_inlier(self, state: State, measurement: DenseMeasurement) -> bool:
        return self.nis(state, measurement) < CHI2_GATE[len(measurement.residual)]

    def nis(self, state: State, measurement: DenseMeasurement) -> float:
        """As `gate.nis`, plus the Mahalanobis distance from the updated u to the unit circle."""
        P, (_, H, N), z = covariance(state), measurement, innovation(state, measurement)
        HP = GATE_INFLATION * (H @ P)
        S_inverse, P_uz = np.linalg.inv(HP @ H.T + N), HP[:, self._u].T
        gain = P_uz @ S_inverse
        u = self._heading(state) + gain @ z
        information = _inverse_2x2(GATE_INFLATION * P[self._u, self._u] - gain @ P_uz.T)
        step = _most_likely_on_circle(u, information)[0] - u
        return z @ S_inverse @ z + step @ information @ step

    def update(self, state: State, measurement: DenseMeasurement) -> None:
        """As `dense.update`, and then u is projected onto the unit circle.

        Of the Gaussians with the same density on the circle, that picks the one centred on it.
        """
        dense.update(state, measurement)
        u, information = self._heading(state), _inverse_2x2(covariance(state)[self._u, self._u])
        on_circle, marginal = _most_likely_on_circle(u, information)
        dense.replace_marginal(state, self._u, information, on_circle - u, marginal)

    def apply_position_correction(self, state: State) -> None:
        """Apply the pending correction after a position in this frame, which is left-invariant.

        The exponential map curves a large correction. So the anchor is then set to the offset from
        the robot that the linear update gave.
        """
        anchor = self.anchor_block
        J = ordinary_error(state, anchor) - ordinary_error(state, POSITION)
        offset = vector(state, anchor) - vector(state, POSITION) + J @ pending_correction(state)
        dense.apply_correction(state, is_left_invariant=True)
        set_vector(state, anchor, vector(state, POSITION) + offset)

    def _heading(self, state: State) -> np.ndarray:
        """u, with its pending correction."""
        return state.values[self._u] + state.correction[self._u]

    def _rotate_to_world(self, state: State, in_frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, _ = in_frame.tolist()
        J_u = np.array([[x, -y, 0.0], [y, x, 0.0], [0.0, 0.0, 0.0]])
        return self.rotation(state) @ in_frame, J_u @ error(state, self.heading_block)


def _inverse_2x2(P: np.ndarray) -> np.ndarray:
    """Of a covariance, regularised so that rounding cannot make it singular."""
    (a, b), (_, d) = P.tolist()
    a, d = abs(a) + 1e-14, abs(d) + 1e-14
    return np.array([[d, -b], [-b, a]]) / max(a * d - b * b, 1e-12 * a * d)


def _most_likely_on_circle(
    mean: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit vector u with (Λ + λ I) u = Λ mean and Λ + λ I positive, and that matrix's inverse.

    The Lagrange multiplier λ scales the density by a function of |u| alone. Newton's method on
    1/|u| converges to it from below, as in the trust-region subproblem.
    """
    (smaller, larger), axes = np.linalg.eigh(information)
    a, b = (axes.T @ information @ mean).tolist()
    a, gap = math.copysign(max(abs(a), 1e-9), a), float(larger - smaller)
    shifted = max(abs(a), abs(b) - gap)  # the smaller eigenvalue of Λ + λ I
    for _ in range(50):
        x, y = a / shifted, b / (shifted + gap)
        length = math.hypot(x, y)
        if length < 1.0 + 1e-13:
            break
        shifted += (length - 1.0) * length**2 / (x * x / shifted + y * y / (shifted + gap))
    variances = np.minimum([1.0 / shifted, 1.0 / (shifted + gap)], _UNKNOWN_HEADING_VARIANCE)
    return axes @ [x / length, y / length], axes * variances @ axes.T
