"""Compiles a subroutine only as far as its callers need.

numba optimises each function together with all that it calls, and makes machine code of it, so a helper six calls
deep is compiled six times over. Here a subroutine stays as LLVM code until a kernel links it in. That rests on numba's
internals, so a release that it has not been tried on gets numba's own way: the same code, after a longer wait.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_NEWEST_TRIED = (0, 68)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                # Our loops are over a few states. Unrolled and vectorised, they compile and run more slowly.
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        # There is no machine code to give an environment to, and none is needed without Python objects.
        self._codegen = SimpleNamespace(set_env=lambda name, environment: None)
        return 0


class _LinkOnlyCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


LINK_ONLY: dict[str, Any] = {"pipeline_class": _LinkOnlyCompiler} if numba.version_info.short <= _NEWEST_TRIED else {}
