"""Hands a NamedTuple to compiled code as one pointer.

numba unpacks a tuple's every field and array at each call from Python, which takes a hundred times as long as a
filter's step. A pinned tuple is laid out once: a word for each number, and an address and a shape for each array.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


def pinned(fields: Any) -> Any:
    """Stands in for a NamedTuple of numbers, C-ordered arrays and other such tuples, in Python and in kernels."""
    return fields if isinstance(fields, _Pinned) else _Pinned(fields)


class _Pinned:
    def __init__(self, fields: Any) -> None:
        self._given = fields  # this keeps the arrays alive
        self._parts = [pinned(part) if isinstance(part, tuple) else part for part in fields]
        vars(self).update(fields._asdict())
        self._words = np.array([word for part in self._parts for word in _as_words(part)], dtype=np.int64)
        self._address = self._words.ctypes.data
        self._numba_type_ = _Pointer(type(fields), tuple(map(numba.typeof, self._parts)))

    def __reduce__(self) -> Any:
        return pinned, (self._given,)  # a copy has other addresses

    def _replace(self, **changes: Any) -> Any:
        return pinned(self._given._replace(**changes))


def _as_words(part: Any) -> list[int]:
    if isinstance(part, _Pinned):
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
