"""A compiler that finishes only the kernels that Python calls.

numba optimises every function and generates its machine code, and then does both again in each
caller that it is linked into. Here only the entry points are finished so. An entry point never
links cached code, so its own is the same whatever the cache holds.
"""

import gc
import inspect
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr

from cfenv.kernels.surgery.cache import KernelCache
from cfenv.kernels.surgery.lowering import DirectLowering

# Kernels have no closures, array expressions, `with` blocks or literal tricks for these to find.
_UNUSED_PASSES = {
    *("InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites", "WithLifting"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("InlineInlinables", "InlineOverloads", "RewriteDynamicRaises"),
}


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Code that is only ever linked into a caller."""

    _codegen: Any

    def _optimize_functions(self, module: Any) -> None:
        # A light pass is enough here, as the entry point is optimised in full.
        codegen = self._codegen
        light = partial(codegen._function_pass_manager, opt=1)
        self._codegen = SimpleNamespace(
            _data_layout=codegen._data_layout, _function_pass_manager=light
        )
        try:
            super()._optimize_functions(module)
        finally:
            self._codegen = codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        # numba would write to a variable of the machine code, of which there is none.
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _LinkOnlyCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)

    def define_pipelines(self) -> list[PassManager]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [
            (DirectLowering if step is NativeLowering else step, title)
            for step, title in pipeline.passes
            if step.__name__ not in _UNUSED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _EntryPoint(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Other kernels call its `body`."""

    body: Any

    def compile(self, sig: Any) -> Any:
        # The compiler makes millions of objects, which the garbage collector would search in vain.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if was_collecting:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        return self.body._numba_type_


def entry_point(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A kernel, under numba's `options`."""
    names = ", ".join(inspect.signature(function).parameters)
    namespace: dict[str, Any] = {
        "body": link_only(function, options),
        "__name__": function.__module__,
    }
    exec(f"def call_{function.__name__}({names}): return body({names})", namespace)
    entry = namespace[f"call_{function.__name__}"]
    entry.__defaults__, entry.__doc__ = function.__defaults__, function.__doc__
    compiled = numba.njit(nogil=True, **options)(entry)
    compiled.__class__, compiled.body = _EntryPoint, namespace["body"]
    compiled._cache = KernelCache(function)
    return compiled


def link_only(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, pipeline_class=_LinkOnlyCompiler, **options)(
        function
    )


def define_attribute(owner: type, name: str, result: Any, generate: Callable[..., Any]) -> None:
    """An attribute whose code goes straight into its reader, with no function to compile."""
    members = {"key": owner, f"resolve_{name}": lambda self, _: result}
    infer_getattr(type(f"_{name.title()}", (AttributeTemplate,), members))
    lower_getattr(owner, name)(generate)
