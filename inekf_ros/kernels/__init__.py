"""What lets one Python source run both compiled by numba and on plain NumPy."""
