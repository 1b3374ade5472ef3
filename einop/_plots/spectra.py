"""Spectra in other forms than one list: several together, a density, or in the complex plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._plots import figures
from einop._plots.canvas import literal, panels
from einop._support.arrays import Array


def spectra(curves: Sequence[tuple[Any, Array]], quantity: str) -> Any:
    """Each curve against its values' numbers, on a log scale where they span a decade."""
    figure = figures.spectrum(curves[0][1], quantity)
    (axes,) = figure.axes
    for _, values in curves[1:]:
        axes.plot(values, "o-", markersize=4)
    joined = np.concatenate([values for _, values in curves])
    axes.set_yscale("log" if 0 < 10 * joined.min() < joined.max() else "linear")
    axes.legend(axes.lines, [literal(name) for name, _ in curves])
    return figure


def density(x: Array, heights: Array, floor: float) -> Any:
    """On a log scale that ends at `floor`."""
    figure, (axes,) = panels()
    heights = np.maximum(heights, floor)
    axes.semilogy(x, heights)
    axes.fill_between(x, floor, heights, alpha=0.25)
    axes.set(xlabel="eigenvalue", ylabel="density", xlim=(x[0], x[-1]), ylim=(floor, None))
    axes.grid(alpha=0.3)
    return figure


def in_the_plane(values: Array) -> Any:
    figure, (axes,) = panels()
    axes.plot(values.real, values.imag, "o", markersize=4)
    axes.set(xlabel="real part of the eigenvalue", ylabel="imaginary part")
    axes.grid(alpha=0.3)
    return figure
