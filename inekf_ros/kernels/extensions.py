"""Loads numba and the modules that use its internals, and tries those on an untested numba."""

import sys
from collections import namedtuple
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from inekf_ros.installing import pip_command

# The oldest release that was tested, and the first that was not. setup.py has the same bounds.
# pip would choose 0.58.0 for NumPy 1.21, with which it refuses to import.
TESTED_NUMBA = (0, 57), (0, 69)
REQUIREMENT = "numba>={}.{},!=0.58.0,<{}.{}".format(*TESTED_NUMBA[0], *TESTED_NUMBA[1])
INSTALL_NUMBA = f"Install a tested release ({pip_command(REQUIREMENT)})"


def import_numba() -> Any:
    """numba imports `coverage` if it can, and then fails on the releases that Ubuntu ships."""
    coverage = sys.modules.get("coverage")
    sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        return import_module("numba")
    finally:
        del sys.modules["coverage"]
        if coverage:
            sys.modules["coverage"] = coverage


def load(name: str) -> Any:
    """The module ``name`` of this package. Raises any exception if it does not work."""
    import numba

    module = import_module(f"{__package__}.{name}")
    is_tested = TESTED_NUMBA[0] <= numba.version_info.short < TESTED_NUMBA[1]
    if not is_tested and not _CHECKS[name](numba, module):
        raise ArithmeticError(f"{name}.py gives a wrong result")
    return module


def _linking_works(numba: Any, linking: Any) -> bool:
    register = numba.extending.register_jitable
    inner = register(pipeline_class=linking.LinkOnlyCompiler)(lambda x: max(x, 1.0))
    outer = register(pipeline_class=linking.LinkOnlyCompiler)(lambda x: 2 * inner(x))
    entry_point = numba.njit(pipeline_class=linking.EntryPointCompiler)
    return entry_point(lambda x: outer(x) + inner(x))(2.0) == 6.0


def _pinning_works(numba: Any, pinning: Any) -> bool:
    Pair = namedtuple("Pair", "first second")
    memory = Pair(np.zeros(1), Pair(np.zeros(2), np.arange(3.0)))
    pinned, kind = pinning.pin(memory)
    return numba.njit(_nrt=False)(lambda m: m.second.second[2]).compile((kind,))(pinned) == 2.0


def _registers_work(numba: Any, registers: Any) -> bool:
    small, blocks = registers.small, registers.blocks

    def sample(P: np.ndarray, v: np.ndarray) -> None:
        M = blocks.block(P, 0, 3).T @ small.skew(small.get(v))
        blocks.add_rows(P, 0, 2.0 * M - small.eye(1.0), P, 3)
        small.put(v, M @ small.get(v) + small.vec(1.0, 2.0, 3.0))

    results = []
    for function in (sample, numba.njit(_nrt=False)(sample)):
        P, v = blocks.zeros(6, 6), np.array([1.0, -2.0, 4.0])
        P.flat = np.arange(P.size)
        function(P, v)
        results.append(np.append(P, v))
    return np.allclose(results[0], results[1])


def _storage_works(numba: Any, storage: Any) -> bool:
    with TemporaryDirectory() as folder:
        for _ in range(2):
            double = numba.njit(lambda x: 2.0 * x)
            storage.attach(double, Path(folder))
            result = double(3.0)
    storage.files.clear()
    return result == 6.0 and bool(double.stats.cache_hits)


_CHECKS = {
    "linking": _linking_works,
    "pinning": _pinning_works,
    "registers": _registers_work,
    "storage": _storage_works,
}
