"""All that rests on numba's internals. It adds only speed: `jit` alone imports it, and can do without it."""

import copy
import hashlib
import operator
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.runtime import rtsys
from numba.core.typed_passes import NopythonRewrites
from numba.core.typing.templates import AttributeTemplate
from numba.core.untyped_passes import InlineClosureLikes
from numba.extending import NativeValue, infer_getattr, intrinsic, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)
_NEW_PASSES = numba.version_info.short >= (0, 62)  # LLVM's new pass manager
_ARITHMETIC = "add", "sub", "mul", "truediv", "pow", "neg", "iadd", "isub", "imul"
_OPERATORS = {id(getattr(operator, name)) for name in (*_ARITHMETIC, "lt", "le", "gt", "ge", "eq", "ne")}


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Only tidies each function as it is added. All are optimised in full once the kernel is whole."""

    takes_arrays = True

    def _optimize_functions(self, module: Any) -> None:
        if not _NEW_PASSES:
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes = llvm.create_new_function_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                passes.run(function, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if self.takes_arrays or not _NEW_PASSES:
            super()._optimize_final_module()
        else:  # numba's first round of passes is for pruning reference counts, and a pinned array has none
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)


class _LinkOnlyLibrary(_Library):
    """Keeps a subroutine as LLVM code until a kernel links it in.

    numba links and optimises each function together with all that it calls, and makes machine code of it, so a helper
    six calls deep would be compiled six times over.
    """

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration and "alwaysinline" not in function.attributes:
                # Our loops are over a few states. Unrolled and vectorised, they compile and run more slowly.
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, each linked once."""
        whole = super()._get_module_for_linking().clone()
        # The linker drops what nothing has called yet, so callers go first.
        for library in reversed(_callees_first(self, {})):
            if library is not self:
                whole.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        return whole

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        # There is no machine code to give an environment to, and none is needed without Python objects.
        self._codegen = SimpleNamespace(set_env=lambda name, environment: None)
        return 0


def _callees_first(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    if library not in found:
        for callee in library._linking_libraries if isinstance(library, _LinkOnlyLibrary) else ():
            _callees_first(callee, found)
        found[library] = None
    return found


class _Compiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        kind = _LinkOnlyLibrary if self.state.flags.no_cpython_wrapper else _Library
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.library.takes_arrays = not all(isinstance(each, _Pointer | types.Number) for each in self.state.args)
        self.state.typingctx = self.state.targetctx.typing_context = _remembering(self.state.typingctx)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if not self.state.flags.nrt:  # these two are for comprehensions and array expressions, which allocate
            pipeline.passes = [
                each for each in pipeline.passes if each[0] not in (InlineClosureLikes, NopythonRewrites)
            ]
            pipeline.finalize()
        return [pipeline]


@cache
def _remembering(typing_context: Any) -> Any:
    """A copy that types an operator once for each pair of numbers. numba tries every ufunc loop at every use."""

    def look_up(value: Any) -> Any:
        found = typing_context._lookup_global(value)
        return _remembering_operator(typing_context, found) if id(value) in _OPERATORS else found

    context = copy.copy(typing_context)
    context._lookup_global = look_up
    return context


@cache
def _remembering_operator(typing_context: Any, plain: Any) -> Any:
    remembered = cache(lambda given: plain.get_call_type(typing_context, given, {}))

    def get_call_type(context: Any, given: Any, named: Any) -> Any:
        if all(isinstance(each, types.Number | types.Boolean) for each in given):
            return remembered(tuple(given))
        return plain.get_call_type(context, given, named)

    remembering = object.__new__(type(plain))  # `copy` would give back the same one, since numba interns its types
    vars(remembering).update(vars(plain), get_call_type=get_call_type)
    return remembering


class _Cache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile, and scipy.linalg. Machine code needs only its runtime."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def load_quickly(kernel: Any) -> None:
    kernel._cache = _Cache(kernel.py_func)


def ignore_constants(subroutine: Any) -> None:
    """numba would compile it again for each constant that it is called with. LLVM folds those anyway."""
    resolve = subroutine.get_call_template
    subroutine.get_call_template = lambda given, named: resolve(tuple(map(types.unliteral, given)), named)


KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "pipeline_class": _Compiler}
# Python never calls a subroutine, and the wrappers that would let it take longer to compile than its body.
# Without numba's runtime it cannot allocate, and counts no references.
CALLED_OPTIONS: dict[str, Any] = {
    **KERNEL_OPTIONS,
    "no_cpython_wrapper": True,
    "_nrt": False,
    "forceinline": False,
}
INLINED_OPTIONS: dict[str, Any] = {**CALLED_OPTIONS, "forceinline": True}


def entry_point(kernel: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The machine code for these arguments' types. It does not check the types that it is called with."""
    return kernel.compile(tuple(map(numba.typeof, arguments)))  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def stack_vector(typing_context: Any, length: Any) -> Any:
    """A vector of floats in its caller's stack frame."""
    vector = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, step = context.make_array(vector)(context, builder), context.get_constant(types.intp, 8)
        data = builder.alloca(context.get_data_type(types.float64), size=arguments[0])
        context.populate_array(array, data=data, shape=arguments, strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return vector(types.intp), generate


class Pinned:
    """A NamedTuple laid out once: a word for each number, and an address and a shape for each array."""

    def __init__(self, fields: Any) -> None:
        self._given = fields  # this keeps the arrays alive
        self._parts = [Pinned(part) if isinstance(part, tuple) else part for part in fields]
        vars(self).update(fields._asdict())
        self._words = np.array([word for part in self._parts for word in _as_words(part)], dtype=np.int64)
        self._address = self._words.ctypes.data
        self._numba_type_ = _pointer_type(type(fields), tuple(map(_type_of, self._parts)))

    def __reduce__(self) -> Any:
        return Pinned, (self._given,)  # a copy has other addresses

    def _replace(self, **changes: Any) -> Any:
        return Pinned(self._given._replace(**changes))


def _type_of(part: Any) -> Any:
    """numba is slow to type an array, and takes a millisecond for one of records."""
    if isinstance(part, np.ndarray):
        return _array_type(part.dtype, part.ndim, part.flags.writeable)
    return part._numba_type_ if isinstance(part, Pinned) else numba.typeof(part)


@cache
def _array_type(dtype: np.dtype[Any], ndim: int, writeable: bool) -> Any:
    return numba.typeof(np.zeros((1,) * ndim, dtype)).copy(readonly=not writeable)


def _as_words(part: Any) -> list[int]:
    if isinstance(part, Pinned):
        return [part._address]
    if isinstance(part, np.ndarray):
        if not part.flags.c_contiguous:
            raise ValueError("only a C-ordered array can be pinned")
        return [part.ctypes.data, *part.shape]
    return [int(np.float64(part).view(np.int64)) if isinstance(part, float) else int(part)]


class _Pointer(types.Type):  # type: ignore[misc]
    def __init__(self, instance_class: Any, kinds: tuple[Any, ...]) -> None:
        self.instance_class, self.kinds = instance_class, kinds
        # The name is part of every symbol and the key is hashed at every turn, so both are kept short.
        digest = hashlib.sha256(f"{instance_class.__module__}{instance_class._fields}{kinds}".encode()).hexdigest()
        super().__init__(f"{instance_class.__name__}_{digest[:16]}")

    @property
    def key(self) -> Any:
        return self.instance_class, self.name


_pointer_type: Callable[..., _Pointer] = cache(_Pointer)


@register_model(_Pointer)
class _AsAddress(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Pointer) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_Pointer)  # type: ignore[untyped-decorator]
def _address_of(kind: _Pointer, instance: Any, context: Any) -> Any:
    number = context.pyapi.object_getattr_string(instance, "_address")
    address = context.builder.bitcast(context.pyapi.long_as_voidptr(number), _WORD.as_pointer())
    context.pyapi.decref(number)
    return NativeValue(address)


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Pointer

    def generic_resolve(self, kind: _Pointer, name: str) -> Any:
        return dict(zip(kind.instance_class._fields, kind.kinds, strict=True)).get(name)


@lower_getattr_generic(_Pointer)  # type: ignore[untyped-decorator]
def _read_field(context: Any, builder: Any, kind: _Pointer, words: Any, name: str) -> Any:
    index = kind.instance_class._fields.index(name)
    field, first = kind.kinds[index], sum(1 + getattr(each, "ndim", 0) for each in kind.kinds[:index])

    def word(offset: int) -> Any:
        value = builder.load(builder.gep(words, [_WORD(first + offset)], inbounds=True))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops need not read it again
        return value

    if isinstance(field, types.Array):
        array, shape = context.make_array(field)(context, builder), [word(1 + axis) for axis in range(field.ndim)]
        strides = [_WORD(context.get_abi_sizeof(context.get_data_type(field.dtype)))]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.inttoptr(word(0), array.data.type)
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()
    if isinstance(field, _Pointer):
        return builder.inttoptr(word(0), _WORD.as_pointer())
    if isinstance(field, types.Float):
        return builder.bitcast(word(0), ir.DoubleType())
    return context.cast(builder, word(0), types.int64, field)
