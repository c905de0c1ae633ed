"""All that rests on numba's internals. It adds only speed: `jit` alone imports it, and can do without it."""

from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, intrinsic, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Keeps a subroutine as LLVM code until a kernel links it in.

    numba optimises each function together with all that it calls, and makes machine code of it, so a helper six calls
    deep would be compiled six times over.
    """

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


KERNEL_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True}
# Python never calls a subroutine, and the wrappers that would let it take longer to compile than its body.
# Without numba's runtime it cannot allocate, and counts no references.
CALLED_OPTIONS: dict[str, Any] = {
    **KERNEL_OPTIONS,
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": _LinkOnlyCompiler,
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
        self._numba_type_ = _Pointer(type(fields), tuple(map(_type_of, self._parts)))

    def __reduce__(self) -> Any:
        return Pinned, (self._given,)  # a copy has other addresses

    def _replace(self, **changes: Any) -> Any:
        return Pinned(self._given._replace(**changes))


def _type_of(part: Any) -> Any:
    """numba takes a millisecond to type an array of records."""
    if isinstance(part, np.ndarray) and part.dtype.names:
        return _records_type(part.dtype, part.ndim)
    return numba.typeof(part)


@cache
def _records_type(dtype: np.dtype[Any], ndim: int) -> Any:
    return numba.typeof(np.zeros((1,) * ndim, dtype))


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
        super().__init__(f"{instance_class.__module__}.{instance_class.__name__}*{kinds}")

    @property
    def key(self) -> Any:
        return self.instance_class, self.kinds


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
