"""Decorators that hand a function to numba where it is installed, and else leave it as it is."""

import hashlib
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

try:
    import numba
    from numba.extending import overload, register_jitable
except ImportError:
    COMPILED = False
else:
    COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

Function = TypeVar("Function", bound=Callable[..., Any])

# Without its runtime numba counts no references, and refuses code that would allocate.
OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
# Inlining these makes a step a tenth faster. Further up, it mostly lengthens the compile.
_INLINED_LAYERS = ("kernels", "lie")
_LAYERS_WITH_KERNELS = (*_INLINED_LAYERS, "kinematics", "core", "legs", "sync", "estimator")


def kernel(function: Function) -> Function:
    """Compiled when a compiled function calls it, plain NumPy when Python does."""
    if not COMPILED:
        return function
    inline = function.__module__.split(".")[1] in _INLINED_LAYERS
    return register_jitable(**OPTIONS, forceinline=inline)(function)


def compiled_body(primitive: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a NumPy primitive a second body, for compiled callers."""

    def register(body: Function) -> Function:
        if COMPILED:
            overload(primitive, jit_options=OPTIONS | {"forceinline": True}, strict=False)(
                lambda *types: body
            )
        return body

    return register


def bind(function: Callable[..., int], memory: Any) -> Callable[[int], int]:
    """``partial(function, memory)``, compiled now; ``memory`` nests arrays and records."""
    if not COMPILED:
        return partial(function, memory)
    from inekf_ros.kernels import pinning

    pinned, kind = pinning.pin(memory, _dispatcher(pinning.copy_native))
    return partial(_dispatcher(function).compile((kind, numba.int64)), pinned)


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    config: Any = numba.config
    usual = config.CACHE_DIR
    # numba watches only the file of `function`, and would miss a change in what it calls.
    root = usual or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    config.CACHE_DIR = str(Path(root, "inekf_ros", _digest_of_kernel_sources()))
    try:
        os.makedirs(config.CACHE_DIR, exist_ok=True)
        writable = os.access(config.CACHE_DIR, os.W_OK)
    except OSError:
        writable = False
    try:
        return numba.njit(cache=writable, **OPTIONS)(function)
    finally:
        config.CACHE_DIR = usual


def _digest_of_kernel_sources() -> str:
    digest = hashlib.sha256()
    for layer in _LAYERS_WITH_KERNELS:
        for source in sorted((Path(__file__).parents[1] / layer).glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
