"""Names the folder in which an entry point's machine code is cached.

numba watches only the entry point's own file, and would miss a change in anything that it uses.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def cache_folder(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Path:
    """A folder whose name changes whenever the code compiled for these arguments could.

    The name is a digest of this package's files, the files of the kernels that ``function``
    reaches, the constants that they read, and the field names of the arguments.
    """
    functions: set[FunctionType] = set()
    facts = [*_layout(arguments), *_dependencies(function, (), functions)]
    files = {Path(reached.__code__.co_filename) for reached in functions}
    files.update(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(repr(facts).encode())
    for source in sorted(file.read_bytes() for file in files if file.is_file()):
        digest.update(source)
    return cache_root() / digest.hexdigest()[:16]


def cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "inekf_ros")


def _layout(value: Any) -> Iterator[Any]:
    """numba checks the types of a NamedTuple's fields, but not their names."""
    if isinstance(value, tuple):
        yield type(value), getattr(value, "_fields", ())
        for item in value:
            yield from _layout(item)


def _dependencies(value: Any, names: tuple[str, ...], seen: set[FunctionType]) -> Iterator[Any]:
    """The constants behind a value that code with these ``names`` uses. Functions join ``seen``."""
    if isinstance(value, FunctionType):
        if value not in seen:
            seen.add(value)
            names = tuple(_names(value.__code__))
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            used += [cell.cell_contents for cell in value.__closure__ or ()]
            for item in (*used, value.__defaults__, getattr(value, "compiled_body", None)):
                yield from _dependencies(item, names, seen)
    elif isinstance(value, ModuleType | type):
        yield value.__name__, vars(value).get("_fields")
        for name in names:
            if name in vars(value):
                others = tuple(other for other in names if other != name)
                yield from _dependencies(vars(value)[name], others, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.tolist()
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _dependencies(item, names, seen)
    elif isinstance(value, int | float | str | np.generic):
        yield value


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code names, in nested functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
