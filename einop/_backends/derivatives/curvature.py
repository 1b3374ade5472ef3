"""Noticing a custom backward pass whose own derivative is incomplete.

Such a pass may use values that autodiff does not track, such as an intermediate result that the
forward pass saved. Its gradient is right, and the Hessian silently lacks a term. So what it
returns at nearby points is compared with the slope that autodiff gives it. A missing term leaves
the same gap at any small step, whereas rounding, a kink or saturation leave one that varies.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from einop._backends.derivatives.linearization import BackwardPass, Linearization
from einop._support.arrays import Array, epsilon, frobenius, random_block
from einop._support.warning_filters import muted

_STEPS = 1.0, -0.6, 1.7, -1.3  # unequal, so that a jump at the point leaves unequal gaps
_LEAST_SHARE = 1e-2  # of the slope; an inexact inner solve stays below it
_OVER_DOUBT = 5


def require_whole_curvature(gradient: Linearization, dtype: np.dtype) -> None:
    """Two more evaluations if the function has a custom backward pass, and more if in doubt."""
    if not gradient.has_custom_rules:
        return
    point, name = gradient.point, None
    noise = random_block(np.random.default_rng(0), 1, len(point), float)[0]
    eps = epsilon(dtype)
    # The scale on which the function bends is unknown: it may be that of each entry, or one.
    for sizes in eps ** (1 / 4) * abs(point), np.full(len(point), eps ** (1 / 2)):
        # A nearby point may be outside the function's domain, which proves nothing.
        with suppress(Exception), muted(), np.errstate(all="ignore"):
            name = next(_incomplete(gradient, sizes * noise, eps), None)
            name = name if name and _is_true_gradient(gradient, sizes, eps) else None
        if name:
            raise ValueError(
                f"{name} in f uses values whose derivative is not tracked, so the second "
                "derivative would lack a term. Compute it from the operation's inputs or outputs, "
                "and not from an intermediate value that was saved, detached or stopped"
            )


def _incomplete(gradient: Linearization, shift: Array, eps: float) -> Iterator[str]:
    """The names of the passes whose results move otherwise than autodiff says."""
    here = gradient.backward_passes(shift, gradient)
    suspects = {position: list[BackwardPass]() for position in range(len(here))}
    for step in _STEPS:
        if not suspects:
            return
        there = gradient.moved(step * shift).backward_passes(shift, gradient)
        if [each.name for each in there] != [each.name for each in here]:  # f has branched
            return
        suspects = {
            position: moved
            for position, earlier in suspects.items()
            if _has_steady_gap(here[position], moved := [*earlier, there[position]], eps)
        }
    yield from (here[position].name for position in suspects)


def _has_steady_gap(here: BackwardPass, moved: list[BackwardPass], eps: float) -> bool:
    steps = np.array(_STEPS[: len(moved)])[:, None]
    changes = np.array([each.result for each in moved]) - here.result
    slopes = np.array([each.slope for each in moved])
    is_seen = changes.all(axis=0)  # elsewhere rounding may have swallowed a step
    gaps = (changes / steps - (slopes + here.slope) / 2)[:, is_seen]  # by the trapezoid rule
    if not gaps.size:
        return False
    bends = ((slopes - here.slope) / steps)[:, is_seen]
    doubt = frobenius(gaps - gaps[0]) + frobenius(bends - bends[0])
    doubt += eps * frobenius(here.result[is_seen])
    least = _LEAST_SHARE * frobenius(here.slope[is_seen])
    return frobenius(gaps[0]) > max(_OVER_DOUBT * doubt, least)


def _is_true_gradient(gradient: Linearization, sizes: Array, eps: float) -> bool:
    """False if f has another on purpose, as with a detached target or a straight-through rule.

    Its Hessian is then what autodiff makes of it, and no difference can judge that.
    """
    shift = sizes * np.sign(gradient.evaluation.value)
    ahead, behind = gradient.moved(shift), gradient.moved(-shift)
    slopes = np.array([each.evaluation.value @ shift for each in (ahead, gradient, behind)])
    rise = slopes @ [1, 4, 1] / 3  # by Simpson's rule
    values = np.array([ahead.scalar(), behind.scalar()])
    allowed = _LEAST_SHARE * abs(slopes).max() + 10 * eps * abs(values).max()
    return bool(abs(values[0] - values[1] - rise) <= allowed)
