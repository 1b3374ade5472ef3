"""The inner loop of the dense kernel, written as LLVM vectors.

The vectors of a block lie side by side in the lanes of one register, so each entry of the matrix
costs one multiply-add for all of them. numba's own vectoriser neither finds this nor prefetches.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Its own hints count the typing context, which callers never pass.
intrinsic: Any = extending.intrinsic

ROWS = 4  # their sums and factors still fit the sixteen registers of AVX2

_FUSABLE = ("contract",)
_INT32, _BYTES = ir.IntType(32), ir.IntType(8).as_pointer()
_READ_DATA_INTO_L2 = [_INT32(0), _INT32(2), _INT32(1)]


@intrinsic
def sweep(
    typing: Any, lanes: Any, ahead: Any, behind: Any, x: Any, y_ahead: Any, y_behind: Any, z: Any
) -> Any:
    """`y_ahead = ahead @ x` and `z += behind.T @ y_behind`, for two groups of `ROWS` rows.

    All arrays are C-contiguous, and `x`, `y` and `z` have as many columns as the tuple `lanes`
    has items. While it runs, the rows that follow `ahead` are fetched from memory.
    """
    return types.void(lanes, ahead, behind, x, y_ahead, y_behind, z), _emit_sweep


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start to fetch `array.flat[offset]` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        _emit_prefetch(builder, builder.gep(data, [arguments[1]]))

    return types.void(array, types.intp), emit


def _emit_prefetch(builder: Any, address: Any) -> None:
    """A hint, which never faults, even past the end of an array."""
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, _INT32, _INT32, _INT32])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, _BYTES), *_READ_DATA_INTO_L2])


def _emit_sweep(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    lanes, entry, _, block = signature.args[:4]
    ahead, behind, x, y_ahead, y_behind, z = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args[1:], arguments[1:], strict=True)
    )
    vector = ir.VectorType(context.get_value_type(block.dtype), lanes.count)
    length = cgutils.unpack_tuple(builder, ahead.shape)[1]
    index, align = length.type, block.dtype.bitwidth // 8

    def row_of(array: Any, row: Any) -> Any:
        return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])

    def entry_at(group: Any, row: int, column: Any) -> Any:
        return builder.gep(group.data, [builder.add(builder.mul(index(row), length), column)])

    def multiply_add(total: Any, address: Any, factor: Any) -> Any:
        scalar = context.cast(builder, builder.load(address), entry.dtype, block.dtype)
        first = builder.insert_element(vector(ir.Undefined), scalar, _INT32(0))
        spread = builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes.count)(None))
        return builder.fadd(total, builder.fmul(spread, factor, flags=_FUSABLE), flags=_FUSABLE)

    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(ROWS)]
    factors = [builder.load(row_of(y_behind, index(row)), align=align) for row in range(ROWS)]
    with cgutils.for_range(builder, length) as loop:
        column = loop.index
        _emit_prefetch(builder, entry_at(ahead, ROWS, builder.mul(column, index(ROWS))))
        given, total = (builder.load(row_of(side, column), align=align) for side in (x, z))
        for row, (own, factor) in enumerate(zip(sums, factors, strict=True)):
            builder.store(multiply_add(builder.load(own), entry_at(ahead, row, column), given), own)
            total = multiply_add(total, entry_at(behind, row, column), factor)
        builder.store(total, row_of(z, column), align=align)
    for row, own in enumerate(sums):
        builder.store(builder.load(own), row_of(y_ahead, index(row)), align=align)
