"""What a PCA takes from each feature before all else: its mean, and any trend or cycle."""

from dataclasses import dataclass, replace

import numpy as np

from einop._applications.gaps import Present
from einop._applications.regression import Design, Fit, refitted
from einop._applications.trends import Trend
from einop._support.arrays import Array


@dataclass(frozen=True)
class Baseline:
    """Each array has an entry for each feature."""

    design: Design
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
        weights = data.weights[data.samples]
        design = plain = Design.of(weights, np.ones((len(weights), 1)))
        average, spread = data.gathered("mean"), data.gathered("spread")
        if not (trend or data.has_gaps or data.is_weighted):
            return cls(design, None, None, average, spread, np.abs(average))

        start = np.nan_to_num(average, posinf=0, neginf=0)[:, None]
        if trend:
            design = Design.of(weights, *(own[data.samples] for own in trend.terms(trend.clock)))
            if data.has_gaps:  # so that a feature which lacks a whole month gets its mean there
                start = refitted(data.matrices, plain, start)[0].coefficients
        slopes = np.zeros((len(start), design.series.shape[1]))
        start = np.hstack([start.repeat(design.groups.shape[1], axis=1), slopes])
        fit, is_accurate = refitted(data.matrices, design, start)
        if not is_accurate:
            fit = refitted(data.matrices, design, fit.coefficients)[0]
        size = np.abs(fit.coefficients).max(axis=1)
        return cls(design, fit, trend, average, np.sqrt(fit.squares), size).at(fit.coefficients)

    def at(self, coefficients: Array) -> "Baseline":
        """With the mean and the trend of these levels and slopes, which are about the mean time."""
        levels, slopes = np.split(coefficients, [self.design.groups.shape[1]], axis=1)
        shares = np.average(self.design.groups, axis=0, weights=self.design.weights)
        with np.errstate(invalid="ignore"):  # infinite entries are refused later
            average = levels[:, 0] + (levels - levels[:, :1]) @ shares  # exact for a constant
            patterns = np.hstack([levels - average[:, None], slopes])
        trend = self.trend and replace(self.trend, patterns=patterns)
        return replace(self, average=average, trend=trend)
