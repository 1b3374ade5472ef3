"""A tensor network as an operator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._backends.composites.network import Network
from einop._intake.record import Record
from einop._intake.tensors import as_record
from einop._labels.axes import split_axes
from einop._labels.modes import Modes, label_positions
from einop._operators.arithmetic import united
from einop._operators.operator import EinsteinOperator, assemble
from einop._support.arrays import floating


def from_einsum(
    subscripts: str, *operands: Any, rows: Any = None, cols: Any = None, dims: Any = None
) -> EinsteinOperator:
    """The tensor that ``numpy.einsum`` would return, as an operator that never forms it.

    Each product is one contraction of the operands together with the argument. einop plans its
    order once: by a full search for up to seven operands, and as the best of three greedy orders
    for more.

    Parameters
    ----------
    subscripts : str
        As for ``numpy.einsum``: a CP or Tucker tensor, a tensor train, or any other network.
        Any letters serve, so there may be more than 52 indices.
    *operands : array_like or DataArray
        The factors. DataArrays lend their names and coordinates to the modes.
    rows, cols : optional
        The split of the output's modes, as in `EinsteinOperator`.
    dims : sequence of names, optional
        Names for the output's modes.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> a, b, c, d = np.ones((4, 300, 5))
    >>> einop.from_einsum("ir,jr,kr,lr->ijkl", a, b, c, d, cols=2).shape
    (90000, 90000)
    """
    from opt_einsum.parser import parse_einsum_input

    if not isinstance(subscripts, str) or not operands:
        raise TypeError('from_einsum takes subscripts, as "ir,jr->ij", and then the operands')
    records = list(map(as_record, operands))
    arrays = [floating(record.values("an operand")) for record in records]
    inputs, output, _ = parse_einsum_input((subscripts, *arrays))
    terms = inputs.split(",")
    sizes = _index_sizes(terms, arrays, output)
    labelled = _align_operands(terms, records, arrays)

    modes = [labelled.get(index, Modes((sizes[index],))) for index in output]
    if dims is not None:
        if isinstance(dims, str) or len(dims) != len(output):
            raise ValueError(f"dims needs one name for each of the {len(output)} modes: {dims!r}")
        modes = [
            mode if mode.dims == (name,) else Modes(mode.shape, (name,))
            for mode, name in zip(modes, dims, strict=True)
        ]
    names = tuple(name for mode in modes for name in mode.dims or ())
    sides = split_axes(len(output), names if len(names) == len(output) else None, rows, cols)
    row_indices, col_indices = ("".join(output[axis] for axis in side) for side in sides)
    row_modes, col_modes = (Modes.joined([modes[axis] for axis in side]) for side in sides)
    return assemble(Network(terms, arrays, row_indices, col_indices, sizes), row_modes, col_modes)


def _index_sizes(terms: list[str], arrays: list[Any], output: str) -> dict[str, int]:
    """The size of each index. Operands that einsum would broadcast are broadcast in place."""
    sizes: dict[str, int] = {}
    for term, array in zip(terms, arrays, strict=True):
        if len(term) != array.ndim or not array.size:
            raise ValueError(f"the subscripts {term!r} do not fit an operand of {array.shape}")
        for index, size in zip(term, array.shape, strict=True):
            known = sizes.get(index, 1)
            if 1 not in (known, size) and known != size:
                raise ValueError(f"index {index!r} has size {known} and also size {size}")
            sizes[index] = max(known, size)
    if len(set(output)) < len(output):
        raise ValueError(f"the output {output!r} has a repeated index")
    for position, term in enumerate(terms):
        arrays[position] = np.broadcast_to(arrays[position], [sizes[index] for index in term])
    return sizes


def _align_operands(
    terms: list[str], records: Sequence[Record], arrays: list[Any]
) -> dict[str, Modes]:
    """The mode of each index that an operand names. `arrays` are reordered to match them."""
    modes: dict[str, Modes] = {}
    for position, (term, record) in enumerate(zip(terms, records, strict=True)):
        for axis, index in enumerate(term if record.dims else ""):
            if record.shape[axis] != arrays[position].shape[axis]:
                continue
            mode = record.modes([axis])
            first = modes.setdefault(index, mode)
            (name,), (first_name,) = mode.dims or (), first.dims or ()
            if name == first_name:
                modes[index], (_, where) = united([first, mode])
            else:  # the subscripts say that these are one mode, whatever their names
                where = label_positions(name, first.index(first_name), mode.index(name))
                modes[index] = first if first.coords else mode
            if where is not None:
                arrays[position] = arrays[position].take(where, axis)
    return modes
