"""AnnData, as the table of its observations by its variables."""

from dataclasses import replace
from typing import Any

from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_instance


def recognises(source: Any) -> bool:
    return is_instance(source, "anndata", "AnnData")


def record(source: Any, as_record: AsRecord) -> Record:
    if (matrix := source.X) is None:
        raise ValueError(f"the AnnData has no X; give one of its layers: {list(source.layers)}")
    if len(kinds := set(source.var.get("feature_types", ()))) > 1:
        raise ValueError(
            f"the AnnData mixes the features {sorted(kinds)}; select one kind by "
            "var['feature_types'], or give its X for all"
        )
    return replace(as_record(matrix), labels=(source.obs_names, source.var_names))
