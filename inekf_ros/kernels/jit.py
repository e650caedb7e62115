"""Decorators that hand a function to numba where it works, and else leave it as it is."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

from inekf_ros.errors import Finding
from inekf_ros.kernels import extensions
from inekf_ros.kernels.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS: Any = {
    "_nrt": False,  # numba then counts no references, and refuses code that would allocate
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "arcp"},
}
# Inlining these makes a step a tenth faster. Inlining more mostly lengthens the compile.
_INLINED_PACKAGES = ("inekf_ros.kernels.", "inekf_ros.lie.")
# Allocations between garbage collections while compiling. Python's own 700 costs seconds.
_GC_THRESHOLD = 200_000

_linking: Any = None
_pinning: Any = None
storage: Any = None
try:
    numba = extensions.import_numba()
    from numba.extending import overload

    COMPILED = not numba.config.DISABLE_JIT
    _cause, _remedy = "NUMBA_DISABLE_JIT is set", "Unset it"
except Exception as error:  # a numba that does not fit NumPy or LLVM raises all kinds
    COMPILED = False
    _is_absent = isinstance(error, ModuleNotFoundError) and error.name == "numba"
    _cause = "numba is not installed" if _is_absent else f"numba fails to import ({error!r})"
    _remedy = extensions.INSTALL_NUMBA


def load_extensions() -> None:
    """Kernels need registers.py. Without the others, plain numba compiles at each start."""
    global _linking, _pinning, storage
    if not COMPILED:
        return
    with suppress(Exception):
        _linking = extensions.load("linking")
    with suppress(Exception):
        _pinning = extensions.load("pinning")
    with suppress(Exception):
        storage = extensions.load("storage")
    try:
        extensions.load("registers")
    except Exception as error:
        _stop_compiling("the small matrices", error)


def no_numba_finding() -> Finding:
    """Why nothing is compiled, for use where `COMPILED` is false."""
    return Finding(
        "no-numba",
        f"{_cause}, so the filter runs interpreted, which is too slow for an IMU above a few "
        f"hundred Hz. {_remedy}.",
    )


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
        if COMPILED:
            dispatcher = _dispatcher(function, cache_folder(function, arguments))
            dispatchers[classes] = dispatcher
            try:
                with _rare_garbage_collection():
                    return dispatcher(*arguments)
            except Exception as error:
                if dispatcher.signatures:  # it compiled, so the error is the function's own
                    raise
                _warn_and_stop_compiling(function, error)
        dispatchers[classes] = function
        return function(*arguments)

    return cast(Function, call)


def bind(function: Callable[..., int], memory: Any) -> Callable[[int], int]:
    """``partial(function, memory)``, compiled now, with one integer argument left to give.

    ``memory`` is a NamedTuple that nests arrays and records. It is converted only once, so a call
    costs far less than one through `compiled`.
    """
    if COMPILED:
        dispatcher = _dispatcher(function, cache_folder(function, (memory,)))
        try:
            argument, kind = _pinning.pin(memory) if _pinning else (memory, numba.typeof(memory))
            with _rare_garbage_collection():
                return partial(dispatcher.compile((kind, numba.int64)), argument)
        except Exception as error:
            _warn_and_stop_compiling(function, error)
    return partial(function, memory)


def _register(function: Callable[..., Any], body: Callable[..., Any], inline: bool) -> None:
    if COMPILED:
        options = OPTIONS | {"forceinline": inline}
        if _linking:
            options["pipeline_class"] = _linking.LinkOnlyCompiler
        # Plain numba cannot return a NamedTuple that holds a record, but can inline the function.
        must_inline = not _pinning and hasattr(body.__annotations__.get("return"), "_fields")
        overload(function, options, strict=False, inline="always" if must_inline else "never")(
            lambda *types, **keywords: body
        )


@cache
def _dispatcher(function: Callable[..., Any], folder: Path) -> Any:
    options = OPTIONS | ({"pipeline_class": _linking.EntryPointCompiler} if _linking else {})
    dispatcher = numba.njit(**options)(function)
    if storage:
        storage.attach(dispatcher, folder)
    return dispatcher


@contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    usual = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD if usual[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _warn_and_stop_compiling(function: Callable[..., Any], error: Exception) -> None:
    """This comes after a program has looked at `COMPILED`, so it needs a warning of its own."""
    _stop_compiling(function.__name__, error)
    warnings.warn(str(no_numba_finding()), RuntimeWarning, stacklevel=3)


def _stop_compiling(what: str, error: Exception) -> None:
    global COMPILED, _cause, _remedy
    COMPILED, _remedy = False, extensions.INSTALL_NUMBA
    _cause = f"numba {numba.__version__} cannot compile {what} ({error!r:.200})"
