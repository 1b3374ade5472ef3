"""The trial of a user's `inverse=`, which may belong to another operator than it is given for.

Such a solve can lead to true vectors whose values are not the closest. The operator and the solve
then disagree on each value, by an *offset*. So more are found, until none outside can be closer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from einop._backends.base import Backend
from einop._krylov.protocol import Product
from einop._run.counting import CountingOperator, in_user_precision
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._support.arrays import Array, double, frobenius, random_block, row_norms, unit_rows

Found = TypeVar("Found", bound=Triplets)

LOOSEST_SOLVE = 1e-3
_SPARE_VALUES = 20


class GivenInverse:
    """The user's solve with the `subject`, whose products `shifted` takes in double precision."""

    def __init__(
        self,
        operator: CountingOperator,
        options: Options,
        solver: Backend,
        shifted: Product,
        subject: str,
    ) -> None:
        self.options, self.space, self.subject = options, operator.shape[1], subject
        self.solver, self.tally = solver, operator.monitor.aside("inverse")
        vector = random_block(options.rng, 1, self.space, double(operator.dtype))
        image = shifted(vector)
        back = self.solve(image)
        if not np.isfinite(back).all():
            raise self._refusal("it gave NaN or infinity. If that is singular, shift it a little")
        miss = row_norms(shifted(back) - image)[0] / (row_norms(image)[0] or 1)
        if not miss <= LOOSEST_SOLVE:
            raise self._refusal(
                f"a trial solve left a relative residual of {miss:.1e}; give the solve for that, "
                "or tighten its tolerance"
            )
        lost = unit_rows(vector - back)
        image = shifted(lost)
        if lost.any():  # again, since the solve's other errors may outweigh what it loses
            again = unit_rows(lost - self.solve(image))
            image = min(image, shifted(again) if again.any() else image, key=frobenius)
        self.left_out = frobenius(image) if lost.any() else math.inf
        """A bound on the least value: what the subject does to the part that the solve loses."""

    def solve(self, block: Array) -> Array:
        self.tally.products += len(block)
        return in_user_precision(self.solver.forward, self.solver, block)

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"inverse= does not invert {self.subject}: {cause}")

    def leaves_out(self, value: str) -> ValueError:
        return ValueError(
            f"inverse= leaves out {value} of {self.subject}, at most {self.left_out:.1e} in size, "
            "as the pseudo-inverse of a singular operator does; shift the operator and its "
            "solve a little, or leave out inverse="
        )

    def closest(
        self, find: Callable[[int], Found], assess: Callable[[Found], tuple[Array, Array, Array]]
    ) -> Found:
        """What is wanted, from `find(k)` for ever larger k.

        `assess` gives the values' distances from the shift, their offsets, and their errors.
        """
        k = self.options.k
        most = min(4 * k + _SPARE_VALUES, self.space)
        while True:
            found = find(k)
            distances, offsets, errors = assess(found)
            wanted = len(distances) if self.options.cutoff else self.options.k
            is_explained = (offsets <= 4 * errors).all()
            is_covered = distances[wanted - 1] + 2 * offsets.max() <= distances[-1]
            if k == self.space or not self.options.accepts(found) or is_explained or is_covered:
                # They may agree on another operator's vector, which only its residual shows.
                assert found.errors is not None
                return replace(found, errors=found.errors + errors).take(slice(wanted))
            if k == most:
                raise self._refusal(
                    f"it solves at a shift of about {offsets.max():.1e} from that, or with another "
                    "operator; give the solve for this one"
                )
            k = min(2 * k + 1, most)
