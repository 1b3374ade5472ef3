"""A value with its error, and the error that is aimed at."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from einop._support.public import public

ROUNDINGS_IN_A_SUM = 10


@public
@dataclass(frozen=True)
class Estimate:
    """A number and its error, or from `diagonal` a tensor of each. ``float()`` gives a number.

    Attributes
    ----------
    value : float, complex or tensor
        It is complex only if its imaginary part is more than rounding error.
    error : float or tensor
        The standard error, plus a bound on the error of any quadrature. It is zero if the value is
        exact, and infinite if an end of the spectrum where `f` is unbounded was not reached.
    products : int
        The number of vectors multiplied by the operator.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"inverse"`` for any
        solves.
    """

    value: Any
    error: Any
    products: int
    counts: dict[str, int] = field(default_factory=dict, repr=False, compare=False)

    def __float__(self) -> float:
        if isinstance(self.value, complex):
            raise TypeError(f"the value {self.value:.6g} is complex; use complex() or .value")
        return float(self.value)

    def __complex__(self) -> complex:
        return complex(self.value)


class Goal(NamedTuple):
    tol: float
    atol: float = 0.0

    def error(self, value: complex) -> float:
        return max(self.atol, self.tol * abs(value))


class Total(NamedTuple):
    value: complex
    error: float = 0.0

    def meets(self, goal: Goal) -> bool:
        return self.error <= goal.error(self.value)

    def as_estimate(self, rounding: float, counts: dict[str, int]) -> Estimate:
        """With no imaginary part, if this relative `rounding` explains it."""
        value, error = self
        size = max(abs(value), error if error < float("inf") else 0)
        number = float(value.real) if abs(value.imag) <= 10 * rounding * size else complex(value)
        return Estimate(number, float(error), counts["products"], counts)
