"""The rounds that take a model of data with gaps from nothing to its best fit.

As in DINEOF (Beckers and Rixen, 2003), the components are added one at a time, and each fit starts
from the last. Under scattered gaps that settles in a few rounds. Under blocks of gaps it can crawl
into a fit that is far from the best. So a slow fit there, or any that swells inside the gaps,
starts anew along the path of Soft-Impute (Mazumder, Hastie and Tibshirani, 2010): with spare
components, and with a threshold that is taken from every singular value and falls as fast as the
model can follow.
"""

import math
import warnings
from contextlib import closing
from typing import Any

import numpy as np

from einop._applications.pca.determinacy import blockiness
from einop._applications.pca.imputation import Model
from einop._run.shortcomings import ConvergenceWarning
from einop._support.arrays import Array, frobenius
from einop._support.progress import ProgressBar

# A model has settled once it is within this share of the error that noise leaves in it.
_SETTLED, _SETTLED_ENOUGH_TO_GROW = 0.03, 1.0
_MOST_ROUNDS, _FEW_ROUNDS = 300, 10
_QUICK = 0.6  # the ratio of two moves, up to which the gaps hardly hold the rounds back
_SCATTERED = 0.3  # in `blockiness`
_SWOLLEN = 1.1  # the data's spread once it is filled, over that of its entries
_SPARE_COMPONENTS = 2, 4, 3, 5  # at each new start
_SAME_FIT = 0.01  # of the norm of the residuals
_LEAST_THRESHOLD = 1e-3  # of the least wanted value


def settle(model: Model, options: Any) -> None:
    """Grow `model` to the `n_components` of `options`, which may be a share of the variance."""
    data, share = model.data, options.n_components if options.n_components < 1 else None
    room = int(min(data.samples.sum(), data.kept.sum()))
    most = room if share else options.n_components
    with closing(ProgressBar(options._progress, "impute")) as bar:
        rounds = _Rounds(model, bar, share, most)

        def grow() -> None:
            while not model.k or (model.k < most and not (share and model.share(model.k) >= share)):
                model.resize(model.k + 1)
                rounds.settle(_SETTLED_ENOUGH_TO_GROW, _FEW_ROUNDS)

        factor, seen = model.factor, frobenius(model.factor * model.spread)
        grow()
        has_settled = rounds.settle(_SETTLED, _FEW_ROUNDS)
        is_trapped = not (has_settled and rounds.rate <= _QUICK) and blockiness(data) > _SCATTERED
        if not is_trapped:
            has_settled = has_settled or rounds.settle(_SETTLED, _MOST_ROUNDS)
            is_trapped = frobenius(factor * model.spread) > _SWOLLEN * seen
        if is_trapped:
            has_settled = rounds.start_anew(factor, room)
        while share and model.k > 1 and model.share(model.k - 1) >= share:
            model.resize(model.k - 1)
            has_settled = rounds.settle(_SETTLED, _MOST_ROUNDS)
        while share and model.k < most and model.share(model.k) < share:
            grow()
            has_settled = rounds.settle(_SETTLED, _MOST_ROUNDS)
        bar.draw(1, f"{model.k} components")
    if not has_settled:
        warnings.warn(
            ConvergenceWarning(
                f"the values in the gaps have not settled after {_MOST_ROUNDS} rounds, so the "
                f"entries that are there hardly determine {model.k} components; ask for fewer, or "
                "leave out the samples and the features that are mostly missing"
            ),
            stacklevel=5,
        )


class _Rounds:
    """`rate` is the ratio of the last two moves."""

    def __init__(self, model: Model, bar: ProgressBar, share: float | None, most: int) -> None:
        self.model, self.bar, self.share, self.most = model, bar, share, most
        self.count, self.rate = 0, 0.0

    def _next(self, threshold: float, momentum: float) -> float:
        model, self.count = self.model, self.count + 1
        moved = model.round(threshold, momentum)
        done = model.share(model.k) / self.share if self.share else model.k / self.most
        self.bar.draw(0.95 * min(done, 1), f"{model.k} components, round {self.count}")
        return moved

    def settle(self, tolerance: float, limit: int) -> bool:
        """Long runs gain momentum, until the fit gets worse."""
        model, last, streak = self.model, math.inf, 0
        for number in range(limit):
            noise, moved = model.noise, self._next(0, streak / (streak + 3) * (limit > _FEW_ROUNDS))
            streak = 0 if model.noise > 1.001 * noise else streak + 1
            self.rate, last = min(moved / last, 0.98) if last else 0, moved
            to_come = moved * max(1, self.rate / (1 - self.rate) / 3)
            if number and to_come <= max(tolerance * model.error, model.rounding):
                return True
        return False

    def start_anew(self, factor: Array, room: int) -> bool:
        """Until the best fit is reached twice, since poor ones differ. True if it has settled."""
        model = self.model

        def misfit() -> float:
            return max(frobenius(factor * model.norms), 1000 * model.rounding)

        least, best = misfit(), (model.scores, model.loadings)
        for spares in _SPARE_COMPONENTS:
            self._anneal(min(model.k + spares, room))
            has_settled = self.settle(_SETTLED, _MOST_ROUNDS)
            found = misfit()
            if math.isclose(found, least, rel_tol=_SAME_FIT):
                return has_settled
            if found < least:
                least, best = found, (model.scores, model.loadings)
        if best[0] is model.scores:
            return has_settled
        model.resume(*best)
        return self.settle(_SETTLED, _MOST_ROUNDS)

    def _anneal(self, size: int) -> None:
        """Fit the model anew by way of `size` components."""
        model, k = self.model, self.model.k
        threshold = model.restart() / 2
        model.resize(size)
        for number in range(_MOST_ROUNDS):
            moved = self._next(threshold, min(number / (number + 3), 0.9))
            threshold *= np.clip(1 - 0.3 * threshold / (moved or math.inf), 0.3, 0.95)
            least = model.values[k - 1]
            # Past the damping that the noise asks for anyway, the threshold changes nothing.
            damping = model.ridge(np.array([least]), model.weight)[0]
            if threshold <= max(_LEAST_THRESHOLD * least, damping * least / 5, model.rounding):
                break
        self.settle(_SETTLED_ENOUGH_TO_GROW, _FEW_ROUNDS)
        model.resize(k)
