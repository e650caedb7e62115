"""Has numba optimise the kernels and generate their machine code once, for the entry point.

By itself, numba does both for every function together with all that it calls, so a kernel at
depth n of the call tree is compiled n times. This file uses numba's internals.
"""

from typing import Any, ClassVar

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class LinkOnlyCompiler(Compiler):
    """Compiles a function to LLVM IR, which only compiled code can call."""

    # numba asks again whenever the caller's options differ, although the callee has its own.
    _results: ClassVar[dict[Any, Any]] = {}

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        key = (func, tuple(state.args))
        if key not in self._results:
            state.flags.no_compile = True
            state.library = _UnoptimisedLibrary(state.targetctx.codegen(), func.__qualname__)
            result = super().compile_extra(func)
            # numba identifies a result by a builtin method, and never calls this one.
            handle = bytearray().copy
            state.targetctx.insert_user_function(handle, result.fndesc, [state.library])
            self._results[key] = result._replace(entry_point=handle)
        return self._results[key]._replace(metadata={})  # each caller records its timings there


class _UnoptimisedLibrary(JITCodeLibrary):
    """Holds one function's IR, and links in its callees only when an entry point asks for it."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        module = self._final_module.clone()
        # numba's own functions come last, because LLVM drops those that nothing calls yet.
        callees = _callees(self, {})
        for library in callees:
            if isinstance(library, _UnoptimisedLibrary):
                module.link_in(library._final_module, preserve=True)
        for library in callees:
            if not isinstance(library, _UnoptimisedLibrary):
                module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # other callees of the entry point have it too
        return module


def _callees(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """All the libraries that ``library`` needs, directly or not, in a repeatable order."""
    for callee in library._linking_libraries:
        if callee not in found:
            found[callee] = None
            if isinstance(callee, _UnoptimisedLibrary):
                _callees(callee, found)
    return found
