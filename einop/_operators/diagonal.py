"""Entrywise weights, and the identity, as operators."""

from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.composites.composite import identity
from einop._backends.diagonal import Diagonal
from einop._intake.callables import is_linear_operator
from einop._intake.containers.labelled import variables
from einop._intake.record import Record
from einop._intake.tensors import as_record
from einop._labels import fields
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._support.arrays import floating, is_dataset


def diag(weights: Any) -> EinsteinOperator:
    """Entrywise multiplication by a tensor, whose modes stand on both sides.

    Parameters
    ----------
    weights : tensor, Dataset or dict of tensors
        Finite numbers, with one mode or more. A DataArray lends its names and coordinates, and a
        Dataset or a dict its fields. In a product, named weights may have only some of the modes of
        the side that they multiply. A plain array must have all of them, and takes their names.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> einop.diag([[1, 2], [3, 4]]).apply(np.ones((2, 2)))
    array([[1., 2.],
           [3., 4.]])
    """
    if is_linear_operator(weights):
        raise TypeError("diag takes the weights as a tensor; diagonal finds an operator's diagonal")
    tensors = fields.mapped(as_record, variables(weights) if is_dataset(weights) else weights)
    modes = replace(fields.side_of(tensors, Record.modes), is_dataset=is_dataset(weights))
    if not modes.shape:
        raise ValueError("diag needs weights with at least one mode; for one number, use c * A")
    pieces = [
        floating(record.values("weights")).ravel() for record in fields.tensors_in(tensors).values()
    ]
    flat = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    if not np.isfinite(flat).all():
        raise ValueError("weights has NaN or infinite entries; fill them, as with 0")
    return assemble(Diagonal(flat), modes, modes)


def eye(modes: Any) -> EinsteinOperator:
    """The identity, which holds no entries. ``A + 0.1 * einop.eye(A)`` shifts an operator.

    Parameters
    ----------
    modes : int, sequence of int, mapping, or operator
        A shape, or a mapping from names to sizes or coordinate values, as for `row_shape`. An
        operator or a matrix stands for its column modes, and lends its precision.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> K = einop.kron(np.ones((2, 2)), np.ones((3, 3)))
    >>> einop.eigh(K + 0.5 * einop.eye(K), 2).values
    array([6.5, 0.5])
    """
    if is_linear_operator(modes) or getattr(modes, "ndim", 0) >= 2:
        backend, _, side = as_operator(modes)._parts
        dtype = np.finfo(backend.dtype).dtype
    else:
        side, dtype = Modes.parse(modes, "modes"), np.dtype(float)
    if not side.shape:
        raise ValueError("eye needs at least one mode")
    return assemble(identity(side.size, dtype), side, side)
