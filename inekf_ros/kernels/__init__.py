"""Lets one Python source run both compiled by numba and on plain NumPy."""

from inekf_ros.kernels import jit

jit.load_extensions()  # not while jit.py is imported, since registers.py needs its decorators
