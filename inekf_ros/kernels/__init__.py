"""What lets one Python source run both compiled by numba and on plain NumPy."""

from inekf_ros.kernels.jit import COMPILED

if COMPILED:
    from inekf_ros.kernels import registers  # noqa: F401  (teaches numba the primitives)
