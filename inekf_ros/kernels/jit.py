"""Decorators that hand a function to numba where it is installed, and else leave it as it is."""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from inekf_ros.kernels.cache import cache_folder

try:
    import numba
    from numba.extending import overload
except ImportError:
    COMPILED = False
else:
    COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

Function = TypeVar("Function", bound=Callable[..., Any])

# Without its runtime numba counts no references, and refuses code that would allocate.
OPTIONS: Any = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp"},
}
# Inlining these makes a step a tenth faster. Further up, it mostly lengthens the compile.
_INLINED_PACKAGES = ("inekf_ros.kernels.", "inekf_ros.lie.")
# Allocations between garbage collections. At Python's 700, collecting is a fifth of the compile.
_GC_THRESHOLD = 200_000

try:
    from inekf_ros.kernels.linking import LinkOnlyCompiler
except Exception:
    _LINKING = {}
else:
    _LINKING = {"pipeline_class": LinkOnlyCompiler}


def kernel(function: Function) -> Function:
    """Compiled when a compiled function calls it, plain NumPy when Python does."""
    _register(function, function, inline=function.__module__.startswith(_INLINED_PACKAGES))
    return function


def compiled_body(primitive: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a NumPy primitive a second body, for compiled callers."""

    def register(body: Function) -> Function:
        vars(primitive)["compiled_body"] = body  # for `cache_folder`
        _register(primitive, body, inline=True)
        return body

    return register


def compiled(function: Function) -> Function:
    """An entry point through which Python calls ``function`` compiled. Without numba, itself.

    The arguments are positional: scalars, arrays, records and NamedTuples of them. The first call
    with each combination of types compiles, or loads the code from the cache.
    """
    if not COMPILED:
        return function
    dispatchers: dict[tuple[type, ...], Any] = {}

    @wraps(function)
    def call(*arguments: Any) -> Any:
        classes = tuple(map(type, arguments))
        if classes in dispatchers:
            return dispatchers[classes](*arguments)
        dispatchers[classes] = _dispatcher(function, cache_folder(function, arguments))
        with _rare_garbage_collection():
            return dispatchers[classes](*arguments)

    return cast(Function, call)


def bind(function: Callable[..., int], memory: Any) -> Callable[[int], int]:
    """``partial(function, memory)``, compiled now; ``memory`` nests arrays and records."""
    if not COMPILED:
        return partial(function, memory)
    from inekf_ros.kernels import pinning

    folder = cache_folder(function, (memory,))
    with _rare_garbage_collection():
        pinned, kind = pinning.pin(memory, _dispatcher(pinning.copy_native, folder))
        return partial(_dispatcher(function, folder).compile((kind, numba.int64)), pinned)


def _register(function: Callable[..., Any], body: Callable[..., Any], inline: bool) -> None:
    if COMPILED:
        options = OPTIONS | _LINKING | {"forceinline": inline}
        overload(function, jit_options=options, strict=False)(lambda *types, **keywords: body)


@cache
def _dispatcher(function: Callable[..., Any], folder: Path | None = None) -> Any:
    folder = folder or cache_folder(function, ())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        writable = os.access(folder, os.W_OK)
    except OSError:
        writable = False
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=writable, **OPTIONS)(function)
    finally:
        config.CACHE_DIR = usual


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD if usual[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
