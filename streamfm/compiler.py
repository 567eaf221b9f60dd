"""Compiles kernels in much less than numba's usual time, and no less well.

By default numba optimises every function that a kernel calls and makes machine code of it, even of
`min`, and does so again for each constant that it is called with. Then it inlines them all and
starts over. Here a helper is only translated, once, and the kernel is optimised as a whole.

This uses private parts of numba, so any version but the known one compiles in its own way.
"""

from __future__ import annotations

import copy
import operator
from functools import cache
from typing import Any

import numba
from numba.core import codegen, compiler, ir, typed_passes, types, untyped_passes
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.environment import lookup_environment
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

IS_KNOWN_NUMBA: bool = numba.__version__.startswith("0.68.")


def compiled(function: Any, **options: Any) -> Any:
    """As `numba.njit`. A function that has no wrapper for Python becomes a part of its callers."""
    if not IS_KNOWN_NUMBA:
        return numba.njit(**options)(function)
    dispatcher = numba.njit(pipeline_class=_Pipeline, **options)(function)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(
        tuple(map(unliteral, kinds)), named
    )
    return dispatcher


class _Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """numba's own, on copies of its contexts, so that a program's other kernels see no change."""

    def define_pipelines(self) -> list[Any]:
        state, type_of = self.state, self.state.typingctx.resolve_value_type
        state.typingctx = copy.copy(state.typingctx)
        state.typingctx.resolve_value_type = lambda value: (
            _Operator.of(type_of(value)) if _is_operator(value) else type_of(value)
        )
        state.targetctx = state.targetctx.subtarget(typing_context=state.typingctx)
        library = _Code if state.flags.nrt else _LeanCode
        if state.flags.no_cpython_wrapper:
            library = _HelperCode
            state.targetctx.get_executable = lambda *_: [].clear  # any new built-in serves as a key
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        if not state.flags.nrt:  # it fuses expressions of arrays, which such code cannot make
            manager.passes = [p for p in manager.passes if p[0] != typed_passes.NopythonRewrites]
        manager.add_pass_after(_ReplaceBuiltins, untyped_passes.IRProcessing)
        manager.finalize()
        return [manager]


def _is_operator(value: Any) -> bool:
    return getattr(value, "__module__", None) == operator.add.__module__


class _Operator(types.Function):
    """The type of `+`, `[]` and the like, which searches its many templates once for each use."""

    @staticmethod
    @cache
    def of(kind: Any) -> Any:
        return _Operator(list(kind.templates))

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._known: dict[tuple[Any, ...], Any] = {}

    def get_call_type(self, context: Any, kinds: Any, named: Any) -> Any:
        if not all(isinstance(kind, types.Number | types.Boolean | types.Array) for kind in kinds):
            return super().get_call_type(context, kinds, named)
        if (key := tuple(kinds)) not in self._known:
            self._known[key] = super().get_call_type(context, kinds, named)
        return self._known[key]


class _Code(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of a kernel. numba's early rounds remove most of its reference counting."""

    def add_llvm_module(self, module: Any) -> None:
        for function in module.functions:
            if function.name.startswith("_ZN7cpython"):  # long, and only unpacks the arguments
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        super().add_llvm_module(module)

    def _finalize_specific(self) -> None:
        super()._finalize_specific()
        for variable in self._final_module.global_variables:  # `print` in a helper needs these
            if environment := lookup_environment(variable.name):
                self._codegen.set_env(variable.name, environment)


class _LeanCode(_Code):
    """Code that counts no references. It is optimised once, with its helpers linked in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _HelperCode(_LeanCode):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _extreme(comparison: Any) -> Any:
    """`min` or `max` of two numbers: the second if it compares so with the first."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = context.get_function(comparison, types.boolean(*signature.args))
        return builder.select(compare(builder, values[::-1]), values[1], values[0])

    def extreme(context: Any, a: Any, b: Any) -> Any:
        kind = context.unify_types(unliteral(a), unliteral(b))
        return (kind(kind, kind), lower) if isinstance(kind, types.Number | types.Boolean) else None

    return intrinsic(extreme)


def _int(_: Any, value: Any) -> Any:
    """As in numba, an integer keeps its type."""
    kind = unliteral(value) if isinstance(value, types.Integer) else types.intp
    return kind(kind), lambda context, builder, signature, values: values[0]


_BUILTINS = {
    (min, 2): _extreme(operator.lt),
    (max, 2): _extreme(operator.gt),
    (int, 1): intrinsic(_int),
}


@register_pass(mutates_CFG=False, analysis_only=False)
class _ReplaceBuiltins(FunctionPass):  # type: ignore[misc]
    """Puts a few instructions in the place of the calls for which numba would compile functions."""

    _name = "streamfm_replace_builtins"

    def __init__(self) -> None:  # numba declares it abstract
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                match state.func_ir._definitions[call.func.name]:
                    case [ir.Global(name="min" | "max" | "int") as called] if not call.vararg:
                        called.value = _BUILTINS.get((called.value, len(call.args)), called.value)
        return False
