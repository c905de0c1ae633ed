"""Lets compiled code pass a NamedTuple by reference.

numba passes a tuple as all of its parts, and each array as seven or more. For a filter and its model that is two
hundred values on every call, and most of the time that compiling takes.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target, self.instance_class = target, target.instance_class
        super().__init__(f"Reference[{target.instance_class.__module__}.{target}]")

    @property
    def key(self) -> Any:
        return self.target


@register_model(_Reference)
class _AsPointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        if name not in kind.target.fields:
            return None
        field = kind.target[kind.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.NamedTuple) else field


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    address, field = cgutils.gep_inbounds(builder, pointer, 0, index), kind.target[index]
    if isinstance(field, types.NamedTuple):
        return address
    return impl_ret_borrowed(context, builder, field, builder.load(address))


@intrinsic
def by_reference(typing_context: Any, target: Any) -> Any:
    """Use it on a kernel's own arguments only, which outlive the reference."""

    def on_the_stack(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(target)(target), on_the_stack
