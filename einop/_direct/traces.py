"""The trace of a square expression, where its entries or its structure give it."""

import math

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted, Sum, is_identity
from einop._backends.composites.kronecker import KroneckerSum
from einop._backends.composites.nesting import entries_of
from einop._direct.invertible import Invertible
from einop._direct.low_rank import as_low_rank
from einop._direct.spectra import exact_spectrum
from einop._support.arrays import double

_DEEPEST = 50


def known_trace(backend: Backend, depth: int = 0) -> complex | None:
    """None if only products can give it."""

    def of_each(parts: list[Backend]) -> list[complex] | None:
        is_open = depth < _DEEPEST and all(part.shape[0] == part.shape[1] for part in parts)
        found = {part: known_trace(part, depth + 1) if is_open else None for part in set(parts)}
        return None if None in found.values() else [found[part] or 0 for part in parts]

    if is_identity(backend):
        return backend.shape[0]
    if backend.traits.kronecker_factors and (traces := of_each(backend.kronecker_factors())):
        return math.prod(traces)
    if isinstance(backend, KroneckerSum) and (traces := of_each(backend.factors)):
        pairs = zip(traces, backend.factors, strict=True)
        return sum(trace * (backend.shape[0] // factor.shape[0]) for trace, factor in pairs)
    if isinstance(backend, Sum) and (traces := of_each(backend.terms)):
        return sum(traces)
    is_in_order = isinstance(backend, ScaledPermuted) and not backend.is_reordered
    if is_in_order and isinstance(backend, ScaledPermuted) and (traces := of_each([backend.inner])):
        total = backend.scale * traces[0]
        return total.conjugate() if backend.conjugate else total
    if isinstance(backend, Invertible) and (spectrum := exact_spectrum(backend, True, True)):
        return spectrum.values.sum().item()
    if found := as_low_rank(backend):
        return found.whole_diagonal().sum().item()
    if backend.traits.entries:
        dtype = double(backend.dtype)
        return entries_of(backend, dtype).diagonal().sum(dtype=dtype).item()
    return None
