"""A first truncation of a sum of tensor networks, which is never formed.

An unfolding may have more columns than any vector can hold. But its Gram matrix is the network
contracted with its own conjugate. Where squares lose too many digits, its range comes from its
products with random rank-one tensors (Che and Wei, 2019), which cost as little.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from einop._applications.tucker.hosvd import unfolding
from einop._applications.tucker.hosvd.goal import (
    LEAST_SQUARED,
    ROUNDING,
    Goal,
    Reduced,
    difference,
    not_finite,
    require_core,
    tail,
)
from einop._backends.composites.network import Network
from einop._direct.solver import binary_scale
from einop._support import memory
from einop._support.arrays import Array, double, frobenius, random_block, small_svd

Operand = tuple[Array, tuple[Any, ...]]
"""An array and its indices. The modes of the tensor are the indices 0, 1, ..."""

_LEAST_SAMPLES = 64
_SAMPLING_SAFETY = 30  # rank-one samples estimate a norm only roughly


class _Term(NamedTuple):
    weight: float
    operands: list[Operand]


def reduce(networks: Sequence[Network], goal: Goal) -> Reduced:
    """The outer indices of each network are the modes of the tensor, one for one."""
    terms = list(map(_term, networks))
    scale = max(term.weight for term in terms)
    terms = [term._replace(weight=term.weight / scale) for term in terms]
    generous, share, rng = goal.generous(), goal.first_share(), np.random.default_rng(0)
    norm = math.sqrt(abs(_gram(terms, len(goal.shape), None)))
    shape, loss = list(goal.shape), 0.0
    bases: list[Array | None] = [None] * len(shape)
    for mode in goal.modes:
        terms, span = _within_span(terms, mode)
        length, found = shape[mode] if span is None else span.shape[1], None
        if unfolding.is_short(length, length) and not unfolding.is_tight(share):
            spectrum = unfolding.gram_spectrum(_gram(terms, len(shape), mode))
            found = unfolding.truncated(spectrum, False, generous, mode, share)
        basis, _, own_loss = found or _by_sampling(terms, shape, mode, generous, rng)
        terms = [_projected(term, mode, basis) for term in terms]
        shape[mode], loss = basis.shape[1], math.hypot(loss, own_loss)
        bases[mode] = basis if span is None else span @ basis
    require_core(shape, double(networks[0].dtype))
    core = sum(term.weight * _contract(term.operands, range(len(shape))) for term in terms)
    kept = frobenius(np.reshape(core, (1, -1)))
    if loss > LEAST_SQUARED * norm:
        loss = difference(norm, kept)
    return Reduced(scale * np.asarray(core), bases, scale * math.hypot(kept, loss), scale * loss)


def _term(network: Network) -> _Term:
    """In double precision, with operands of size one so that squares stay in range."""
    modes = {index: mode for mode, index in enumerate(network.rows + network.cols)}
    if not all(np.isfinite(operand).all() for operand in network.operands):
        raise not_finite()
    scales = list(map(binary_scale, network.operands))
    operands = [
        (operand.astype(double(operand.dtype)) / scale, tuple(modes.get(i, i) for i in indices))
        for operand, scale, indices in zip(network.operands, scales, network.terms, strict=True)
    ]
    return _Term(math.prod(scales), operands)


def _contract(operands: Sequence[Operand], output: Any) -> Array:
    import opt_einsum

    indices = dict.fromkeys(index for _, own in operands for index in own)
    symbols = {index: opt_einsum.get_symbol(number) for number, index in enumerate(indices)}
    *terms, result = (
        "".join(map(symbols.__getitem__, own)) for own in (*(own for _, own in operands), output)
    )
    sizes = {
        symbols[i]: n for array, own in operands for i, n in zip(own, array.shape, strict=True)
    }
    network = Network(terms, [array for array, _ in operands], result, "", sizes)
    return network.forward(np.ones((1, 1))).reshape([sizes[symbol] for symbol in result])


def _renamed(operands: Sequence[Operand], names: dict[Any, Any]) -> list[Operand]:
    return [(array, tuple(names.get(index, index) for index in own)) for array, own in operands]


def _gram(terms: Sequence[_Term], order: int, mode: int | None) -> Array:
    """`X Xᴴ` for the unfolding along `mode`, or without one the squared norm."""
    shared = set(range(order)) - {mode}
    total: Any = 0
    for first, second in itertools.product(terms, repeat=2):
        names = {i: ("twin", i) for _, own in second.operands for i in own if i not in shared}
        twin = [(array.conj(), own) for array, own in _renamed(second.operands, names)]
        output = () if mode is None else (mode, ("twin", mode))
        total = total + first.weight * second.weight * _contract(first.operands + twin, output)
    return np.asarray(total)


def _holder(term: _Term, mode: int) -> int | None:
    """The position of the operand that has this mode, if it appears only once."""
    holders = [at for at, (_, own) in enumerate(term.operands) for index in own if index == mode]
    return holders[0] if len(holders) == 1 else None


def _within_span(terms: list[_Term], mode: int) -> tuple[list[_Term], Array | None]:
    """A long mode that hangs on thin operands lies in the span of their columns."""
    holders = [_holder(term, mode) for term in terms]
    held = [term.operands[at] for term, at in zip(terms, holders, strict=True) if at is not None]
    if len(held) < len(terms):
        return terms, None
    matrices = [np.moveaxis(array, own.index(mode), 0) for array, own in held]
    joined = np.concatenate([matrix.reshape(len(matrix), -1) for matrix in matrices], axis=1)
    if joined.shape[1] >= len(joined):
        return terms, None
    span = np.linalg.qr(joined).Q
    return [_projected(term, mode, span) for term in terms], span


def _projected(term: _Term, mode: int, basis: Array) -> _Term:
    """`basisᴴ` along `mode`, taken into the operand that has it where there is just one."""
    if (at := _holder(term, mode)) is None:
        inner = object()
        operands = [*_renamed(term.operands, {mode: inner}), (basis.conj(), (inner, mode))]
        return term._replace(operands=operands)
    array, own = term.operands[at]
    axis, operands = own.index(mode), list(term.operands)
    operands[at] = np.moveaxis(np.tensordot(basis.conj(), array, (0, axis)), 0, axis), own
    return term._replace(operands=operands)


def _by_sampling(
    terms: Sequence[_Term], shape: list[int], mode: int, goal: Goal, rng: np.random.Generator
) -> tuple[Array, float, float]:
    """The vectors to keep, and estimates of the norms of the tensor and of what they leave."""
    share = goal.first_share()
    count = _LEAST_SAMPLES + (0 if share is not None else 2 * goal.rank(mode))
    while True:
        memory.require(
            48 * count * max(shape), f"sampling mode {mode}", "lower its rank, or raise error"
        )
        probes: list[Operand] = [
            (random_block(rng, count, size, np.float64), ("sample", other))
            for other, size in enumerate(shape)
            if other != mode
        ]
        probes.append((np.full(count, count**-0.5), ("sample",)))
        samples = sum(t.weight * _contract(t.operands + probes, (mode, "sample")) for t in terms)
        vectors, values, _ = small_svd(np.asarray(samples))
        norm = tail(values, 0)
        allowance = share and max(share / _SAMPLING_SAFETY, 8 * ROUNDING) * norm
        kept = goal.count(mode, values, allowance)
        if 2 * kept <= count or kept == len(vectors):
            return vectors[:, :kept], norm, tail(values, kept)
        count *= 2
