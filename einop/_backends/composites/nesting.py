"""What all backends made of other backends share: their limits, cost and reads.

Composites form a graph in which one part may be used many times. Products recurse through it,
at two or three Python frames a level. Everything else walks it without recursion, or is on offer
only while it is shallow.
"""

import copy
import functools
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits, Transposed, by_products
from einop._backends.composites.entries import Footprint, Guard, unguarded, writable_copy
from einop._backends.slabs import Slabbed
from einop._backends.streams.rowwise import entry_slabs, slab_view
from einop._backends.streams.tiles import dask_array
from einop._support.arrays import Array, double, frobenius
from einop._support.caching import cached_property

MOST_LEVELS = 300
MOST_USES = 1_000_000
_MOST_LEVELS_WITH_OFFERS = 32


class Composite(Backend):
    """A backend that works through those in `parts`."""

    depth: int
    """The levels of composites, counting this one."""
    uses: int
    """The products with plain backends that one product with this takes."""

    @property
    @abstractmethod
    def parts(self) -> Sequence[Backend]:
        """The backends inside, each as often as a product uses it."""

    def _measure(self) -> None:
        self.depth = 1 + max(map(depth, self.parts), default=0)
        self.uses = max(1, sum(map(uses, self.parts)))

    @property
    def is_shallow(self) -> bool:
        return self.depth <= _MOST_LEVELS_WITH_OFFERS

    @property
    def is_factored(self) -> bool:
        """Whether a solver should go by Kronecker factors, and not be offered the entries."""
        return False

    # A complex block passes through a real composite whole, since each part splits it for itself.

    def forward(self, block: Array) -> Array:
        return self._forward(block if block.dtype == self.dtype else self._as_precise(block))

    def backward(self, block: Array) -> Array:
        return self._backward(block if block.dtype == self.dtype else self._as_precise(block))

    def _as_precise(self, block: Array) -> Array:
        return block.astype(np.promote_types(block.dtype, self.dtype), copy=False)

    @cached_property
    def cost(self) -> Cost:
        self._cache_within("cost")
        return self._cost()

    @cached_property
    def traits(self) -> Traits:
        if self.is_shallow:
            return replace(self._traits(), entries=not self.is_factored and bool(self.footprint))
        self._cache_within("traits")
        return combined_traits(self.parts)

    def _cache_within(self, name: str) -> None:
        """Find a cached property of deep parts from the inside out, so that nothing recurses."""
        if not self.is_shallow:
            for inner in innermost_first(self, skip=lambda part: name in vars(part))[:-1]:
                getattr(inner, name)

    def _cost(self) -> Cost:
        """That of using each part once."""
        counted = [(part.cost, count) for part, count in Counter(self.parts).items()]
        work = sum(count * cost.work for cost, count in counted)
        hidden = [part.cost.width for part in self.parts if part.traits.hidden]
        if hidden and not self.traits.streamed:  # a user's code is taken to be the dearest part
            return Cost(work, min(hidden))
        return Cost(work, max((cost.width for cost, _ in counted), default=1))

    def _traits(self) -> Traits:
        return combined_traits(self.parts)

    @cached_property
    def T(self) -> Backend:
        return self._transposed() if self.is_shallow else Transpose(self)

    def _transposed(self) -> Backend:
        return Transpose(self)

    @cached_property
    def footprint(self) -> Footprint | None:
        """The size of `entries`, or None if they are hidden or dear to form."""
        if not self.is_shallow:
            return None
        known = {part: footprint(part) for part in set(self.parts)}
        sizes = [size for part in self.parts if (size := known[part])]
        return self._footprint(sizes) if len(sizes) == len(self.parts) else None

    @abstractmethod
    def _footprint(self, parts: list[Footprint]) -> Footprint | None:
        """The same, given that of each part."""

    @abstractmethod
    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        """Its matrix, from an ndarray or a sparse matrix for each part, which it only reads."""

    def entries(self) -> Any:
        return self.joined((entries_of(part, self.dtype) for part in self.parts), unguarded)

    def _normal_through(self, slabs: Slabbed | None, block: Array, image: Array | None) -> Array:
        """`Fused._normal_product`: from one read of `slabs` if that pays, else by two products."""
        if slabs and self.traits.fused:
            forward, back = both_products(slabs, block, keep_image=image is not None)
        else:
            forward, back = Backend.round_trip(self, block)
        if image is not None:
            image[:] = forward
        return back

    def _norm_of_entries(self) -> float:
        matrix = writable_copy(entries_of(self, double(self.dtype)), double(self.dtype))
        if scipy.sparse.issparse(matrix):
            matrix.sum_duplicates()
            matrix = matrix.data[None]
        return frobenius(matrix)

    def as_slabs(self) -> Slabbed | None:
        return self._slabs() if self.is_shallow else None

    def _slabs(self) -> Slabbed | None:
        if self.footprint is None or self.footprint.is_sparse:
            return None
        return slab_view(self, functools.partial(entry_slabs, self), streamed=False)

    def reads(self, vectors: int) -> Any:
        """Those of the store that is read most, such as twice for `X @ X.H`."""
        return max(
            (sum(count * leaf.reads(vectors) for leaf, count in users) for users in self._stores),
            default=1,
        )

    @cached_property
    def _stores(self) -> list[list[tuple[Backend, int]]]:
        """For each store, the plain backends that read it, and how often a product uses each."""
        counts: Counter[Backend] = Counter({self: 1})
        for composite in reversed(innermost_first(self)):
            times = counts.pop(composite)
            for part, count in Counter(composite.parts).items():
                counts[part] += times * count
        stores = defaultdict(list)
        for leaf, count in counts.items():
            if leaf.traits.streamed or not self.traits.streamed:
                stores[_store_of(leaf)].append((leaf, count))
        if not self.traits.hidden and not self.traits.streamed:
            # In memory only the repeats differ, and `reads` is asked at every product.
            return sorted(stores.values(), key=lambda users: sum(n for _, n in users))[-1:]
        return list(stores.values())

    def __getstate__(self) -> dict[str, Any]:
        """All but what is cached."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


class Transpose(Composite, Transposed):
    """The transpose of a composite."""

    original: Composite

    def __init__(self, original: Composite) -> None:
        super().__init__(original)
        self._measure()

    @property
    def parts(self) -> Sequence[Backend]:
        return [self.original]

    @property
    def T(self) -> Backend:
        return self.original

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return parts[0]

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        return next(matrices).T

    def to_matrix(self) -> Array:
        return matrix_of(self.original, self.dtype).T


def depth(backend: Backend) -> int:
    return backend.depth if isinstance(backend, Composite) else 0


def uses(backend: Backend) -> int:
    return backend.uses if isinstance(backend, Composite) else 1


def is_factored(backend: Backend) -> bool:
    return isinstance(backend, Composite) and backend.is_factored


def footprint(backend: Backend) -> Footprint | None:
    """The size of any backend's entries, or None if they are hidden or dear to form."""
    if isinstance(backend, Composite):
        return backend.footprint
    if not backend.traits.entries:
        return None
    matrix = backend.entries()
    return Footprint(matrix.size, scipy.sparse.issparse(matrix))


def combined_traits(parts: Sequence[Backend]) -> Traits:
    """Those of a whole that uses only the plain products of its parts."""
    traits = {part.traits for part in set(parts)}
    hidden = any(each.hidden for each in traits)
    streams = [each for each in traits if each.streamed]
    is_resident = bool(streams) and not hidden and all(each.resident for each in streams)
    is_concurrent = any(each.concurrent for each in traits)
    inexact = max((each.inexact for each in traits), default=0.0)
    return Traits(hidden, bool(streams), is_resident, is_concurrent, inexact)


def innermost_first(
    root: Composite, skip: Callable[[Composite], bool] = lambda _: False
) -> list[Composite]:
    """`root` and the composites within it, each once and after all of its own parts."""
    found: dict[Composite, None] = {}
    path: list[tuple[Composite, Iterator[Backend]]] = [(root, iter(root.parts))]
    while path:
        for part in path[-1][1]:
            if isinstance(part, Composite) and part not in found and not skip(part):
                path.append((part, iter(part.parts)))
                break
        else:
            found[path.pop()[0]] = None
    return list(found)


def refuse_past_limits(levels: int, products: int) -> None:
    advice = "form a part of it with to_dense(), or write the recurrence as a callable"
    if levels > MOST_LEVELS:
        raise ValueError(
            f"this operator nests sums, products and stacks past the limit of {MOST_LEVELS} "
            f"levels; {advice}"
        )
    if products > MOST_USES:
        raise ValueError(
            f"one product with this operator would take more than the limit of {MOST_USES:,} "
            f"products with its parts; {advice}"
        )


def both_products(part: Backend, block: Array, keep_image: bool) -> tuple[Array | None, Array]:
    """`part.round_trip` or `part.normal`, for a block that may be of a wider dtype."""
    if block.dtype != part.dtype and not part.traits.streamed:
        return Backend.round_trip(part, block)
    if block.dtype.kind == part.dtype.kind:
        return part.round_trip(block) if keep_image else (None, part.normal(block))
    image, back = both_products(part, np.concatenate([block.real, block.imag]), keep_image)
    count = len(block)
    return (
        None if image is None else image[:count] + 1j * image[count:],
        back[:count] + 1j * back[count:],
    )


def _store_of(leaf: Backend) -> Hashable:
    """A key that is equal for backends that read the same data, as `X` and `X.T` do."""
    source = leaf.original if isinstance(leaf, Transposed) else leaf
    if (array := dask_array(source)) is not None:
        layers = array.__dask_graph__().dependencies
        return frozenset(name for name, needs in layers.items() if not needs)
    return id(getattr(source, "store", source))


# Rounding a single-precision part before it enters a double-precision whole would cost the whole
# half of its digits. Products widen their block instead, and these three do as much for entries.


def in_precision(backend: Backend, dtype: np.dtype) -> Backend:
    """A composite that computes as precisely as `dtype`, or any other backend as it is."""
    wider = np.result_type(backend.dtype, np.finfo(dtype).dtype)
    if wider == backend.dtype or not isinstance(backend, Composite):
        return backend
    twin = copy.copy(backend)
    twin.dtype = wider
    return twin


def entries_of(part: Backend, dtype: np.dtype) -> Any:
    """`part.entries()`, for a whole of this dtype."""
    return in_precision(part, dtype).entries()


def longest_vector(backend: Backend) -> int:
    """The longest side of an expression or of any part inside it."""
    composites = innermost_first(backend) if isinstance(backend, Composite) else []
    parts = (part for composite in composites for part in composite.parts)
    return max(max(part.shape) for part in [backend, *parts])


def matrix_of(part: Backend, dtype: np.dtype) -> Array:
    """`part.to_matrix()`, for a whole of this dtype."""
    part, traits = in_precision(part, dtype), part.traits
    if traits.entries or traits.streamed or np.finfo(part.dtype).bits >= np.finfo(dtype).bits:
        return part.to_matrix()
    return by_products(part, np.result_type(part.dtype, np.finfo(dtype).dtype))
