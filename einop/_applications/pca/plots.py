"""What the figures of a fitted PCA show."""

import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np

from einop._applications.pca.variables import WHOLE, parts
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor


def patterns(model: Any) -> tuple[list[Tensor], list[str]]:
    """Each component, labelled, with a title; for a Dataset, each variable of each."""
    variables: dict[Hashable, Any] = parts(model.components_)
    if isinstance(model._table_labels, list):
        variables = {WHOLE: _named_loadings(model.components_, model._table_labels)}
    elif single := [name for name, own in variables.items() if own.ndim == 1]:
        # Variables of one number each are drawn together, as a table's columns are.
        loadings = np.stack([variables.pop(name) for name in single], axis=1)
        variables[WHOLE] = _named_loadings(loadings, single)
    tensors, titles = [], []
    for number, share in enumerate(np.asarray(model.explained_variance_ratio_)):
        for name, components in variables.items():
            title = f"component {number}: {share:.1%} of the {model._quantity}"
            tensors.append(components[number])
            titles.append(title if name is WHOLE else f"{name}, {title}")
    return tensors, titles


def _named_loadings(loadings: Array, labels: list[Any]) -> list[Tensor]:
    are_numbers = all(isinstance(label, numbers.Real) for label in labels)
    columns = Modes.parse({"feature": labels if are_numbers else list(map(str, labels))}, "labels")
    return [columns.label(own) for own in loadings]
