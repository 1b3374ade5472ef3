"""What the tridiagonal matrix of the Lanczos recurrence says of a whole spectrum.

Its eigenvalues and their weights are the Gauss rule for `zᴴ f(M) z` (Golub and Meurant, 2010). For
a random z, its polynomials also bound the spectrum, with or without a gap at the end: an
eigenvector x past t has `|xᴴz|² <= 1 / Σ p_j(t)²`, which soon becomes improbable (van Dorsselaer,
Hochstenbach and van der Vorst, 2000).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._krylov.protocol import Product
from einop._krylov.recurrence import Polynomials, lanczos_steps
from einop._support.arrays import Array, epsilon

_BISECTIONS = 12


class Rule(NamedTuple):
    """A Gauss rule, and what it gives for one function."""

    value: complex
    error: float
    nodes: Array
    weights: Array


@dataclass
class Jacobi:
    """The coefficients of one run. The last beta lies just outside the matrix."""

    dimension: int
    dtype: np.dtype
    alphas: list[float] = field(default_factory=list)
    betas: list[float] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.alphas)

    @property
    def is_exhausted(self) -> bool:
        """Whether the run has just found an invariant subspace, so that its rules are exact."""
        return self.betas[-1] <= 10 * epsilon(self.dtype)

    def first(self, steps: int) -> "Jacobi":
        return Jacobi(self.dimension, self.dtype, self.alphas[:steps], self.betas[:steps])

    def end(self, sign: int) -> float:
        """The largest Ritz value for a sign of 1, and the smallest for -1."""
        index = len(self) - 1 if sign > 0 else 0
        if not len(self) > 1:
            return self.alphas[0]
        return float(
            scipy.linalg.eigvalsh_tridiagonal(
                self.alphas, self.betas[:-1], "i", (index, index), check_finite=False
            )[0]
        )

    def rules_out(self, point: float, sign: int, chance: float) -> bool:
        """Whether no eigenvalue lies past `point`, but for this chance over a Gaussian start."""
        needed, polynomials = 1 / self._least_weight(chance), Polynomials(sign, point)
        for alpha, beta in zip(self.alphas, self.betas, strict=True):
            if not polynomials.advance(alpha, beta):
                return False
            if polynomials.total >= needed:
                return True
        return False

    def _least_weight(self, chance: float) -> float:
        """Of an eigenvalue in a Gaussian start of length one, but for this chance."""
        return chance ** (1 if self.dtype.kind == "c" else 2) / self.dimension

    def most_weight(self, points: Array) -> Array:
        """Christoffel's function: the most that an eigenvalue at each point can weigh."""
        previous, latest, total = np.zeros_like(points), np.ones_like(points), np.ones_like(points)
        for alpha, before, beta in zip(self.alphas, [0, *self.betas], self.betas, strict=False):
            following = ((points - alpha) * latest - before * previous) / beta
            previous, latest = latest, np.where(total < 1e100, following, 0)
            total += latest**2
        return 1 / total

    def may_hold(self, points: Array, chance: float) -> Array:
        """Whether each point may be an eigenvalue. Unlike `rules_out`, this looks into gaps too."""
        return self.most_weight(points) >= self._least_weight(chance)

    def bound(self, sign: int, chance: float) -> float:
        """About the nearest point that `rules_out` accepts."""
        end, size = self.end(sign), max(*map(abs, self.alphas), *self.betas)
        near, far = math.log(epsilon(self.dtype)), math.log(self.dimension / chance**2)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            is_clear = self.rules_out(end + sign * size * math.exp(middle), sign, chance)
            near, far = (near, middle) if is_clear else (middle, far)
        return end + sign * size * math.exp(far)

    def eigenpairs(self) -> tuple[Array, Array]:
        return _eigenpairs(self.alphas, self.betas[:-1])

    def quadrature(
        self,
        function: Callable[[Array], Array],
        ends: tuple[float, float],
        sweeps: int = 0,
        through: Sequence[float] = (),
    ) -> Rule:
        """The Gauss rule for a unit z, and how far it is from other rules of the same degree.

        Each choice of one more diagonal entry gives such a rule. The two of Gauss-Radau have a node
        at one of the `ends`, and enclose the true value if no derivative of the function changes
        its sign. For any other function, so many `sweeps` move the nodes through the gaps between
        them, and one more rule has a node at each of the points to go `through`.
        """
        nodes, vectors = self.eigenpairs()
        ends, beta = (min(ends[0], nodes[0]), max(ends[1], nodes[-1])), self.betas[-1]
        angles = np.pi * ((np.arange(sweeps) + 0.5) / (sweeps or 1) - 0.5)
        corners = list(sum(ends) / 2 + beta * np.tan(angles))
        for end, sign in zip(ends, (-1, 1), strict=True):
            distances = np.maximum(sign * (end - nodes), epsilon(float))
            corners.append(
                np.clip(end - sign * beta**2 * np.sum(vectors[-1] ** 2 / distances), *ends)
            )
        for point in through:
            if (nodes != point).all():
                corners.append(point - beta**2 * np.sum(vectors[-1] ** 2 / (point - nodes)))
        rules = (_eigenpairs([*self.alphas, corner], self.betas) for corner in corners)
        weights = vectors[0] ** 2
        gauss = weights @ function(nodes)
        others = (basis[0] ** 2 @ function(np.clip(at, *ends)) for at, basis in rules)
        return Rule(gauss, float(max(abs(other - gauss) for other in others)), nodes, weights)


def stray_of_run(steps: int) -> float:
    """The share of the norm by which rounding may carry a Ritz value past the spectrum."""
    return 4 * steps * epsilon(float)


def _eigenpairs(diagonal: list[float], beside: list[float]) -> tuple[Array, Array]:
    try:
        return scipy.linalg.eigh_tridiagonal(diagonal, beside, check_finite=False)
    except np.linalg.LinAlgError:  # the quick driver can fail among many copies of a value
        return scipy.linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stev")


def jacobi_matrices(
    product: Product, start: Array, rng: np.random.Generator, growth: float, first: int = 1
) -> Iterator[list[Jacobi]]:
    """Those of a run from each row of `start`, whenever they have grown by this factor.

    M must be of about unit size, since the recurrence takes squares. There is no last item.
    """
    runs = [Jacobi(start.shape[1], start.dtype) for _ in start]
    due = float(first)
    for steps, (alphas, betas, _) in enumerate(lanczos_steps(product, start, start[:0], rng), 1):
        for run, alpha, beta in zip(runs, alphas, betas, strict=True):
            if not len(run) or run.betas[-1] > epsilon(start.dtype) ** 2:  # or it has broken down
                run.alphas.append(alpha)
                run.betas.append(beta)
        if steps >= due or all(run.is_exhausted for run in runs):
            due = growth * steps
            yield runs
