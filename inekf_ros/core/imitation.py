"""The imitated-Jacobian invariant EKF (IJ-IEKF) of Li et al. (2022).

Noise enters ξ through the inverse left Jacobian J(ξ)⁻¹, which the plain filter approximates by I.
This one evaluates it at a random attitude error instead (Li, eq. 21). No error is drawn for the
vectors, so the Jacobian of SE_K(3) is that of SO(3) in every diagonal block.

No singular value of J⁻¹ is below one, so in G it only adds noise. Eq. 21 also has it in the bias
columns of F. That is left out: a filter takes F as known, and would infer the biases from a
coupling that it has drawn itself. The mean of J⁻¹ is also below I, by a quarter for a range of 2.
"""

from inekf_ros.core.form import Form
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, get, put, vec
from inekf_ros.lie import so3

_HASH_RANGE = 2**32  # the hash has 32 bits


@kernel
def draw(form: Form, count: int) -> None:
    """Draw an attitude error, uniform on each axis, and store its inverse Jacobian.

    The draw depends only on the seed and ``count``, so a step that is repeated draws the same.
    """
    if form.imitation_range > 0.0:
        x = _hashed(_hashed(_hashed(form.seed) + count // _HASH_RANGE) + count % _HASH_RANGE)
        y = _hashed(x)
        unit = vec(x + 0.5, y + 0.5, _hashed(y) + 0.5) * (2.0 / _HASH_RANGE) - vec(1.0, 1.0, 1.0)
        put(form.J_inverse, so3.gamma1_inverse(unit * form.imitation_range))


@kernel
def imitated(form: Form, block: Mat) -> Mat:
    """J⁻¹ times a block of the matrix that takes the sensors' noise into ξ."""
    return get(form.J_inverse) @ block if form.imitation_range > 0.0 else block


@kernel
def _hashed(word: int) -> int:
    """Mixes 32 bits. No product reaches 2⁶³, so Python and numba agree."""
    word = (word + 0x9E3779B9) % _HASH_RANGE
    for _ in range(2):
        word = ((word ^ (word >> 16)) * 0x45D9F3B) % _HASH_RANGE
    return word ^ (word >> 16)
