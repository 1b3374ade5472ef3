"""The two figures by which a damping is judged, each with a panel for each right-hand side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._plots.canvas import panels
from einop._support.arrays import Array

_MOST_POINTS = 2000


def l_curves(curves: Sequence[tuple[Array, Array, float]]) -> Any:
    """Residuals against lengths of x. The last point of each is that of its chosen damping."""
    figure, places = panels(1, len(curves), (4.6, 3.6))
    for axes, (residuals, lengths, damp) in zip(places, curves, strict=True):
        axes.loglog(residuals[:-1], lengths[:-1])
        axes.plot(residuals[-1], lengths[-1], "o", label=f"damp = {damp:.3g}")
        axes.set(xlabel="‖A x - b‖", ylabel="‖x‖")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def picard(spectra: Sequence[tuple[Array, Array, float]]) -> Any:
    """Singular values, the share of b along each, and a line at the damping."""
    figure, places = panels(1, len(spectra), (4.6, 3.6))
    for axes, (values, shares, damp) in zip(places, spectra, strict=True):
        order = np.argsort(-values)[: np.count_nonzero(values)]
        numbers = np.arange(0, len(order), 1 + len(order) // _MOST_POINTS)
        values, shares = values[order[numbers]], shares[order[numbers]]
        axes.semilogy(numbers, shares, ".", markersize=3, label="|uᴴ b|")
        axes.semilogy(numbers, shares / values, ".", markersize=3, label="|uᴴ b| / s")
        axes.semilogy(numbers, values, label="s")
        if damp:
            axes.axhline(damp, color="grey", linestyle="--", label=f"damp = {damp:.3g}")
        axes.set(xlabel="component")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
