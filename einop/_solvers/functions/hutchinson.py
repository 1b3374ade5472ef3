"""The trace of a matrix B from its quadratic forms, by adaptive Hutch++ (Meyer et al., 2021).

For random signs z, `zᴴ B z` has the trace for its mean (Hutchinson, 1989). Most of its variance may
come from a few directions. So while that pays, the images of one round of probes join a basis whose
share of the trace is summed exactly, and new probes measure only the rest. They are independent of
the basis, which makes their spread an honest error.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from einop._krylov.gram_schmidt import extend, project_out
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._solvers.functions import probes
from einop._solvers.functions.estimate import Goal, Total
from einop._solvers.functions.probes import FEWEST_PROBES, identity_blocks, sign_blocks, stretches
from einop._support.arrays import Array, double, frobenius, unit_rows

_MOST_PRODUCTS = 200_000
_PROBES_AT_ZERO = 400  # a trace that so many cannot tell from zero is given up, whatever the tol
_SHARE_OF_BIAS = 0.05  # in the error that all the probes will leave
_MOST_SURCHARGE = 5
_WORTH_ANOTHER_ROUND = 1.4  # times less variance


class Forms(NamedTuple):
    """`zᴴ B z` for each row z of a block."""

    values: Array
    bias: float
    """A bound on the error in their sum."""
    images: Callable[[], Array]
    """B times each row, or any multiple of that."""


@dataclass
class Hutchinson:
    operator: CountingOperator
    forms: Callable[[Array], Forms]
    goal: Goal
    rng: np.random.Generator
    products_a_probe: float = 1.0
    dense: Callable[[], Total] | None = None
    """The exact trace for one product a dimension, where forms take more."""
    last_resort: Callable[[], Total | None] = lambda: None
    """The trace in a way that is dearer than any number of probes, if there is one."""
    relax: Callable[[float], float] | None = None
    """Lets each form have this much bias, and gives the products that one then takes."""
    surcharge: float = 1.0
    """A probe's products over those at a loose tolerance, which must not buy a larger basis."""

    def estimate(self) -> Total:
        """To the tolerance, or else as near as the most probes come, as a looser one would."""
        size, most = self.operator.shape[1], self._most_probes()
        exact_price = size / self.products_a_probe if self.dense else size  # in probes
        if exact_price <= (2 * FEWEST_PROBES if any(self.goal) else most):
            return self._exact()
        affordable = min(most * min(self.surcharge, _MOST_SURCHARGE), probes.MOST_PROBES)
        basis, known, values, bias = self._deflate(min(exact_price / 4, affordable / 2))
        is_in_reach = True
        while not self._report(total := self._total(known, values, bias)):
            # Allow that a value that is small beside its error may yet grow.
            hope = 0 if exact_price <= most else 2 * total.error
            fewest = self._needed(values, abs(total.value) + hope)
            lasting = known.error + bias / len(values)  # which no number of probes removes
            is_biased = lasting > self.goal.error(total.value) and lasting >= total.error / 2
            is_zero = len(values) >= _PROBES_AT_ZERO and abs(total.value) <= hope
            is_zero &= not self.goal.atol
            is_dear = max(fewest, len(values)) >= min(exact_price, most)
            if is_in_reach and (is_biased or is_zero or is_dear):
                if exact_price <= most:
                    return self._exact()
                if found := self.last_resort():
                    return found
                is_in_reach = False
                if self.relax and not is_biased:
                    self.products_a_probe = self.relax(
                        _SHARE_OF_BIAS * deviation(values) / most**0.5
                    )
                    most = self._most_probes()
            if (is_biased and lasting >= 0.9 * total.error) or is_zero or len(values) >= most:
                break
            missing = self._needed(values, abs(total.value)) - len(values)
            count = int(min(max(missing, len(values) / 4), len(values), most - len(values)))
            for block in self._probes(count, basis):
                more = self.forms(block)
                values, bias = np.append(values, more.values), bias + more.bias
        return total

    def _most_probes(self) -> int:
        return int(
            min(probes.MOST_PROBES, max(_MOST_PRODUCTS / self.products_a_probe, FEWEST_PROBES))
        )

    def _deflate(self, most_probes: float) -> tuple[Array, Total, Array, float]:
        """The basis and its share, then the forms of some probes outside it and their bias."""
        operator = self.operator
        basis, known = np.zeros((0, operator.shape[1]), operator.dtype), Total(0.0)
        room = costs.basis_budget(operator) // (3 * operator.shape[1] * operator.dtype.itemsize)
        spread = math.inf
        while True:
            count = max(FEWEST_PROBES, len(basis))
            may_grow = 2 * (len(basis) + count) <= min(most_probes, 2 * room)
            values, bias, sketches = np.zeros(0), 0.0, []
            for forms in map(self.forms, self._probes(count, basis)):
                values, bias = np.append(values, forms.values), bias + forms.bias
                sketches += [forms.images] if may_grow else []
            total, before, spread = self._total(known, values, bias), spread, deviation(values)
            pays = self._needed(values, abs(total.value)) > 4 * count and bias < math.inf
            has_paid = before > math.sqrt(_WORTH_ANOTHER_ROUND) * spread
            if not (may_grow and pays and has_paid) or self._report(total):
                return basis, known, values, bias
            images = np.concatenate([unit_rows(sketch()) for sketch in sketches])
            added = extend(basis, images, self.rng).vectors
            share = self._summed(added[rows] for rows in stretches(operator, len(added)))
            basis = np.concatenate([basis, added])
            known = Total(known.value + share.value, known.error + share.error)

    def _total(self, known: Total, values: Array, bias: float) -> Total:
        error = deviation(values) / math.sqrt(len(values)) + known.error + bias / len(values)
        return Total(known.value + values.mean().item(), error)

    def _needed(self, values: Array, size: float) -> float:
        """The probes that bring the error of these to the tolerance, for a trace of this size."""
        return min(deviation(values) / max(self.goal.error(size), 1e-300), 1e50) ** 2

    def _report(self, total: Total) -> bool:
        """Whether this is enough."""
        shortfall = total.error / max(self.goal.error(total.value), 1e-300)
        return self.operator.monitor.tell(total.value, total.error, shortfall) or shortfall <= 1

    def _exact(self) -> Total:
        if self.dense:
            return self.dense()
        total = self._summed(identity_blocks(self.operator))
        return total if total.meets(self.goal) else self.last_resort() or total

    def _summed(self, blocks: Iterable[Array]) -> Total:
        sums = [(forms.values.sum().item(), forms.bias) for forms in map(self.forms, blocks)]
        return Total(sum(value for value, _ in sums), sum(bias for _, bias in sums))

    def _probes(self, count: int, basis: Array) -> Iterator[Array]:
        for block in sign_blocks(self.operator, count, self.rng):
            project_out(basis, block)
            yield block


def deviation(values: Array) -> float:
    """The standard deviation, even where the squares would overflow."""
    return frobenius(values - values.mean()) / math.sqrt(len(values) - 1)


def dots(block: Array, images: Array) -> Array:
    """`zᴴ y` for each pair of rows, summed in double precision."""
    return np.vecdot(block, images, dtype=double(images.dtype))
