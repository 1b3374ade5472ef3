"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, through Golub-Kahan.

Two rotations a step turn the bidiagonal matrix, and then its transpose, into triangles. So x and
its two directions have short recurrences, and `‖Aᴴ r - damp² x‖` falls at every step.
"""

import math
from typing import NamedTuple

import numpy as np

from einop._krylov.damping import Projection
from einop._krylov.protocol import Product
from einop._krylov.recurrence import normalize
from einop._krylov.systems.calls import Calls, Iterate, Steps
from einop._krylov.systems.kept_basis import Allowance, KeptBasis, dual_of
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, frobenius

_STEPS_KEPT_FOR_PLOTS = 2000
_LEAST_SHARE = 1e-4  # of a squared residual: any less is lost in subtracting


class Stop(NamedTuple):
    """A run ends once its slope or its residual is this small, and its gradient too."""

    slope: float
    """`‖Aᴴ r - damp² x‖ / (‖A‖ ‖r‖)`."""
    residual: float
    gradient: float = math.inf
    """`‖Aᴴ r - damp² x‖`."""
    rounding: "Stop | None" = None
    """Where it ends in any case, since it would only go on to fit rounding errors."""

    def shortfall(self, slope: float, residual: float, gradient: float) -> float:
        """The factor that a run has still to gain."""
        usual = min(slope / self.slope, residual / self.residual)
        if self.rounding is None:
            return usual
        wanted = max(usual, gradient / self.gradient)
        return min(wanted, self.rounding.shortfall(slope, residual, gradient))


class Lsmr:
    """One right-hand side, with the names of the paper."""

    def __init__(self, A: Product, adjoint: Product, M: Product | None, damp: float = 0.0) -> None:
        """With M, which stands for `(AᴴA)⁻¹`, the norm of x is that of `M⁻¹`: damp nothing then."""
        self.A, self.adjoint, self.M, self.damp, self.form = A, adjoint, M, damp, Projection()

    def steps(
        self, b: Array, allowance: Allowance, rng: np.random.Generator, least_slope: float = 0.0
    ) -> Steps:
        """Golub-Kahan, of which it is enough to keep one side orthogonal (Simon and Zha, 2000)."""
        A, adjoint, M = self.A, self.adjoint, self.M
        beta = normalize(u := b.copy())
        v = yield adjoint, u
        self.basis = basis = KeptBasis(v, M is not None, allowance, rng)
        dual, alpha = yield from _unit_dual(v, M)
        self._begin(alpha, beta, dual)
        unit = alpha or 1.0
        while True:
            yield Iterate(self.residual, self.x.copy)
            if not (beta and self.alpha_bar and self.slope(self.norm, 0) >= least_slope):
                return
            if basis.is_whole:
                basis.append(v, dual)
            image = yield A, dual
            add_multiple(image, -alpha, u)
            beta, before = normalize(u := image), alpha
            image = yield adjoint, u
            add_multiple(image, -beta, v)
            basis.orthogonalize(v := image, alpha)
            dual, alpha = yield from _unit_dual(v, M)
            self._step(alpha, beta, dual)
            sizes = [min(size / unit, 1e100) for size in (math.hypot(before, beta), alpha, beta)]
            if basis.is_whole and not basis.goes_on(sizes[0] ** 2, sizes[1] * sizes[2]):
                basis.forget()

    def _begin(self, alpha: float, beta: float, v: Array) -> None:
        self.form.entries.append(alpha)
        self.x, self.h, self.h_bar = np.zeros_like(v), v.copy(), np.zeros_like(v)
        self.alpha, self.alpha_bar, self.zeta_bar, self.phi_bar = alpha, alpha, alpha * beta, beta
        self.rho = self.rho_bar = self.c_bar = 1.0
        self.s_bar = self.damped = self.excess = self.mean = 0.0
        self.count = 0
        self.norm, self.residual = alpha, beta

    def _step(self, alpha: float, beta: float, v: Array) -> None:
        damp = self.damp
        alpha_hat = math.hypot(self.alpha_bar, damp)
        rho = math.hypot(alpha_hat, beta)
        theta, theta_bar = beta / rho * alpha, self.s_bar * rho
        rho_bar = math.hypot(self.c_bar * rho, theta)
        self.c_bar, self.s_bar = self.c_bar * rho / rho_bar, theta / rho_bar

        self.h_bar *= -(theta_bar / self.rho) * (rho / self.rho_bar)
        self.h_bar += self.h
        add_multiple(self.x, self.c_bar * self.zeta_bar / rho / rho_bar, self.h_bar)
        self.h *= -theta / rho
        self.h += v

        # x mixes the last one with LSQR's, whose residual is the least, and so has this much more.
        self.damped = math.hypot(self.damped, damp / alpha_hat * self.phi_bar)
        self.excess = self.s_bar**2 * math.hypot(self.excess, self.alpha_bar / rho * self.phi_bar)
        self.phi_bar *= self.alpha_bar / alpha_hat * beta / rho
        self.residual = math.hypot(self.phi_bar, self.damped, self.excess)

        # Two lower bounds on the norm of the bidiagonal matrix: a column, and the mean entry.
        self.count += 1
        self.mean += (self.alpha + beta - self.mean) / (self.count + 1)
        self.norm = max(self.norm, math.hypot(self.alpha, beta), self.mean)
        self.alpha, self.alpha_bar, self.zeta_bar = (
            alpha,
            alpha_hat / rho * alpha,
            -self.s_bar * self.zeta_bar,
        )
        self.rho, self.rho_bar = rho, rho_bar
        if self.count <= _STEPS_KEPT_FOR_PLOTS:
            self.form.entries.extend((beta, alpha))

    def slope(self, norm: float, aim: float) -> float:
        """That of `Stop`, or a little less while it is far above the aim."""
        slope = abs(self.zeta_bar) / (norm or 1) / (self.residual or 1)
        if slope > aim or not (self.damp and self.residual):
            return slope
        # The residual of the recurrence includes the damping's share.
        share = self.damp * frobenius(self.x[None]) / self.residual
        return slope / math.sqrt(max(1 - share**2, _LEAST_SHARE))


def _unit_dual(v: Array, M: Product | None) -> Calls[tuple[Array, float]]:
    """Scale v to length one; return its dual, and the length that it had."""
    size = normalize(v)
    if M is None or not size:
        return v, size
    dual, length = yield from dual_of(v, M)
    if not length > 0:
        raise ValueError(
            "the preconditioner is not positive definite, as an approximate inverse of "
            "AᴴA + damp² LᴴL must be: <v, M v> is not positive for some v"
        )
    v /= length
    return dual / length, size * length
