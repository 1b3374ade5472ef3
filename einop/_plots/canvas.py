"""Empty figures, and users' text made safe to draw."""

from typing import Any

from einop._support.extras import need


def panels(rows: int = 1, cols: int = 1, size: tuple[float, float] = (6, 3.6)) -> tuple[Any, Any]:
    """A figure, and its axes row by row, each of about `size` inches."""
    figure, axes = need("matplotlib.pyplot").subplots(
        rows, cols, figsize=(cols * size[0], rows * size[1]), layout="constrained", squeeze=False
    )
    return figure, axes.ravel()


def literal(text: object, longest: int = 100) -> str:
    """`text` with no dollar sign to start a formula, and no control character to break an SVG."""
    whole = str(text)
    short = whole if len(whole) <= longest else whole[: longest - 1] + "…"
    printable = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in short)
    return printable.replace("$", r"\$")
