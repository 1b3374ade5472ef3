"""What the entries between the gaps determine, so that imputing makes up nothing else."""

from dataclasses import replace

import numpy as np

from einop._applications.pca.baseline import Baseline
from einop._applications.pca.gaps import Present, gap_counts, gaps_by_feature
from einop._applications.pca.variables import Variables
from einop._labels.modes import Modes
from einop._support.arrays import Array

# With less, the slope's error over half the record is more than the noise of one entry.
_LEAST_REACH = 1 / 4
_POWER_STEPS = 4


def determined(
    data: Present, baseline: Baseline, k: int, samples: Modes, features: Variables
) -> Present:
    """`data` without the features whose entries cannot fit their baseline and k loadings."""
    assert baseline.fit is not None
    design, fit = baseline.design, baseline.fit
    free = len(design.weights) - data.gaps - fit.has_group.sum(axis=1) - design.series.shape[1]
    enough = _LEAST_REACH * np.minimum(design.weights.mean(), design.weights @ design.series**2)
    is_open = (data.gaps > 0) & ((free < k) | (fit.reach < enough).any(axis=1))
    data = replace(data, undetermined=data.undetermined | is_open)
    if data.kept.sum() < k:
        raise ValueError(
            f"only {data.kept.sum():,} features have enough entries to fit {k} component(s); "
            "ask for fewer, or give more samples"
        )
    terms = k + design.group_count + design.series.shape[1]
    if data.has_gaps and (island := _island(data, k, terms)):
        sample, feature, links = island
        raise ValueError(
            f"the samples fall into groups with {links or 'no'} feature(s) or sample(s) in common, "
            f"too few to connect {k} component(s), so nothing determines the values between them, "
            f"as at {samples.position(np.flatnonzero(data.samples)[sample])} and "
            f"{features.position(feature)}; fit each group alone"
        )
    return data


def blockiness(data: Present) -> float:
    """About the second singular value of the mask of the entries, scaled so that the first is 1.

    It is small if the gaps are scattered, and 1 if they part the data in two.
    """
    kept, matrices = data.kept, data.matrices
    of_samples = (kept.sum() - gap_counts(matrices, kept)).clip(min=1)
    of_features = np.where(kept, len(of_samples) - data.gaps, 0)
    x, value = np.random.default_rng(0).standard_normal(len(kept)) * kept, 0.0
    for _ in range(_POWER_STEPS):
        x = (x - np.average(x, weights=of_features)) * kept
        x /= np.sqrt(of_features @ x**2) or 1
        y = (x.sum() - gap_counts(matrices, x)) / of_samples
        value = float(np.sqrt(of_samples @ y**2))
        x = (y.sum() - gaps_by_feature(matrices, y)) / of_features.clip(min=1)
    return value


def _island(data: Present, k: int, terms: int) -> tuple[int, int, int] | None:
    """A sample and a feature that too few others connect, and how many do; if one is found.

    It takes k features, or as many samples as a feature has `terms`. An island grows from an
    ordinary sample, by each sample or feature that has enough entries in it.
    """

    def of_samples(features: Array) -> Array:
        return np.asarray(features.sum() - gap_counts(data.matrices, features))

    def of_features(samples: Array) -> Array:
        return np.where(data.kept, samples.sum() - gaps_by_feature(data.matrices, samples), 0)

    entries = of_samples(data.kept)
    scored = entries >= k
    if not scored.any() or 2 * entries[scored].min() - data.kept.sum() >= k:
        return None  # any two samples share k features
    seed = np.argsort(entries)[len(entries) - 1 - scored.sum() // 2]
    samples = np.arange(len(entries)) == seed
    features = of_features(samples) > 0
    needed = np.minimum(terms, len(entries) - data.gaps).clip(min=1)
    while True:
        size = samples.sum() + features.sum()
        samples |= (by_sample := of_samples(features)) >= k
        features |= (by_feature := of_features(samples)) >= needed
        other_samples, other_features = scored & ~samples, data.kept & ~features
        if not (other_samples.any() and other_features.any()):
            return None
        if samples.sum() + features.sum() == size:
            shared = np.count_nonzero(of_features(other_samples)[features])
            bridges = np.count_nonzero(of_samples(other_features)[samples])
            if shared / k + bridges / terms < 1:
                return int(seed), int(other_features.argmax()), int(shared + bridges)
            samples |= by_sample > 0
            features |= by_feature > 0
