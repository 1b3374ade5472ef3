"""The way to the trace of f(A) for a large A, whose spectrum is found out along the way.

Quadrature on A comes first. It falls short where f matters most at eigenvalues that are tiny beside
the norm. Those are the large ones of the inverse, and they are no longer tiny in better units.
"""

import math
from collections.abc import Iterator

import numpy as np

from einop._run.counting import HermitianOperator
from einop._run.routes import Overtaken
from einop._run.units import filled, line_norms
from einop._solvers.functions.estimate import Total
from einop._solvers.functions.function import NotFiniteThere, SpectralFunction
from einop._solvers.functions.hutchinson import Hutchinson
from einop._solvers.functions.penalties import Pinned, pinned
from einop._solvers.functions.probes import FEWEST_PROBES
from einop._solvers.functions.trace.direct import Direct
from einop._solvers.functions.trace.quadrature import Quadrature
from einop._support.arrays import Array, epsilon

_EQUILIBRATING_SAMPLES = (4,) * 9 + (32, 32)  # each round halves the decades between the rows


Finding = tuple[Total, str | None]
"""A trace, and the cause of its error if that is not a lack of products."""


def estimate(direct: Direct, rng: np.random.Generator) -> Finding:
    try:
        return _estimated(direct, rng)
    except Overtaken as overtaken:
        return overtaken.answer, None


def _estimated(direct: Direct, rng: np.random.Generator) -> Finding:
    tried: list[Quadrature] = []
    for way in _ways(direct, rng):
        if not isinstance(way, Quadrature):
            return way
        tried.append(way)
        if way.is_enough:
            break
    rules = min(reversed(tried), key=lambda way: way.bias)
    if rules.has_zero and not rules.is_graded:
        raise direct.function.refusal(is_indefinite=False)
    dense = direct.by_eigenvalues if direct.is_cheap_to_form else None
    total = Hutchinson(
        rules.operator,
        rules.forms,
        direct.goal,
        rng,
        rules.steps,
        dense,
        direct.by_any_means,
        rules.relax,
        rules.surcharge,
    ).estimate()
    return total, None if total.meets(direct.goal) else rules.shortcoming()


def _ways(direct: Direct, rng: np.random.Generator) -> Iterator[Quadrature | Finding]:
    """Each is dearer than the last. A quadrature may come again, with tighter bounds."""
    operator = direct.operator

    def look_around(steps: int) -> None:
        """A probe takes about a third of the scout's steps."""
        if direct.function.logarithm() and (
            exact := direct.by_recovered_entries(FEWEST_PROBES * steps / 3)
        ):
            raise Overtaken(exact)

    plain = Quadrature(operator, direct.function, direct.goal, rng, look_around=look_around)
    if (direct.has_entries or direct.is_formable) and plain.presumes_no_negatives:
        direct.check_signs()
    yield plain
    if plain.has_zero and epsilon(direct.dtype) == epsilon(float) and not plain.is_graded:
        return
    direct.reveal_entries()
    if direct.is_formable and not direct.has_entries and plain.lacks_only_ends:
        plain.look_further(operator.shape[0])
        yield plain
    if direct.has_entries and (exact := direct.by_factor()):
        yield exact, None
    if direct.has_entries and not direct.is_cheap_to_form and direct.factored:
        yield _on_inverse(direct, rng)
    if not direct.is_cheap_to_form and plain.is_graded and (parts := pinned(operator, rng)):
        total, cause = _in_parts(direct, parts, rng)
        if total.meets(direct.goal) or operator.monitor.stopped or not direct.is_formable:
            yield total, cause
    if direct.is_formable:
        yield direct.by_factor() or direct.by_eigenvalues(), None
    is_scalable = direct.function.logarithm() or direct.function.is_reciprocal()
    if is_scalable and plain.is_graded:
        yield from _in_better_units(direct, rng)
    elif not plain.swamped > plain.least_error:
        plain.look_further()
        yield plain


def _on_inverse(direct: Direct, rng: np.random.Generator) -> Quadrature:
    assert direct.factored
    inverse = HermitianOperator(direct.factored.inverse, direct.operator.monitor.aside("inverse"))
    least = 1 / float(abs(direct.matrix).sum(axis=0).max())
    function = SpectralFunction(lambda values: direct.function(1 / np.maximum(values, least)))
    try:
        return Quadrature(inverse, function, direct.goal, rng, least=least)
    except NotFiniteThere as error:
        direct.function.checked(np.array([1 / max(error.value, least)]))  # in terms of A
        raise


def _in_parts(direct: Direct, parts: Pinned, rng: np.random.Generator) -> Finding:
    """The pinned values' sum is spread over the others, so that `tol` is a share of the whole."""
    function = direct.function
    offset = function.total(parts.values) / parts.rest.shape[0]
    raised = SpectralFunction(lambda values: function(values) + offset)
    (value, error), cause = estimate(Direct(parts.rest, raised, direct.goal), rng)
    return Total(value, error + function.change(parts.values, parts.errors).sum()), cause


def _in_better_units(direct: Direct, rng: np.random.Generator) -> Iterator[Quadrature]:
    """For `A = D S D`, by `log det A = log det S + 2 log det D` or by `A⁻¹ = D⁻¹ S⁻¹ D⁻¹`."""
    scales, logarithm = _equilibrating(direct.operator), direct.function.logarithm()
    offset = 2 * logarithm[0] * np.log(scales).mean() if logarithm else 0
    function = SpectralFunction(lambda values: direct.function(values) + offset)
    try:
        rules = Quadrature(
            direct.operator, function, direct.goal, rng, -math.inf, scales, not logarithm
        )
        yield rules
        rules.look_further()
    except NotFiniteThere as error:  # S has other eigenvalues than A, but with the same signs
        raise direct.function.refusal(is_indefinite=error.value < 0) from None
    if rules.has_zero:
        raise direct.function.refusal(is_indefinite=False)
    yield rules


def _equilibrating(operator: HermitianOperator) -> Array:
    """The D that gives the rows of `D⁻¹ A D⁻¹` about unit length (Ruiz, 2001)."""
    scales = np.ones(operator.shape[0])
    for samples in _EQUILIBRATING_SAMPLES:
        scales = np.sqrt(scales) * np.sqrt(filled(line_norms(operator, 0, samples, scales)))
    return scales
