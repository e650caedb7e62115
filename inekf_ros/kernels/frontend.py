"""Spares numba's front end the work that kernels do not need. Only linking.py uses it.

This file uses numba's internals.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import BuiltinFunctionType
from typing import Any

import numba
from numba.core import ir, lowering, types, typing
from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering

from inekf_ros.kernels.lowering import KernelLowering

# Kernels have no closures, `with`, `literal_unroll`, `literally` or expressions of whole arrays.
_SKIPPED_PASSES = {
    "ir_processing",  # later passes repeat it
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
    "annotate_types",
}
if numba.version_info.short >= (0, 62):
    # It adds a `del` for each variable, to release references. Older releases allocate by them.
    _SKIPPED_PASSES.add("ir_legalization")


class KernelCompiler(Compiler):
    """numba's own pipeline, without the passes for features that kernels lack."""

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [
            (KernelLowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
            if step.name() not in _SKIPPED_PASSES
        ]
        return [pipeline]


_get_call_type = types.BaseFunction.get_call_type
_resolve_value_type = typing.BaseContext.resolve_value_type
_lit_or_omitted = lowering._lit_or_omitted


@contextmanager
def memoised_typing() -> Iterator[None]:
    """Resolve each call once, where numba would in each typing iteration and again in lowering.

    The caller holds numba's compiler lock, so no other code is compiled meanwhile.
    """
    known: dict[Any, Any] = {}

    def get_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = (function, tuple(arguments), tuple(dict(keywords).items()))
        if (signature := known.get(key)) is None:
            signature = known[key] = _get_call_type(function, context, arguments, keywords)
        return signature

    def resolve_value_type(context: Any, value: Any) -> Any:
        if not isinstance(value, BuiltinFunctionType):  # operators are
            return _resolve_value_type(context, value)
        if value not in known:
            known[value] = _resolve_value_type(context, value)
        return known[value]

    def lit_or_omitted(value: Any) -> Any:
        """numba formats and discards an error for each operand that is no constant."""
        return types.Omitted(value) if value is ir.UNDEFINED else _lit_or_omitted(value)

    with ExitStack() as stack:
        for owner, name, replacement in (
            (types.BaseFunction, "get_call_type", get_call_type),
            (typing.BaseContext, "resolve_value_type", resolve_value_type),
            (lowering, "_lit_or_omitted", lit_or_omitted),
        ):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, replacement)
        yield
