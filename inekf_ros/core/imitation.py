"""Li's IJ-IEKF. Noise and bias errors really reach ξ through J(ξ)⁻¹, which the plain filter takes
to be I. Here a random attitude error stands in for the unknown ξ (Li, eq. 21).

With no error drawn for the vectors, the Jacobian of SE_K(3) is that of SO(3) in every block.
"""

from inekf_ros.core.form import Form
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.small import Mat, get, put, vec
from inekf_ros.lie import so3

_WORDS = 2**32


@kernel
def draw(form: Form, count: int) -> None:
    """Uniform on each axis. It depends on the seed and ``count`` alone, so a step can be redone."""
    if form.imitation_range > 0.0:
        x = _hashed(_hashed(_hashed(form.seed) + count // _WORDS) + count % _WORDS)
        y = _hashed(x)
        unit = vec(x + 0.5, y + 0.5, _hashed(y) + 0.5) * (2.0 / _WORDS) - vec(1.0, 1.0, 1.0)
        put(form.J_inverse, so3.gamma1_inverse(unit * form.imitation_range))


@kernel
def imitated(form: Form, block: Mat) -> Mat:
    """J⁻¹ times a block of the matrix that takes the sensors' errors into ξ."""
    return get(form.J_inverse) @ block if form.imitation_range > 0.0 else block


@kernel
def _hashed(word: int) -> int:
    """Mixes 32 bits. No product reaches 2⁶³, so Python and numba agree."""
    word = (word + 0x9E3779B9) % _WORDS
    for _ in range(2):
        word = ((word ^ (word >> 16)) * 0x45D9F3B) % _WORDS
    return word ^ (word >> 16)
