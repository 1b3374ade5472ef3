"""Which samples and features a PCA leaves out, and what it says of the gaps that remain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from einop._applications.common import features as _features
from einop._applications.common.land import fill_advice, missing_in_column
from einop._applications.pca.samples import Field
from einop._applications.pca.variables import Variables
from einop._backends.base import Backend
from einop._backends.column_sums import ColumnSums
from einop._backends.slabs import Matrix
from einop._backends.submatrix import submatrix
from einop._labels.modes import Modes
from einop._support.arrays import Array
from einop._support.wording import setting

MISSING = "raise", "impute", "drop"

_MOST_NAMED_SAMPLES = 10


@dataclass(frozen=True)
class Present:
    """Each variable's matrix on the samples that the fit uses, and its moments there."""

    matrices: list[Backend]
    moments: list[_features.Moments]
    weights: Array
    """Of all the samples, with zero for those left out."""
    undetermined: Array
    """Whether each feature is left out for having too few entries to impute from."""

    @classmethod
    def of(cls, fields: Sequence[Field], weights: Array) -> "Present":
        """From one read."""
        used = weights > 0
        matrices = [
            submatrix(own.backend, used, np.ones(own.features.size, bool)) for own in fields
        ]
        none = np.zeros(sum(own.features.size for own in fields), bool)
        return cls(matrices, list(map(_features.moments, matrices)), weights, none)

    def gathered(self, moment: str) -> Array:
        return np.concatenate([getattr(own, moment) for own in self.moments])

    @property
    def samples(self) -> Array:
        """Whether each is used."""
        return self.weights > 0

    @property
    def kept(self) -> Array:
        """Whether each feature is used."""
        return np.asarray(self.gathered("missing") < self.moments[0].count) & ~self.undetermined

    @property
    def gaps(self) -> Array:
        """How many each feature has, but for those left out."""
        return np.where(self.kept, self.gathered("missing"), 0)

    @property
    def has_gaps(self) -> bool:
        return bool(self.gaps.any())

    @property
    def is_weighted(self) -> bool:
        return bool((self.weights[self.samples] != 1).any())

    @property
    def count(self) -> float:
        """The number of samples, each as often as its weight says."""
        return float(self.weights.sum())

    def only(self, fields: Sequence[Field], wanted: Array) -> "Present":
        """On those of its samples that are `wanted`."""
        if wanted.all():
            return self
        weights = self.weights.copy()
        weights[self.samples] *= wanted
        return Present.of(fields, weights)


def present_part(
    fields: Sequence[Field], features: Variables, weights: Array, missing: str
) -> tuple[Present, list[str]]:
    """The data without the samples that cannot be used, and the warnings that name those."""
    samples, given, notes = fields[0].samples, Present.of(fields, weights), []
    if not (has_values := present_samples(given.moments)).any():
        raise ValueError("the data is NaN everywhere")
    data = given.only(fields, has_values)
    if data is not given:
        notes.append(left_out(samples, given.samples & ~data.samples, "missing altogether"))
    impute, drop = setting("missing", "impute"), setting("missing", "drop")
    if missing == "raise":
        remedy = (
            "Only cells missing in every sample, and samples missing altogether, are left out: "
            f"give {impute} to fit the entries that are there, or {drop} to leave out the samples "
            f"with gaps, or {fill_advice()}"
        )
        refuse_gaps(data.gaps, data.matrices, data.samples, samples, features, remedy)
    if missing == "drop" and data.has_gaps:
        is_whole = gap_counts(data.matrices, data.kept) == 0
        if is_whole.sum() < 2:
            raise ValueError(
                f"{drop} leaves {is_whole.sum()} of {len(is_whole):,} samples, since the others "
                f"have gaps; give {impute} to fit the entries that are there"
            )
        given, data = data, data.only(fields, is_whole)
        notes.append(left_out(samples, given.samples & ~data.samples, "incomplete"))
    return data, notes


def gap_counts(matrices: Sequence[Backend], used: Array) -> Array:
    """For each sample, how many of the `used` features it lacks; or the sum of their weights."""
    shares = np.split(used.astype(float), np.cumsum([own.shape[1] for own in matrices])[:-1])
    samples = np.zeros(matrices[0].shape[0])
    counts = (
        _features.column_sums(matrix.T, ColumnSums(_gaps, own[:, None], samples))[:, 0]
        for matrix, own in zip(matrices, shares, strict=True)
    )
    return sum(counts, samples)


def gaps_by_feature(matrices: Sequence[Backend], used: Array) -> Array:
    """For each feature, how many of the `used` samples lack it."""
    return np.concatenate([gap_counts([matrix.T], used) for matrix in matrices])


def _gaps(piece: Matrix, used: Array, _: Array) -> Array:
    return np.asarray((piece != piece).T @ used)


def present_samples(moments: Sequence[_features.Moments]) -> Array:
    """For each sample, whether it has a value in any feature of any variable."""
    present = np.ones((len(moments), moments[0].count), bool)
    for flags, own in zip(present, moments, strict=True):
        flags[own.empty_samples] = False
    return np.asarray(present.any(axis=0))


def left_out(samples: Modes, lost: Array, state: str) -> str:
    """The warning that names the samples which are `lost`, being in some `state`."""
    where = np.flatnonzero(lost)
    names = "; ".join(samples.position(index) for index in where[:_MOST_NAMED_SAMPLES])
    rest = len(where) - _MOST_NAMED_SAMPLES
    return (
        f"{len(where):,} of {samples.size:,} samples {'is' if len(where) == 1 else 'are'} {state} "
        f"and left out, with NaN scores: {names}{f' and {rest:,} more' * (rest > 0)}"
    )


def refuse_gaps(
    gaps: Array,
    matrices: Sequence[Backend],
    present: Array,
    samples: Modes,
    features: Variables,
    remedy: str,
) -> None:
    """Say where the first of the `gaps` is, which are counted for each feature.

    `matrices` hold the `present` samples.
    """
    if not gaps.any():
        return
    first = int((gaps > 0).argmax())
    matrix, own = next(
        (matrix, own)
        for matrix, (_, _, own) in zip(matrices, features, strict=True)
        if first < own.stop
    )
    when = ""
    if samples.shape and (lacking := missing_in_column(matrix, first - own.start)) is not None:
        when = f", first at {samples.position(np.flatnonzero(present)[lacking.argmax()])}"
    raise ValueError(
        f"the data has scattered NaNs in {np.count_nonzero(gaps):,} of its features: the one at "
        f"{features.position(first)} is missing in {gaps[first]:,} of {matrix.shape[0]:,} samples"
        f"{when}. {remedy}"
    )
