"""What a PCA takes from each feature before all else: its mean, and any trend or cycle."""

from dataclasses import dataclass, replace

import numpy as np

from einop._applications.pca.gaps import Present
from einop._applications.pca.regression import Design, Fit, refitted
from einop._applications.pca.trends import Trend
from einop._support import memory
from einop._support.arrays import Array


@dataclass(frozen=True)
class Baseline:
    """Each array has an entry for each feature."""

    design: Design
    """Its time is counted from the mean of each group, so that all its terms are orthogonal."""
    fit: Fit | None
    """None where the plain moments were enough: without weights, gaps or a trend."""
    trend: Trend | None
    average: Array
    spread: Array
    """The norm of the deviations from the baseline."""
    size: Array
    """That of the entries, by which their rounding errors scale."""

    @classmethod
    def of(cls, data: Present, trend: Trend | None) -> "Baseline":
        design = Design.of(data.weights[data.samples])
        average, spread = data.gathered("mean"), data.gathered("spread")
        if not (trend or data.has_gaps or data.is_weighted):
            return cls(design, None, None, average, spread, np.abs(average))

        start = _finite(average)[:, None]
        if data.has_gaps:
            start = _finite(refitted(data.matrices, design, start, np.ones(len(start)))[0])
        units = units_of(np.abs(start[:, 0]) + _finite(spread))
        if trend:
            groups, line = (own[data.samples] for own in trend.terms(trend.clock))
            design = Design(design.weights, line, groups, len(trend.groups) or 1)
            design = design._replace(series=line - design.means(line)[groups])
        levels, slopes = design.group_count, design.series.shape[1]
        task = f"taking {levels:,} means out of each feature"
        memory.require(4 * (levels + slopes) * start.nbytes, task, "take fewer features")
        start = np.pad(np.broadcast_to(start, (len(start), levels)), [(0, 0), (0, slopes)])
        fit = refitted(data.matrices, design, start, units)
        if not fit.is_accurate:
            fit = refitted(data.matrices, design, _finite(fit.coefficients), units)
        size = np.abs(fit.coefficients).max(axis=1)
        return cls(design, fit, trend, average, fit.norms, size).at(
            fit.coefficients, data, not data.has_gaps
        )

    def at(self, coefficients: Array, data: Present, is_final: bool = True) -> "Baseline":
        """With the mean of these levels and slopes and, unless gaps will change them, the trend."""
        assert self.fit is not None
        design, trend = self.design, self.trend
        levels, slopes = np.split(coefficients, [design.group_count], axis=1)
        with np.errstate(invalid="ignore"):  # infinite entries are refused later
            differences = (levels - levels[:, :1]) @ design.group_weights
            average = levels[:, 0] + differences / data.count  # exact for a constant
            if trend is None or not is_final:
                return replace(self, average=average)
            patterns = coefficients.copy("F")
            own = patterns[:, : design.group_count]
            own -= average[:, None]
            own -= slopes @ design.means(trend.terms(trend.clock)[1][data.samples]).T
        own[~self.fit.has_group & data.kept[:, None]] = np.nan
        return replace(self, average=average, trend=replace(trend, patterns=patterns))


def units_of(sizes: Array) -> Array:
    """Positive numbers of these sizes, whose reciprocals are finite."""
    is_usable = np.isfinite(sizes) & (sizes >= np.finfo(float).tiny)
    return np.where(is_usable, sizes, sizes[is_usable].max(initial=0) or 1)


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)
