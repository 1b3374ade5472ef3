"""A model of low rank, fitted to the entries that are there, whose values then fill the gaps.

As in DINEOF (Beckers and Rixen, 2003), the components are added one at a time, and each fit
starts from the last. A round fits every sample's scores, and then every feature's mean and
loadings, by least squares. That takes far fewer reads than filling the gaps and solving again.

A component that does not stand above the noise could grow without bound inside the gaps. So each
coefficient is damped as a Gaussian prior of its component's size would damp it, which leaves a
strong component alone.
"""

import math
import warnings
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from einop._applications import regression
from einop._applications.baseline import Baseline, units_of
from einop._applications.gaps import Present, gaps_by_feature
from einop._applications.regression import Design, Guess
from einop._applications.scaling import Scaling
from einop._backends.slabs import row_pieces
from einop._run.solving import ConvergenceWarning
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms, small_svd
from einop._support.progress import ProgressBar

# A model has settled once a round moves it by this share of the error that noise leaves in it.
_SETTLED, _SETTLED_ENOUGH_TO_GROW = 0.03, 1.0
_EXACT = 1e-10  # of the model's norm, for data without noise
_MOST_ROUNDS, _MOST_ROUNDS_TO_GROW = 300, 10


class Model:
    """The baseline plus `scores @ loadings.T`, in the data's own units.

    The scores are orthonormal under the samples' weights, and orthogonal to the baseline's terms.
    """

    def __init__(
        self, data: Present, baseline: Baseline, scaling: Scaling, is_centred: bool
    ) -> None:
        assert baseline.fit is not None
        self.data, self.scaling, self.weight = data, scaling, data.count
        self.design, (self.coefficients, self.norms, has_group, *_) = baseline.design, baseline.fit
        weights, self.units = self.design.weights, units_of(baseline.size + baseline.spread)
        self.seen = self.weight - gaps_by_feature(data.matrices, weights)
        self.terms = has_group.sum(axis=1) + self.design.series.shape[1]
        if not is_centred:  # the mean has served to find the first spreads
            self.design = Design.of(weights, has_level=False)
            self.coefficients, self.terms = self.coefficients[:, :0], 0 * self.terms
        self.roots = np.sqrt(weights)[:, None]
        self.line_norms = np.sqrt(weights @ self.design.series**2)
        self.scores = np.zeros((len(weights), 0), self.coefficients.dtype)
        self.loadings = np.zeros((len(self.coefficients), 0), self.coefficients.dtype)
        self.factor = scaling.factors(self.spread)
        self.features = max(1, int(np.count_nonzero(self.factor)))
        self.rng = np.random.default_rng(0)

    @property
    def k(self) -> int:
        return int(self.scores.shape[1])

    @property
    def unexplained(self) -> Array:
        """The norm of each feature's residuals, with as much for a gap as for an entry."""
        return self.norms * np.sqrt(self.weight / np.where(self.data.kept, self.seen, np.inf))

    @property
    def mean_score(self) -> Array:
        """Zero, unless there is no baseline."""
        return self.design.weights @ self.scores / self.weight

    @property
    def spread(self) -> Array:
        """The norm of each feature's deviations from its baseline or its mean, gaps included."""
        deviations = self.roots * (self.scores - self.mean_score)
        explained = row_norms(self.loadings @ np.linalg.qr(deviations).R.T) if self.k else 0
        return np.asarray(np.hypot(explained, self.unexplained))

    @property
    def share(self) -> float:
        """Of the variance, that the components explain."""
        explained = frobenius(self.loadings * self.factor[:, None])
        rest = frobenius(self.factor * self.unexplained)
        return 1 - (rest / (math.hypot(explained, rest) or 1)) ** 2

    def _noise(self) -> float:
        """The deviation of a residual, allowing for the degrees of freedom that the fit took."""
        entries, terms = (float(own[self.factor != 0].sum()) for own in (self.seen, self.terms))
        free = entries - terms - self.k * (self.weight + self.features - self.k)
        return frobenius(self.factor * self.norms) / math.sqrt(max(free, entries / 4) or 1)

    def _ridge(self, values: Array, length: float) -> Array:
        """The noise's variance over the prior's, for coefficients along a side of this length."""
        noise, edge = self._noise(), math.sqrt(self.weight) + math.sqrt(self.features)
        sizes = np.maximum(values, edge * noise)  # noise alone gives singular values up to that
        ratios = np.divide(noise, sizes, out=np.full(len(sizes), 1 / edge), where=sizes > 0)
        return length * ratios**2

    def refitted(self, baseline: Baseline) -> Baseline:
        """With the mean, the trend and the spreads of the data once its gaps are filled."""
        if self.design.group_count:
            return replace(baseline.at(self.coefficients, self.data), spread=self.spread)
        return replace(baseline, average=self.loadings @ self.mean_score, spread=self.spread)

    def grow(self) -> None:
        """Add a random direction, which the next rounds turn as a power iteration would."""
        fresh = random_block(self.rng, len(self.factor), 1, self.loadings.dtype)
        self.loadings = np.hstack([self.loadings, fresh * reciprocal(self.factor)[:, None]])
        self.scores = np.pad(self.scores, [(0, 0), (0, 1)])

    def round(self) -> tuple[float, float]:
        """Fit both sides once. Returns how far the model moved, and the error that noise leaves."""
        before = self.coefficients, self.scores, self.loadings
        self._fit_features(*self._fit_samples())
        left = np.linalg.qr(self.roots * np.hstack([self.scores, before[1]])).R
        of_components = np.hstack([self.loadings, -before[2]]) @ left.T * self.factor[:, None]
        # The levels of many groups are large, and the old ones are of no more use.
        change = np.subtract(self.coefficients, before[0], out=before[0])
        moved = math.hypot(frobenius(of_components), self._norm(change))
        self.factor = self.scaling.factors(self.spread)
        return moved, self._noise() * math.sqrt(self.k * (self.weight + self.features))

    @property
    def rounding(self) -> float:
        """A move that is too small to matter, even where there is no noise."""
        sizes = frobenius(self.loadings * self.factor[:, None])
        return _EXACT * sizes + 4 * epsilon(float) * self._norm(self.coefficients)

    def _norm(self, coefficients: Array) -> float:
        """That of the weighted baseline with these coefficients."""
        lengths = np.concatenate([np.sqrt(self.design.group_weights), self.line_norms])
        bands = row_pieces(coefficients.shape, 2**16) if len(lengths) else []
        return math.hypot(
            *(frobenius(coefficients[own] * lengths * self.factor[own, None]) for own in bands)
        )

    def _fit_samples(self) -> tuple[Array, Array]:
        """New scores, on loadings that are orthonormal once weighted; and those loadings."""
        basis, triangle = np.linalg.qr(self.loadings * self.factor[:, None])
        _, values, turn = small_svd(self.roots * self.scores @ triangle.T)
        basis, ridge = basis @ turn.T, self._ridge(values, self.weight)
        baseline = Guess(self.design.groups, self.design.series, self.coefficients)
        scores = self.scores @ triangle.T @ turn.conj().T
        for band, found in regression.by_sample(self.data.matrices, basis, baseline, self.factor):
            left = found.right - (found.normal @ scores[band, :, None])[..., 0]
            scores[band] += replace(found, right=left).slope_step(scores[band], ridge)
        return scores, basis * reciprocal(self.factor)[:, None]

    def _fit_features(self, scores: Array, loadings: Array) -> None:
        """The part of the scores that lies along the baseline's terms goes to the baseline."""
        design, roots, line = self.design, self.roots, self.design.series
        slopes = (roots**2 * line).T @ scores * reciprocal(self.line_norms**2)[:, None]
        shared = np.vstack([design.means(scores), slopes])
        rest = scores - Guess(design.groups, line, shared.T).entries()
        left, values, turn = small_svd(roots * rest)
        start = loadings @ np.hstack([shared.T, turn.T * values])
        start[:, : len(shared)] += self.coefficients
        design = design._replace(series=np.hstack([line, left / roots]))
        ridge = np.pad(self._ridge(values, self.features), (line.shape[1], 0))
        fit = regression.refitted(self.data.matrices, design, start, self.units, ridge)
        self.coefficients, self.loadings = np.split(fit.coefficients, [len(shared)], axis=1)
        self.scores, self.norms = left / roots, fit.norms


def fitted(
    data: Present, baseline: Baseline, scaling: Scaling, is_centred: bool, options: Any
) -> Model:
    """Grown to the `n_components` of `options`, which may be a share of the variance."""
    if len({matrix.dtype.kind for matrix in data.matrices}) > 1:
        raise TypeError('missing="impute" needs all variables real, or all complex; convert them')
    model = Model(data, baseline, scaling, is_centred)
    share = options.n_components if options.n_components < 1 else None
    most = min(data.samples.sum(), data.kept.sum()) if share else options.n_components
    with closing(ProgressBar(options._progress, "impute")) as bar:

        def settles(tolerance: float, rounds: int) -> bool:
            for number in range(1, rounds + 1):
                moved, error = model.round()
                done = model.share / share if share else model.k / most
                bar.draw(0.95 * min(done, 1), f"{model.k} components, round {number}")
                if number > 1 and moved <= max(tolerance * error, model.rounding):
                    return True
            return False

        def is_enough() -> bool:
            return model.k == most or (share is not None and model.share >= share)

        has_settled = False
        while not model.k or not is_enough():
            model.grow()
            settles(_SETTLED_ENOUGH_TO_GROW, _MOST_ROUNDS_TO_GROW)
            has_settled = is_enough() and settles(_SETTLED, _MOST_ROUNDS)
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
    return model


def reciprocal(factor: Array) -> Array:
    """What undoes each factor. A factor of zero has erased its feature."""
    return np.divide(1, factor, out=np.zeros(len(factor)), where=factor != 0)
