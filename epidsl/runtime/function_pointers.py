"""How the general loop calls a model's own functions: by address, so that the loop is compiled once for all models."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from epidsl.runtime.numba_internals import call_native, first_item

_FLOATS = types.CPointer(types.float64)
_INDICES = types.CPointer(types.uint32)

# Each function takes a shape's number, the node to write and its operands, and then the values or their two bounds.
VALUE_SIGNATURE = types.void(types.int64, types.int64, _INDICES, _FLOATS)
BOUND_SIGNATURE = types.void(types.int64, types.int64, _INDICES, _FLOATS, _FLOATS)


@intrinsic
def call(_typing: Any, address: Any, shape: Any, node: Any, arrays: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = list(arguments[1:3])
        for k, kind in enumerate(arrays):
            values.append(first_item(context, builder, kind, builder.extract_value(arguments[3], k)))
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, arrays), lower


@intrinsic
def call_entry(_typing: Any, _address: Any, tables: Any, run: Any) -> Any:
    """Calls an `entry` that takes two blocks, at the address that `numba_internals.address_of` gave."""

    def lower(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        call_native(context, builder, arguments[0], (tables, run), arguments[1:])
        return context.get_dummy_value()

    return types.void(types.int64, tables, run), lower
