"""A model of low rank, fitted to the entries that are there, whose values then fill the gaps.

A round fits every sample's scores, and then every feature's mean and loadings, by least squares.
That takes far fewer reads than filling the gaps and solving again.

A component that does not stand above the noise could grow without bound inside the gaps. So each
coefficient is damped as a Gaussian prior of its component's size would damp it, which leaves a
strong component alone.
"""

import math
from dataclasses import replace

import numpy as np

from einop._applications.pca import regression
from einop._applications.pca.baseline import Baseline, units_of
from einop._applications.pca.gaps import Present, gaps_by_feature
from einop._applications.pca.regression import Design, Guess
from einop._applications.pca.scaling import Scaling
from einop._backends.slabs import row_pieces
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms, small_svd

_EXACT = 1e-10  # of the model's norm, for data without noise


class Model:
    """The baseline plus `scores @ loadings.T`, in the data's own units.

    The scores are orthonormal under the samples' weights, and orthogonal to the baseline's terms.
    """

    def __init__(
        self, data: Present, baseline: Baseline, scaling: Scaling, is_centred: bool
    ) -> None:
        if len({matrix.dtype.kind for matrix in data.matrices}) > 1:
            raise TypeError(
                'missing="impute" needs all variables real or all complex; convert them'
            )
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
        self.step: tuple[Array, Array] | None = None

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
    def values(self) -> Array:
        """The singular values of the weighted components."""
        return small_svd(self.loadings * self.factor[:, None])[1]

    def share(self, k: int) -> float:
        """Of the variance, that the first k components explain."""
        values, rest = self.values, frobenius(self.factor * self.unexplained)
        return (frobenius(values[:k]) / (math.hypot(frobenius(values), rest) or 1)) ** 2

    @property
    def error(self) -> float:
        """What the noise leaves in the model."""
        return self.noise * math.sqrt(self.k * (self.weight + self.features))

    @property
    def noise(self) -> float:
        """The deviation of a residual, allowing for the degrees of freedom that the fit took."""
        entries, terms = (float(own[self.factor != 0].sum()) for own in (self.seen, self.terms))
        free = entries - terms - self.k * (self.weight + self.features - self.k)
        return frobenius(self.factor * self.norms) / math.sqrt(max(free, entries / 4) or 1)

    @property
    def edge(self) -> float:
        """Up to which noise alone gives singular values."""
        return self.noise * (math.sqrt(self.weight) + math.sqrt(self.features))

    def ridge(self, values: Array, length: float, threshold: float = 0) -> Array:
        """The noise's variance over the prior's, for coefficients along a side of this length.

        Or what takes about `threshold` from each value, if that is more.
        """
        sizes = np.maximum(values, self.edge)
        most = 1 / (math.sqrt(self.weight) + math.sqrt(self.features))
        ratios = np.divide(self.noise, sizes, out=np.full(len(sizes), most), where=sizes > 0)
        softening = threshold and threshold / np.maximum(values, threshold)
        return np.maximum(length * ratios**2, softening)

    def refitted(self, baseline: Baseline) -> Baseline:
        """With the mean, the trend and the spreads of the data once its gaps are filled."""
        if self.design.group_count:
            return replace(baseline.at(self.coefficients, self.data), spread=self.spread)
        return replace(baseline, average=self.loadings @ self.mean_score, spread=self.spread)

    def resize(self, k: int) -> None:
        """Keep the largest components; or add random ones, which the next rounds will turn."""
        self.step = None
        if k < self.k:
            turn = small_svd(self.loadings * self.factor[:, None])[2][:k].conj().T
            self.scores, self.loadings = self.scores @ turn.conj(), self.loadings @ turn
        elif more := k - self.k:
            fresh = random_block(self.rng, len(self.factor), more, self.loadings.dtype)
            self.loadings = np.hstack([self.loadings, fresh * reciprocal(self.factor)[:, None]])
            self.scores = np.pad(self.scores, [(0, 0), (0, more)])

    def restart(self) -> float:
        """Go back to the baseline alone. Returns the `edge` of what that leaves."""
        self.scores, self.loadings = self.scores[:, :0], self.loadings[:, :0]
        fit = regression.refitted(self.data.matrices, self.design, self.coefficients, self.units)
        self.norms = fit.norms
        self.factor = self.scaling.factors(self.spread)
        return self.edge

    def resume(self, scores: Array, loadings: Array) -> None:
        """Go back to these components, and fit the baseline to them."""
        self._fit_features(scores, loadings, 0)
        self.factor, self.step = self.scaling.factors(self.spread), None

    def round(self, threshold: float, momentum: float) -> float:
        """Fit both sides once, after a share of the last step. Returns how far the model moved."""
        start, scores, loadings = self.coefficients, self.scores, self.loadings
        ahead, self.step = self.step if momentum else None, None
        if ahead:
            start += np.multiply(ahead[0], momentum, out=ahead[0])
            self.loadings = loadings + momentum * ahead[1]
        self._fit_features(*self._fit_samples(threshold), threshold)
        # In place, since the levels of many groups are large.
        change = np.subtract(self.coefficients, start, out=start)
        change += ahead[0] if ahead else 0
        turn = (self.roots**2 * scores).T @ self.scores.conj()
        self.step = change, self.loadings - loadings @ turn
        left = np.linalg.qr(self.roots * np.hstack([self.scores, scores])).R
        of_components = np.hstack([self.loadings, -loadings]) @ left.T * self.factor[:, None]
        moved = math.hypot(frobenius(of_components), self._norm(change))
        self.factor = self.scaling.factors(self.spread)
        return moved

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

    def _fit_samples(self, threshold: float) -> tuple[Array, Array]:
        """New scores, on loadings that are orthonormal once weighted; and those loadings."""
        basis, triangle = np.linalg.qr(self.loadings * self.factor[:, None])
        _, values, turn = small_svd(self.roots * self.scores @ triangle.T)
        basis, ridge = basis @ turn.T, self.ridge(values, self.weight, threshold)
        baseline = Guess(self.design.groups, self.design.series, self.coefficients)
        scores = self.scores @ triangle.T @ turn.conj().T
        for band, found in regression.by_sample(self.data.matrices, basis, baseline, self.factor):
            left = found.right - (found.normal @ scores[band, :, None])[..., 0]
            scores[band] += replace(found, right=left).slope_step(scores[band], ridge)
        return scores, basis * reciprocal(self.factor)[:, None]

    def _fit_features(self, scores: Array, loadings: Array, threshold: float) -> None:
        """The part of the scores that lies along the baseline's terms goes to the baseline."""
        design, roots, line = self.design, self.roots, self.design.series
        slopes = (roots**2 * line).T @ scores * reciprocal(self.line_norms**2)[:, None]
        shared = np.vstack([design.means(scores), slopes])
        rest = scores - Guess(design.groups, line, shared.T).entries()
        left, values, turn = small_svd(roots * rest)
        start = loadings @ np.hstack([shared.T, turn.T * values])
        start[:, : len(shared)] += self.coefficients
        design = design._replace(series=np.hstack([line, left / roots]))
        ridge = np.pad(self.ridge(values, self.features, threshold), (line.shape[1], 0))
        fit = regression.refitted(self.data.matrices, design, start, self.units, ridge)
        self.coefficients, self.loadings = np.split(fit.coefficients, [len(shared)], axis=1)
        self.scores, self.norms = left / roots, fit.norms


def reciprocal(factor: Array) -> Array:
    """What undoes each factor. A factor of zero has erased its feature."""
    return np.divide(1, factor, out=np.zeros(len(factor)), where=factor != 0)
