"""The user's `bounds`: checked and flattened, and met to the last digit."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from einop._intake.alignment import flatten
from einop._labels.differences import require_fields
from einop._labels.modes import Modes
from einop._support.arrays import Array, floating, is_dataset


def checked_bounds(bounds: Any, cols: Modes, extra: Modes) -> tuple[Array, Array]:
    """The lower and upper bounds, each in one row, or in a row for each right-hand side."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise TypeError("bounds must be a pair (low, high), such as (0, None) for x >= 0")
    low = _side(bounds[0], -math.inf, cols, extra, "the lower bound")
    high = _side(bounds[1], math.inf, cols, extra, "the upper bound")
    for is_wrong, fault, remedy in (
        (np.isnan(low) | np.isnan(high), "a bound is NaN", "give -inf or inf for no bound"),
        (low == math.inf, "the lower bound is inf", "give -inf or None for no bound"),
        (high == -math.inf, "the upper bound is -inf", "give inf or None for no bound"),
        (low > high, "the lower bound is above the upper", "give (low, high) with low <= high"),
    ):
        if is_wrong.any():
            where = cols.position(int(is_wrong.any(axis=0).argmax()))
            raise ValueError(f"{fault} at {where}; {remedy}")
    return low, high


def _side(bound: Any, default: float, cols: Modes, extra: Modes, what: str) -> Array:
    if cols.fields and isinstance(bound, Mapping) and not is_dataset(bound):
        require_fields(cols.fields, bound, what)
        parts = [
            _side(bound[key], default, modes, extra, f"field {key!r} of {what}")
            for key, modes in cols.fields.items()
        ]
        height = max(map(len, parts))
        return np.hstack([np.broadcast_to(part, (height, part.shape[1])) for part in parts])
    if bound is None or (not isinstance(bound, Mapping) and np.ndim(bound) == 0):
        block = np.full((1, cols.size), floating(default if bound is None else bound, what))
    else:
        block, given = flatten(bound, cols, what)
        if given.shape and given.size != extra.size:
            raise ValueError(
                f"{what} has the further modes {given}, and b has {extra}; shape it like x, or "
                f"give it on {cols} alone"
            )
        order = extra.order_in(given) if extra.shape and given.shape else None
        block = block if order is None else block[order]
    if block.dtype.kind == "c":
        raise TypeError(f"{what} is complex; bounds hold a real x, so give real ones")
    return block.astype(float)


def in_units(x: Array, units: Array, low: Array, high: Array) -> Array:
    """`x * units`, with each unknown that sat on a bound exactly there, and none outside."""
    scaled, (lowest, highest) = (
        (x * units).astype(x.dtype),
        (low.astype(x.dtype), high.astype(x.dtype)),
    )
    inner = (
        np.where(lowest < low, np.nextafter(lowest, np.inf), lowest),
        np.where(highest > high, np.nextafter(highest, -np.inf), highest),
    )
    is_open = inner[0] <= inner[1]  # or else this precision has no number between them
    lowest, highest = np.where(is_open, inner[0], lowest), np.where(is_open, inner[1], highest)
    for bound, rounded in (low, lowest), (high, highest):
        scaled = np.where(x == (bound / units).astype(x.dtype), rounded, scaled)
    return np.clip(scaled, lowest, highest)
