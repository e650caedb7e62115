"""Has numba optimise the kernels and generate their machine code once, for the entry point.

By itself, numba does both for every function together with all that it calls, so a kernel at
depth n of the call tree is compiled n times. This file uses numba's internals.
"""

from typing import Any, ClassVar

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core.codegen import JITCodeLibrary

from inekf_ros.kernels.frontend import KernelCompiler, memoised_typing
from inekf_ros.kernels.lowering import kernel_call


class EntryPointCompiler(KernelCompiler):
    """Compiles a function that Python calls, with all its kernels, to machine code."""

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.library = _EntryPointLibrary(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        with memoised_typing():
            return super().compile_extra(func)


class LinkOnlyCompiler(KernelCompiler):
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
            if isinstance(result.fndesc.restype, types.Optional):
                state.targetctx.insert_user_function(handle, result.fndesc, [state.library])
            else:
                call = kernel_call(result.fndesc, state.library)
                state.targetctx.insert_func_defn([(call, handle, result.fndesc.argtypes)])
            self._results[key] = result._replace(entry_point=handle)
        return self._results[key]._replace(metadata={})  # each caller records its timings there


class _UnoptimisedLibrary(JITCodeLibrary):
    """Holds one function's IR, and links in its callees only when an entry point asks for it."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """For a caller that plain numba compiles."""
        module = self._final_module.clone()
        _link_callees(module, self)
        _make_discardable(module, exported=set())  # other callees of that caller have them too
        return module


class _EntryPointLibrary(JITCodeLibrary):
    """Links each kernel once, and optimises the whole once."""

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        module = self._final_module
        exported = {function.name for function in self.get_defined_functions()}
        _link_callees(module, self)
        _make_discardable(module, exported)
        self._linking_libraries = []
        super().finalize()

    def _optimize_final_module(self) -> None:
        """One run of -O2. numba's two runs, with loop unrolling, take a third longer."""
        if numba.version_info.short < (0, 62):  # these have LLVM's older pass manager
            super()._optimize_final_module()
            return
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


def _make_discardable(module: Any, exported: set[str]) -> None:
    for function in module.functions:
        is_visible = not function.is_declaration and function.linkage.name == "external"
        if is_visible and function.name not in exported:
            function.linkage = "linkonce_odr"


def _link_callees(module: Any, library: Any) -> None:
    callees = _callees(library, {})
    kernels = [callee for callee in callees if isinstance(callee, _UnoptimisedLibrary)]
    if kernels:
        module.link_in(_linked(kernels))
    # numba's own functions come last, because LLVM drops those that nothing calls yet.
    for callee in callees:
        if callee not in kernels:
            module.link_in(callee._get_module_for_linking(), preserve=True)


def _linked(kernels: list[Any]) -> Any:
    """By halves, because each link takes time in proportion to the module that it extends."""
    if len(kernels) == 1:
        return kernels[0]._final_module.clone()
    half = len(kernels) // 2
    module = _linked(kernels[:half])
    module.link_in(_linked(kernels[half:]))
    return module


def _callees(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """All the libraries that ``library`` needs, directly or not, in a repeatable order."""
    for callee in library._linking_libraries:
        if callee not in found:
            found[callee] = None
            if isinstance(callee, _UnoptimisedLibrary):
                _callees(callee, found)
    return found
