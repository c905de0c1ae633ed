"""Room on the stack, for results that are not wanted."""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic  # type: ignore[untyped-decorator]
def discarded(typing_context: Any, length: Any) -> Any:
    """A vector that lasts until its caller returns. The compiler drops all the work of filling one that nobody reads.

    Call it in a `large_subroutine` and outside any loop, or the stack grows.
    """
    vector = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, step = context.make_array(vector)(context, builder), context.get_constant(types.intp, 8)
        data = builder.alloca(context.get_data_type(types.float64), size=arguments[0])
        context.populate_array(array, data=data, shape=arguments, strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return vector(types.intp), generate
