"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, through Golub-Kahan.

Two rotations a step turn the bidiagonal matrix, and then its transpose, into triangles. So x and
its two directions have short recurrences, and `‖Aᴴ r - damp² x‖` falls at every step.
"""

import math
from typing import NamedTuple

import numpy as np

from einop._krylov.damping import Projection
from einop._krylov.iteration import Outcome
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
    """The recurrences for one right-hand side, with the names of the paper."""

    def __init__(self, alpha: float, beta: float, v: Array, damp: float, stop: Stop) -> None:
        self.form, self.stop = Projection(), stop
        self.form.entries.append(alpha)
        self.x, self.damp, self.outcome = np.zeros_like(v), damp, Outcome.RUNNING
        self.h, self.h_bar = v.copy(), np.zeros_like(v)
        self.alpha, self.alpha_bar, self.zeta_bar, self.phi_bar = alpha, alpha, alpha * beta, beta
        self.rho = self.rho_bar = self.c_bar = 1.0
        self.s_bar = self.damped = self.excess = self.mean = 0.0
        self.steps = 0
        self.norm, self.residual = alpha, beta

    def step(self, alpha: float, beta: float, v: Array, spare: Array) -> None:
        damp = self.damp
        alpha_hat = math.hypot(self.alpha_bar, damp)
        rho = math.hypot(alpha_hat, beta)
        theta, theta_bar = beta / rho * alpha, self.s_bar * rho
        rho_bar = math.hypot(self.c_bar * rho, theta)
        self.c_bar, self.s_bar = self.c_bar * rho / rho_bar, theta / rho_bar

        self.h_bar *= -(theta_bar / self.rho) * (rho / self.rho_bar)
        self.h_bar += self.h
        self.x += np.multiply(self.h_bar, self.c_bar * self.zeta_bar / rho / rho_bar, out=spare)
        self.h *= -theta / rho
        self.h += v

        # x mixes the last one with LSQR's, whose residual is the least, and so has this much more.
        self.damped = math.hypot(self.damped, damp / alpha_hat * self.phi_bar)
        self.excess = self.s_bar**2 * math.hypot(self.excess, self.alpha_bar / rho * self.phi_bar)
        self.phi_bar *= self.alpha_bar / alpha_hat * beta / rho
        self.residual = math.hypot(self.phi_bar, self.damped, self.excess)

        # Two lower bounds on the norm of the bidiagonal matrix: a column, and the mean entry.
        self.steps += 1
        self.mean += (self.alpha + beta - self.mean) / (self.steps + 1)
        self.norm = max(self.norm, math.hypot(self.alpha, beta), self.mean)
        self.alpha, self.alpha_bar, self.zeta_bar = (
            alpha,
            alpha_hat / rho * alpha,
            -self.s_bar * self.zeta_bar,
        )
        self.rho, self.rho_bar = rho, rho_bar
        if self.steps <= _STEPS_KEPT_FOR_PLOTS:
            self.form.entries.extend((beta, alpha))

    def slope(self, norm: float) -> float:
        """That of `Stop`, or a little less while it is far above the aim."""
        slope = abs(self.zeta_bar) / (norm or 1) / (self.residual or 1)
        if slope > self.stop.slope or not (self.damp and self.residual):
            return slope
        # The residual of the recurrence includes the damping's share.
        share = self.damp * frobenius(self.x[None]) / self.residual
        return slope / math.sqrt(max(1 - share**2, _LEAST_SHARE))
