"""Several named spectra in one figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._plots import figures
from einop._plots.canvas import literal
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
