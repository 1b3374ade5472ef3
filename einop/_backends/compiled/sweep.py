"""The inner loops of the kernels, written as LLVM vectors.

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

_ENTRIES_AHEAD = 24  # about the latency of memory, in entries of a sparse row
_FUSABLE = ("contract",)
_INT32, _BYTES = ir.IntType(32), ir.IntType(8).as_pointer()
_READ_DATA_INTO_L2 = [_INT32(0), _INT32(2), _INT32(1)]


@intrinsic
def sweep(
    typing: Any, lanes: Any, ahead: Any, behind: Any, x: Any, y_ahead: Any, y_behind: Any, z: Any
) -> Any:
    """`y_ahead = ahead @ x` and `z += behind.T @ y_behind`, for two groups of `ROWS` rows.

    All arrays are C-contiguous, and `x`, `y` and `z` have as many columns as the tuple `lanes`
    has items. Only the first `len(x)` entries of a row count. While it runs, the rows that follow
    `ahead` are fetched from memory.
    """
    return types.void(lanes, ahead, behind, x, y_ahead, y_behind, z), _emit_sweep


@intrinsic
def gather(
    typing: Any, lanes: Any, columns: Any, values: Any, first: Any, last: Any, slots: Any, y: Any
) -> Any:
    """`y = sum(values[e] * slots[columns[e], 0] for e in range(first, last))`.

    `slots` is C-contiguous, of shape `(n, 2, len(lanes))`.
    """
    return types.void(lanes, columns, values, types.intp, types.intp, slots, y), _emit_gather


@intrinsic
def scatter(
    typing: Any, lanes: Any, columns: Any, values: Any, first: Any, last: Any, slots: Any, y: Any
) -> Any:
    """`slots[columns[e], 1] += values[e] * y` for e in `range(first, last)`."""
    return types.void(lanes, columns, values, types.intp, types.intp, slots, y), _emit_scatter


def _emit_prefetch(builder: Any, address: Any) -> None:
    """A hint, which never faults, even past the end of an array."""
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, _INT32, _INT32, _INT32])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, _BYTES), *_READ_DATA_INTO_L2])


def _multiply_add(builder: Any, total: Any, scalar: Any, factor: Any) -> Any:
    first = builder.insert_element(factor.type(ir.Undefined), scalar, _INT32(0))
    spread = builder.shuffle_vector(first, first, ir.VectorType(_INT32, factor.type.count)(None))
    return builder.fadd(total, builder.fmul(spread, factor, flags=_FUSABLE), flags=_FUSABLE)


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
        return _multiply_add(builder, total, scalar, factor)

    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(ROWS)]
    factors = [builder.load(row_of(y_behind, index(row)), align=align) for row in range(ROWS)]
    with cgutils.for_range(builder, cgutils.unpack_tuple(builder, x.shape)[0]) as loop:
        column = loop.index
        in_turn = builder.mul(builder.and_(column, index(ROWS - 1)), length)
        _emit_prefetch(builder, entry_at(ahead, ROWS, builder.add(in_turn, column)))
        given, total = (builder.load(row_of(side, column), align=align) for side in (x, z))
        for row, (own, factor) in enumerate(zip(sums, factors, strict=True)):
            builder.store(multiply_add(builder.load(own), entry_at(ahead, row, column), given), own)
            total = multiply_add(total, entry_at(behind, row, column), factor)
        builder.store(total, row_of(z, column), align=align)
    for row, own in enumerate(sums):
        builder.store(builder.load(own), row_of(y_ahead, index(row)), align=align)


class _SparseRow:
    """The arguments of `gather` and `scatter`, and the addresses that both need."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.context, self.builder, self.kinds = context, builder, signature.args
        self.columns, self.values, self.slots, y = (
            context.make_array(self.kinds[at])(context, builder, arguments[at])
            for at in (1, 2, 5, 6)
        )
        self.first, self.last = arguments[3:5]
        self.index, self.dtype = self.first.type, self.kinds[5].dtype
        self.vector = ir.VectorType(context.get_value_type(self.dtype), self.kinds[0].count)
        self.y, self.align = (
            builder.bitcast(y.data, self.vector.as_pointer()),
            self.dtype.bitwidth // 8,
        )

    def slot(self, entry: Any, half: int) -> Any:
        builder = self.builder
        column = builder.load(builder.gep(self.columns.data, [entry]))
        column = self.context.cast(builder, column, self.kinds[1].dtype, types.intp)
        offset = builder.add(builder.shl(column, self.index(1)), self.index(half))
        return builder.gep(builder.bitcast(self.slots.data, self.vector.as_pointer()), [offset])

    def value(self, entry: Any) -> Any:
        stored = self.builder.load(self.builder.gep(self.values.data, [entry]))
        return self.context.cast(self.builder, stored, self.kinds[2].dtype, self.dtype)


def _emit_gather(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    row = _SparseRow(context, builder, signature, arguments)
    final = builder.sub(row.columns.nitems, row.index(1))
    # Two sums take turns, so that neither waits for its last multiply-add.
    sums = [cgutils.alloca_once_value(builder, row.vector(None)) for _ in range(2)]
    with cgutils.for_range_slice(builder, row.first, row.last, row.index(1)) as (entry, _):
        ahead = builder.add(entry, row.index(_ENTRIES_AHEAD))
        ahead = builder.select(builder.icmp_signed("<", ahead, final), ahead, final)
        _emit_prefetch(builder, row.slot(ahead, 0))
        given = builder.load(row.slot(entry, 0), align=row.align)
        older, newer = (builder.load(own) for own in sums)
        builder.store(newer, sums[0])
        builder.store(_multiply_add(builder, older, row.value(entry), given), sums[1])
    builder.store(builder.fadd(*(builder.load(own) for own in sums)), row.y, align=row.align)


def _emit_scatter(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    row = _SparseRow(context, builder, signature, arguments)
    y = builder.load(row.y, align=row.align)
    with cgutils.for_range_slice(builder, row.first, row.last, row.index(1)) as (entry, _):
        slot = row.slot(entry, 1)
        total = _multiply_add(builder, builder.load(slot, align=row.align), row.value(entry), y)
        builder.store(total, slot, align=row.align)
