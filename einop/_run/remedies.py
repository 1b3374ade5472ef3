"""A solve in any units: the usual routes, and then remedies for values that they left swamped."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from einop._krylov.iteration import Outcome
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.options import Options
from einop._run.swamping import Doubt, in_double
from einop._run.triplets import Triplets
from einop._support.arrays import Array
from einop._support.declined import Declined

Counted = TypeVar("Counted", bound=CountingOperator)
Request = TypeVar("Request", bound=Options)
Found = TypeVar("Found", bound=Triplets)

_REMEDIABLE = Outcome.CONVERGED, Outcome.TOO_SLOW, Outcome.UNCERTAIN


class Remedies(ABC, Generic[Counted, Request, Found]):
    """The remedies, cheapest first. Each gives a better answer, or raises `Declined`.

    A subclass says what they are for its kind of answer. `found` is the best so far, `errors`
    bounds those of its values, and `doubt` says which of them are swamped.
    """

    def __init__(self, operator: Counted, request: Request, found: Found) -> None:
        self.operator, self.request, self.found = operator, request, found

    def remedied(self) -> Found:
        """An answer whose every value is as accurate as if all lines were like its own."""
        first, operator = self.found, self.operator
        if first.outcome not in _REMEDIABLE or first.is_unswamped:
            return first
        self.errors = self.errors_of(operator, self.request, first)
        doubt = self.first_doubt()
        ladder = self._if_small, self._more_tightly, self._by_stages, self._inverted, self._formed
        for remedy in ladder:
            if not doubt or operator.monitor.stopped:
                break
            tolerance = doubt.tightened(self.request.tolerance, operator.precise.dtype)
            finer = replace(self.request, tolerance=tolerance, start=None, checkpoint=None)
            with suppress(Declined):
                better = remedy(in_double(operator), finer, doubt)
                if self.request.accepts(better):
                    self.found, self.errors = better, self.errors_of(operator, finer, better)
                    doubt = None if remedy in (self._if_small, self._formed) else self.doubt()
        found = first if self.found is first else self.remeasured()
        return replace(found, outcome=Outcome.SWAMPED) if doubt and doubt.is_wrong else found

    def _if_small(self, operator: Counted, request: Request, doubt: Doubt) -> Found:
        if not doubt.is_cheap_densely(operator) or request.method != "auto":
            raise Declined("the matrix is not small, or another method was asked for")
        return self._formed(operator, request, doubt._replace(is_wrong=True))

    def _more_tightly(self, operator: Counted, request: Request, doubt: Doubt) -> Found:
        has_converged = self.found.outcome is Outcome.CONVERGED
        if not (has_converged and (request.inverse or doubt.is_within_reach)):
            raise Declined("rounding allows no smaller residual")
        seen = doubt.norm_seen * request.mass_norm
        return self.by_routes(operator, replace(request, norm_seen=seen))

    def _by_stages(self, operator: Counted, request: Request, doubt: Doubt) -> Found:
        """The values that come before the swamped ones are projected out, with their rounding."""
        sure, sizes = int(np.argmax(doubt.is_swamped)), abs(self.found.values)
        if not (doubt.is_wrong and (sizes[:sure] > sizes[sure]).any()):
            raise Declined("no larger value comes first")
        usual = replace(request.tolerance, tol=None)
        rest = replace(request, k=len(sizes) - sure, tolerance=usual, cutoff=None)
        return self.after_deflating(operator, request, rest, sure)

    def _inverted(self, operator: Counted, request: Request, doubt: Doubt) -> Found:
        if not doubt.is_wrong:
            raise Declined("a factorisation would add little")
        return self.by_inverse(operator, request, doubt)

    def _formed(self, operator: Counted, request: Request, doubt: Doubt) -> Found:
        is_bearable = min(operator.shape) <= costs.LARGEST_BASIS and costs.fits_densely(operator)
        if not (doubt.is_wrong and is_bearable):
            raise Declined("Jacobi's method would take too long")
        if self.is_by_cholesky(request):
            raise Declined("the entries have lost those digits, as where a penalty ties unknowns")
        return self.by_jacobi(operator, request)

    def is_by_cholesky(self, request: Request) -> bool:
        """Whether `found` errs only by a share of each line, as it would by Jacobi's method."""
        return False

    def first_doubt(self) -> Doubt | None:
        return self.doubt()

    @abstractmethod
    def errors_of(self, operator: Any, request: Request, found: Found) -> Array: ...

    @abstractmethod
    def doubt(self) -> Doubt | None: ...

    @abstractmethod
    def remeasured(self) -> Found:
        """`found` with its `errors`, as the user gets it."""

    @abstractmethod
    def by_routes(self, operator: Counted, request: Request) -> Found: ...

    @abstractmethod
    def after_deflating(self, operator: Counted, whole: Request, rest: Request, sure: int) -> Found:
        """The first so many of `found`, and then the `rest`, found outside them."""

    @abstractmethod
    def by_inverse(self, operator: Counted, request: Request, doubt: Doubt) -> Found: ...

    @abstractmethod
    def by_jacobi(self, operator: Counted, request: Request) -> Found: ...
