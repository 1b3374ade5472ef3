"""A dict or a Dataset of arrays as one variable for each, and a tree of keys in the manifest."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

from einop._labels import fields
from einop._labels.modes import unused_name
from einop._storage.tagged import from_json, to_json
from einop._support.arrays import is_dataset


def suffix(key: Hashable) -> str:
    """What tells one field's variable from the others, in letters that NetCDF allows."""
    return "_" + re.sub(r"\W", "_", str(key))[:100]


def spread(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Every single array under a name of its own; and the tree of each that was several."""
    arrays: dict[str, Any] = {}

    def placed(name: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            arrays[name] = value
            return name
        members = [
            [to_json(key), placed(unused_name((name + suffix(key))[:200], {*given, *arrays}), own)]
            for key, own in value.items()
        ]
        return {"members": members, "is_dataset": is_dataset(value)}

    trees = {name: placed(name, value) for name, value in given.items()}
    return arrays, {name: tree for name, tree in trees.items() if isinstance(tree, dict)}


def gathered(arrays: Mapping[str, Any], trees: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `spread`."""
    rest = dict(arrays)

    def taken(tree: Any) -> Any:
        if isinstance(tree, str):
            return rest.pop(tree)
        members = {from_json(key): taken(own) for key, own in tree["members"]}
        return fields.gathered(members, tree["is_dataset"])

    several = {name: taken(tree) for name, tree in trees.items()}
    return rest | several
