"""Figures, from arrays and labels alone. Each function returns a Matplotlib figure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._support.arrays import Array, Tensor, is_dataarray
from einop._support.extras import need

_MOST_PATTERNS = 6


def _figure(rows: int = 1, cols: int = 1, size: tuple[float, float] = (6, 3.6)) -> tuple[Any, Any]:
    figure, axes = need("matplotlib.pyplot").subplots(
        rows, cols, figsize=(cols * size[0], rows * size[1]), layout="constrained", squeeze=False
    )
    return figure, axes.ravel()


def _literal(text: object) -> str:
    """Users' text, with no dollar sign left to start a formula."""
    return str(text).replace("$", r"\$")


def spectrum(values: Array, quantity: str, against: str = "component", first: int = 0) -> Any:
    """`values` against their number, on a log scale where they span a decade."""
    figure, (axes,) = _figure()
    axes.plot(first + np.arange(len(values)), values, "o-", markersize=4)
    if 0 < 10 * values.min() < values.max():
        axes.set_yscale("log")
    axes.set(xlabel=against, ylabel=quantity)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    return figure


def convergence(checks: Sequence[tuple[int, Array]]) -> Any:
    """Each triplet's residual against the passes made; the last check is the measured one."""
    figure, (axes,) = _figure()
    count = len(checks[-1][1])
    for index in np.unique(np.linspace(0, count - 1, min(count, _MOST_PATTERNS)).astype(int)):
        points = [(at, own[index]) for at, own in checks[:-1] if index < len(own) and own[index]]
        (line,) = axes.plot(*np.array(points).reshape(-1, 2).T, label=f"component {index}")
        axes.plot(checks[-1][0], checks[-1][1][index], "o", color=line.get_color())
    if any(residuals.any() for _, residuals in checks):
        axes.set_yscale("log")
    axes.set(xlabel="passes", ylabel="residual (dots: measured)")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def patterns(
    tensors: Sequence[Tensor], titles: Sequence[str], series: Sequence[Tensor] | None = None
) -> Any:
    """The first few tensors, as lines, maps or colour images, each beside its entry of `series`."""
    shown = [tensor.real.squeeze() for tensor in tensors[:_MOST_PATTERNS]]
    count = len(shown)
    if series is not None:
        figure, panels = _figure(count, 2, (5, 2.4))
        for index, tensor in enumerate(shown):
            _draw(panels[2 * index], tensor, titles[index])
            _draw(panels[2 * index + 1], series[index].real.squeeze(), "scores")
        return figure
    shape = shown[0].shape
    is_wide = len(shape) < 2 or shape[1] > 2.5 * shape[0]
    cols = 1 if is_wide else min(count, 3)
    figure, panels = _figure(math.ceil(count / cols), cols, (9, 1.7) if is_wide else (4, 3.2))
    for axes, tensor, title in zip(panels, shown, titles, strict=False):
        _draw(axes, tensor, title)
    for axes in panels[count:]:
        axes.set_axis_off()
    return figure


def _draw(axes: Any, tensor: Tensor, title: str) -> None:
    is_colour = tensor.ndim == 3 and tensor.shape[-1] == 3
    if tensor.ndim > 2 and not is_colour:
        title += f", first slice of {math.prod(tensor.shape[:-2])}"
        tensor = tensor[(0,) * (tensor.ndim - 2)]
    values = np.atleast_1d(np.asarray(tensor))
    peak = np.nanmax(np.abs(values)) or 1
    axes.set_title(_literal(title), fontsize="medium")
    if is_colour:
        axes.imshow(np.nan_to_num(0.5 + values / (2 * peak)))
        axes.set_axis_off()
        return
    ticks, labels = zip(*(_axis(tensor, axis) for axis in range(values.ndim)), strict=True)
    axes.set_xlabel(labels[-1])
    if values.ndim == 1:
        axes.plot(np.arange(len(values)) if ticks[0] is None else ticks[0], values)
        return
    style = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    if any(along is None for along in ticks):
        image = axes.imshow(values, aspect="auto", **style)
    else:
        image = axes.pcolormesh(ticks[1], ticks[0], values, **style)
    axes.set(ylabel=labels[0].replace(" [", "\n["), facecolor="0.75")
    axes.figure.colorbar(image, ax=axes, pad=0.01)


def _axis(tensor: Tensor, axis: int) -> tuple[Array | None, str]:
    """The positions along an axis, if they are sorted numbers or dates, and its caption."""
    if not is_dataarray(tensor) or not tensor.ndim:
        return None, ""
    name = tensor.dims[axis]
    index = tensor.indexes.get(name)
    if index is None or tensor[name].dtype.kind not in "iufM":
        return None, _literal(name)
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        return None, _literal(name)
    units = tensor[name].attrs.get("units")
    return tensor[name].values, _literal(f"{name} [{units}]" if units else name)


def images(pictures: Sequence[tuple[str, Tensor]]) -> Any:
    """Titled grey or colour pictures side by side, on one scale."""
    levels = [np.asarray(picture).real.astype(float) for _, picture in pictures]
    if levels[0].ndim not in (2, 3):
        raise ValueError(f"a picture has two or three modes, and this has shape {levels[0].shape}")
    height, width = levels[0].shape[:2]
    black, white = min(0, *map(np.min, levels)), max(map(np.max, levels))
    figure, panels = _figure(1, len(pictures), (3.2, 0.4 + 3.2 * min(height / width, 2)))
    for axes, (title, _), own in zip(panels, pictures, levels, strict=True):
        if own.ndim == 3 and own.shape[-1] != 3:
            own = own.mean(axis=-1)
        axes.imshow((own - black) / (white - black or 1), cmap="gray", vmin=0, vmax=1)
        axes.set_title(_literal(title), fontsize="medium")
        axes.set_axis_off()
    return figure
