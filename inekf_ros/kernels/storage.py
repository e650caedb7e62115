"""Keeps an entry point's machine code on disk, with one checksummed file for each signature.

numba's own cache needs a writable folder even to read, fails or crashes on a damaged file, and has
an index that two processes overwrite for each other. This file uses numba's internals.
"""

import hashlib
import os
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_VERSIONS = numba.__version__, llvmlite.__version__, np.__version__, sys.implementation.cache_tag
_CHECKSUM_SIZE = hashlib.sha256().digest_size

# Each file that this process has needed, with the reason if it could not be written.
files: dict[Path, OSError | None] = {}


def attach(dispatcher: Any, folder: Path) -> None:
    """Have ``dispatcher`` load its code from ``folder``, and save what it compiles there."""
    dispatcher._cache = _CodeFiles(folder, dispatcher.py_func.__qualname__)


class _CodeFiles(NullCache):
    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None if the file is missing or damaged, so that numba compiles and saves it anew."""
        path = self._path(signature, context.codegen())
        with suppress(Exception):  # unpickling raises all kinds
            content = path.read_bytes()
            checksum, code = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
            if checksum == _checksum(path, code):
                if b"NRT_" in code:  # it calls numba's runtime, which takes time to compile
                    rtsys.initialize(context)
                result = CompileResult._rebuild(context, *pickle.loads(code))
                files[path] = None
                return result
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # addresses that only hold in this process
            return
        path, code = self._path(signature, result.codegen), dumps(_reduced(result))
        # A rename is atomic, so another process sees the whole file or none.
        temporary, files[path] = path.with_suffix(f".{uuid4().hex}.tmp"), None
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            temporary.write_bytes(_checksum(path, code) + code)
            os.replace(temporary, path)
        except OSError as error:
            files[path] = error
            with suppress(OSError):
                temporary.unlink()

    def _path(self, signature: Any, codegen: Any) -> Path:
        # The name of a `Pinned` type does not describe what it points to.
        types = [(str(kind), str(getattr(kind, "contents", ""))) for kind in signature]
        facts = self._name, types, codegen.magic_tuple(), _VERSIONS
        return self._folder / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}.nbc"


def _reduced(result: Any) -> tuple[Any, ...]:
    """What numba would save, but for the bitcode, which takes longer to load than all the rest.

    It serves to inline the code elsewhere. For an entry point numba only needs its symbols' names.
    """
    (name, kind, (object_code, _)), *rest = result._reduce()
    whole, names = result.library._get_module_for_linking(), ir.Module()
    for symbol in (*whole.functions, *whole.global_variables):
        if not symbol.is_declaration:
            ir.GlobalVariable(names, ir.IntType(8), symbol.name).initializer = ir.IntType(8)(0)
    return (name, kind, (object_code, binding.parse_assembly(str(names)).as_bitcode())), *rest


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()
