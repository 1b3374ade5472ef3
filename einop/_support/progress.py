"""A one-line progress bar on standard error."""

import math
import sys
import time

_QUIET_SECONDS = 1.0
_REDRAW_SECONDS = 0.1
_CELLS = 20


class ProgressBar:
    """Fills as the worst residual falls, on a log scale. `show=None` waits for a long run."""

    def __init__(self, show: bool | None, title: str = "svd") -> None:
        self.show, self.title = show, title
        self.enabled = _someone_is_watching() if show is None else bool(show)
        self.next_draw = time.monotonic() + (_QUIET_SECONDS if show is None else 0)
        self.digits_at_start = 0.0
        self.drawn = 0

    def update(self, shortfall: float, text: str) -> None:
        if not self.enabled or not math.isfinite(shortfall):
            return
        digits = math.log10(max(shortfall, 1))
        self.digits_at_start = max(self.digits_at_start, digits)
        self.draw(1 - digits / (self.digits_at_start or 1), text)

    def draw(self, done: float, text: str) -> None:
        """Show a share from 0 to 1, unless the last drawing is too recent."""
        if not self.enabled or (
            time.monotonic() < self.next_draw and not (self.drawn and done == 1)
        ):
            return
        self.next_draw = time.monotonic() + _REDRAW_SECONDS
        line = f"{self.title} [{'#' * round(done * _CELLS):<{_CELLS}}] {done:4.0%}  {text}"
        print(f"\r{line:<{self.drawn}}", end="", file=sys.stderr, flush=True)
        self.drawn = len(line)

    def close(self) -> None:
        if self.drawn:
            print(file=sys.stderr, flush=True)


def _someone_is_watching() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
