"""Figures, from arrays and labels alone. Each function returns a Matplotlib figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._plots import drawing, scales, views
from einop._plots.canvas import literal, panels
from einop._plots.views import View
from einop._support.arrays import Array, Tensor, is_dataarray

MOST_PATTERNS = 6


def spectrum(
    values: Array,
    quantity: str,
    against: str = "component",
    first: int = 0,
    errors: Array | None = None,
) -> Any:
    """`values` against their number, on a log scale where they span a decade."""
    figure, (axes,) = panels()
    axes.plot(first + np.arange(len(values)), values, "o-", markersize=4)
    if errors is not None:
        axes.errorbar(first + np.arange(len(values)), values, errors, fmt="none", capsize=3)
    if len(values) and 0 < 10 * values.min() < values.max():
        axes.set_yscale("log")
    axes.set(xlabel=literal(against), ylabel=literal(quantity))
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.grid(alpha=0.3)
    return figure


def convergence(checks: Sequence[tuple[int, Array]]) -> Any:
    """Each triplet's residual against the passes made; the last check is the measured one."""
    figure, (axes,) = panels()
    count = len(checks[-1][1]) if checks else 0
    for index in np.unique(np.linspace(0, count - 1, min(count, MOST_PATTERNS)).astype(int)):
        points = [(at, own[index]) for at, own in checks[:-1] if index < len(own) and own[index]]
        (line,) = axes.plot(*np.array(points).reshape(-1, 2).T, label=f"component {index}")
        axes.plot(checks[-1][0], checks[-1][1][index], "o", color=line.get_color())
    if any((np.isfinite(own.get_ydata()) & (own.get_ydata() > 0)).any() for own in axes.lines):
        axes.set_yscale("log")
    axes.set(xlabel="passes", ylabel="residual (dots: measured)")
    axes.grid(alpha=0.3)
    if count:
        axes.legend()
    return figure


def residuals(points: Sequence[tuple[int, float]]) -> Any:
    """Relative residuals against the products; the last is the measured one."""
    figure, (axes,) = panels()
    products, shares = np.array([(0, 1), *points]).T
    (line,) = axes.semilogy(products, np.maximum(shares, 1e-17))
    axes.plot(products[-1], max(shares[-1], 1e-17), "o", color=line.get_color())
    axes.set(xlabel="products", ylabel="‖b - A x‖ / ‖b‖ (dot: measured)")
    axes.grid(alpha=0.3)
    return figure


def patterns(
    tensors: Sequence[Tensor], titles: Sequence[str], series: Sequence[Tensor] | None = None
) -> Any:
    """The first few tensors, as lines, bars, maps or pictures, each beside its one of `series`."""
    count = min(len(tensors), MOST_PATTERNS)
    if not count:
        figure, (axes,) = panels(size=(4, 1))
        axes.text(0.5, 0.5, "There are no components.", ha="center", va="center")
        axes.set_axis_off()
        return figure
    shown = views.of([*tensors[:count], *([] if series is None else series[:count])])
    is_wide = _is_wide(shown[0].data)
    height = 2.8 if drawing.is_named(shown[0].data) else 1.9
    if series is None:
        cols = 1 if is_wide else min(count, 3)
        figure, places = panels(
            math.ceil(count / cols), cols, (9, height) if is_wide else (4.4, 3.3)
        )
        for axes in places[count:]:
            axes.set_axis_off()
    else:
        figure, both = panels(count, 2, (7, height + 0.2) if is_wide else (5.2, 2.8))
        places = both[::2]
        for axes, view in zip(both[1::2], shown[count:], strict=True):
            _signed(axes, view, "scores", is_series=True)
    for axes, view, title in zip(places, shown[:count], titles, strict=False):
        _signed(axes, view, title)
    return figure


def _is_wide(data: Any) -> bool:
    return not drawing.is_scattered(data) and (data.ndim < 2 or data.shape[1] > 2.5 * data.shape[0])


def _signed(axes: Any, view: View, title: str, is_series: bool = False) -> None:
    """Draw a view whose zero matters: white on a map, and mid-grey in a picture."""
    peak = max(map(abs, _range([view]))) or 1
    drawn = _draw(axes, view, title, is_series, cmap="RdBu_r", vmin=-peak, vmax=peak)
    if view.data.ndim == 3:
        axes.set_axis_off()
    elif drawn:
        axes.figure.colorbar(drawn, ax=axes, pad=0.01)


def _draw(axes: Any, view: View, title: str, is_series: bool = False, **style: Any) -> Any:
    """Returns what a colour bar needs, if the values became colours."""
    data, drawn = view.data, None
    if drawing.is_scattered(data) and not is_series:
        drawn = drawing.points(axes, data, **style)
    elif drawing.is_named(data) and not is_series:
        drawing.bars(axes, data)
    elif data.ndim == 1:
        drawing.line(axes, data)
    else:
        drawn = (drawing.picture if drawing.is_picture(data) else drawing.field)(
            axes, data, **style
        )
    axes.set_title("\n".join(map(literal, filter(None, (title, view.note)))), fontsize="medium")
    return drawn


def _range(shown: Sequence[View]) -> tuple[float, float]:
    """The least and the greatest value, without the missing ones."""
    present = [own for view in shown if (own := view.data.values[view.data.notnull().values]).size]
    return min(map(np.min, present), default=0.0), max(map(np.max, present), default=0.0)


def images(pictures: Sequence[tuple[str, Tensor]]) -> Any:
    """Titled pictures or fields side by side, on one scale."""
    shown = views.of(_labelled_alike([tensor for _, tensor in pictures]))
    data, count = shown[-1].data, len(shown)
    low, high = _range(shown)
    low = min(low, 0) if data.ndim == 3 else low
    limits: dict[str, Any] = {"vmin": low, "vmax": high if high > low else low + max(abs(low), 1)}
    is_bare = drawing.is_picture(data) and "units" not in data.attrs
    if is_bare:
        tallness = np.clip(data.shape[0] / data.shape[1], 0.25, 2)
        figure, places = panels(1, count, (3.2, 0.4 + 3.2 * tallness))
    else:
        figure, places = (
            panels(count, 1, (9, 1.9)) if _is_wide(data) else panels(1, count, (4, 3.3))
        )
    is_grey = is_bare and not any(view.data.isnull().any() for view in shown)  # gaps are grey
    for axes, view, (title, _) in zip(places, shown, pictures, strict=True):
        drawn = _draw(axes, view, title, cmap="gray" if is_grey else "viridis", **limits)
        if is_bare:
            axes.set(xticks=[], yticks=[], xlabel="", ylabel="")
    if drawn and data.ndim < 3 and not is_bare:
        figure.colorbar(drawn, ax=places, pad=0.01, label=scales.caption(data))
    return figure


def _labelled_alike(tensors: list[Tensor]) -> list[Tensor]:
    """Plain arrays with the labels of a labelled one of their shape, to be drawn the same way."""
    model = next(filter(is_dataarray, tensors), None)
    if model is None:
        return tensors
    return [
        own if is_dataarray(own) or np.shape(own) != model.shape else model.copy(data=own)
        for own in tensors
    ]
