"""The velocity motion model, for a body that measures its own twist u: X ← X exp(u dt).

The right-invariant error is constant under it, so Φ = I and P only gains noise.
"""

from inekf_ros.core.covariance import inflate
from inekf_ros.core.imitation import imitated
from inekf_ros.core.layout import ATTITUDE, POSITION
from inekf_ros.core.propagation import inflate_rotation
from inekf_ros.core.state import COLUMN, State, attitude, set_vector, vector
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, Vec, put
from inekf_ros.lie import so3


@kernel
def propagate(
    state: State, omega: Vec, velocity: Vec, omega_noise: Mat, velocity_noise: Mat, dt: float
) -> None:
    """The twist is in the body frame. Each noise is a matrix square root of a spectral density."""
    R, phi = attitude(state), omega * dt
    c = so3.series(phi)
    inflate_rotation(state, R @ omega_noise, dt)
    put(state.rotations[ATTITUDE], so3.orthonormalized(R @ so3.gamma(0, phi, c)))
    if state.kinds[POSITION] == COLUMN:
        root = imitated(state.form, R @ velocity_noise)
        inflate(state, POSITION, root @ root.T * dt)
        step = R @ so3.gamma(1, phi, c) @ velocity * dt
        set_vector(state, POSITION, vector(state, POSITION) + step)
