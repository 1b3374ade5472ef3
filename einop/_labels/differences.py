"""How two sets of labels differ, in the user's terms."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

_MOST_SHOWN = 4
# Labels this close were once the same number: single precision, or six printed digits.
_ROUNDING = 1e-5


def difference(wanted: Any, given: Any) -> str:
    """Why two pandas indexes are not the same labels in another order, and what to do."""
    absent, extra = _without(wanted, given), _without(given, wanted)
    if not (len(absent) or len(extra)):
        repeated = given if wanted.is_unique else wanted
        if repeated.is_unique:
            return "they are paired differently with the other coordinates; assign the same to both"
        twice = listed(repeated[repeated.duplicated()].unique())
        return f"{twice} cannot be matched, since each occurs more than once; use the same order"
    if _differ_by_rounding(absent, extra):
        one, other = (repr(float(np.min(side))) for side in (absent, extra))
        return (
            f"they differ only in precision, as {one} ({wanted.dtype}) and {other} "
            f"({given.dtype}) do; round both, or assign the labels of one to the other"
        )
    clauses = [
        f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} {state}"
        for labels, state in ((absent, "absent"), (extra, "extra"))
        if len(labels)
    ]
    if len(absent) and len(extra) and type(absent[0]) is not type(extra[0]):
        clauses[-1] += f" ({type(extra[0]).__name__} in place of {type(absent[0]).__name__})"
    return f"{' and '.join(clauses)}; select or assign the same labels on both"


def require_fields(wanted: Collection[Hashable], given: Collection[Hashable], what: str) -> None:
    """Raise unless `what` has just the `wanted` keys, in any order."""
    absent, unknown = (
        [key for key in one if key not in other]
        for one, other in ((wanted, given), (given, wanted))
    )
    faults = [
        f"{fault} field{'s' * (len(keys) > 1)} {listed(keys)}"
        for fault, keys in (("lacks the", absent), ("has the unknown", unknown))
        if keys
    ]
    if faults:
        raise ValueError(
            f"{what} {' and '.join(faults)}; fields match by key, and these are "
            f"{listed(list(wanted))}"
        )


def listed(labels: Any) -> str:
    """The first few labels, and a count of the rest."""
    shown = ", ".join(
        repr(str(label)) if isinstance(label, str) else str(label) for label in labels[:_MOST_SHOWN]
    )
    rest = len(labels) - _MOST_SHOWN
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def _without(labels: Any, others: Any) -> Any:
    try:
        return labels[others.unique().get_indexer(labels) < 0].unique()
    except (TypeError, ValueError):  # dates of two calendars do not even compare
        return labels


def _differ_by_rounding(absent: Any, extra: Any) -> bool:
    kinds = {absent.dtype.kind, extra.dtype.kind}
    if len(absent) != len(extra) or "f" not in kinds or not kinds <= set("iuf"):
        return False
    one, other = (np.sort(side.to_numpy(float)) for side in (absent, extra))
    return bool(np.abs(one - other).max() <= _ROUNDING * np.abs(one).max())
