"""`spectrum`: one set of Lanczos runs, from which the whole spectrum is known roughly.

Each run is a Gauss rule for the distribution of the eigenvalues, as one random vector weighs them
(Lin, Saad and Yang, 2016).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._direct.spectra import exact_spectrum, of_matrix
from einop._krylov.jacobi import Jacobi, jacobi_matrices
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._plots import spectra
from einop._run.counting import HermitianOperator
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_size, generator
from einop._run.solving import solving
from einop._run.square import squared_up
from einop._solvers.functions import probes
from einop._solvers.functions.distribution import Distribution, Eigenvalues, GaussRules
from einop._solvers.functions.estimate import ROUNDINGS_IN_A_SUM, Estimate
from einop._solvers.functions.function import SpectralFunction
from einop._support.arrays import Array, double, epsilon, whole_number
from einop._support.public import public

_MOST_ENTRIES = 2**22  # of the table of bumps that a density holds at one time
_BINS_A_WIDTH, _MOST_UNBINNED = 64, 20_000
_PLOTTED_POINTS = 1500


@public
@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The distribution of an operator's eigenvalues, from `spectrum`. No method takes a product.

    Attributes
    ----------
    products : int
        The number of vectors multiplied by the operator.
    counts : dict
        The same, under the key ``"products"``.
    """

    products: int
    counts: dict[str, int]
    _distribution: Distribution
    _width: float
    _rounding: float

    def __repr__(self) -> str:
        nodes = self._distribution.nodes
        return (
            f"<Spectrum of {self._distribution.size:,} eigenvalues from about {nodes.min():.6g} to "
            f"{nodes.max():.6g}; {self.products} products>"
        )

    def density(self, x: Any, width: float | None = None) -> Any:
        """The share of the eigenvalues for each unit of length, which integrates to one.

        Parameters
        ----------
        x : float or array
            The points at which it is wanted.
        width : float, optional
            The standard deviation of the Gaussian that stands for each eigenvalue. The default is
            about the finest detail that the runs resolve: 1.5 times the range over `steps`.

        Returns
        -------
        float or array
            Of the shape of `x`.
        """
        width = self._width if width is None else checked_size(width, "width")
        if not width:
            raise ValueError("width must be positive; leave it out for the default")
        if np.iscomplexobj(x):
            raise TypeError("x must be real, as the eigenvalues are")
        nodes, weights = self._distribution.nodes, self._distribution.weights
        if len(nodes) > _MOST_UNBINNED:
            bins = np.unique(np.round(nodes * (_BINS_A_WIDTH / width)), return_inverse=True)[1]
            weights = np.maximum(weights, 1e-200)
            sums = np.bincount(bins, weights)
            nodes, weights = np.bincount(bins, weights / sums[bins] * nodes), sums
        points = np.asarray(x, float)
        pieces = np.array_split(points.ravel(), 1 + points.size * len(nodes) // _MOST_ENTRIES)
        with np.errstate(over="ignore", under="ignore"):
            parts = [np.exp(-(((at[:, None] - nodes) / width) ** 2) / 2) @ weights for at in pieces]
        return np.concatenate(parts).reshape(points.shape)[()] / (width * math.sqrt(2 * math.pi))

    def count(self, low: float = -math.inf, high: float = math.inf) -> Estimate:
        """The number of eigenvalues from `low` to `high`, both included.

        Returns
        -------
        Estimate
            Its error is small if each end lies in a gap of the spectrum, or outside it.
        """
        if not float(low) <= float(high):
            raise ValueError(f"count needs numbers with low <= high, not {low} and {high}")
        with np.errstate(all="ignore"):
            total = self._distribution.count(float(low), float(high))
        return total.as_estimate(self._rounding, self.counts)

    def trace(self, f: Callable[[Array], Any]) -> Estimate:
        """The sum of `f` over the eigenvalues, with `f` as in `einop.trace`.

        Returns
        -------
        Estimate
            Its error is large if `f` has detail that the runs do not resolve.
        """
        with np.errstate(all="ignore"):
            total = self._distribution.trace(SpectralFunction.given(f))
        return total.as_estimate(self._rounding, self.counts)

    def plot(self, width: float | None = None) -> Any:
        """Draw the `density` of this width, on a log scale, so that a lone outlier shows.

        Returns
        -------
        matplotlib.figure.Figure
        """
        nodes, reach = self._distribution.nodes, self._width if width is None else width
        x = np.linspace(nodes.min() - 4 * reach, nodes.max() + 4 * reach, _PLOTTED_POINTS)
        lone_peak = 1 / (self._distribution.size * reach * math.sqrt(2 * math.pi) or 1)
        return spectra.density(x, self.density(x, width), floor=lone_peak / 100)


def spectrum(
    A: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    vectors: int = 30,
    steps: int = 100,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Spectrum:
    """The distribution of the eigenvalues of a Hermitian operator, for any number of questions.

    It is exact where structure gives the eigenvalues, and for an operator of up to 400 unknowns.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        A Hermitian operator, whose row modes match its column modes. A callable needs no adjoint.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    vectors : int, default 30
        The number of Lanczos runs, at least 2. More give less noise, and a surer error.
    steps : int, default 100
        The products in each run. More give finer detail.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` as the runs advance, with the least and the greatest Ritz
        value of one in `values`. It may return True to stop, which leaves shorter or fewer runs.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> found = einop.spectrum(np.diag([-1.0, 2.0, 2.0, 4.0]))
    >>> found.count(0, 3).value, found.trace(np.abs).value
    (2.0, 9.0)
    """
    monitor = Monitor(callback, progress, "spectrum")
    backend, _ = squared_up(as_operator(A, rows, cols)._parts, "spectrum's operator", monitor)
    vectors, steps = whole_number(vectors, "vectors", least=2), whole_number(steps, "steps")
    operator, rng = HermitianOperator(backend, monitor), generator(rng)
    size, dtype = operator.shape[0], operator.dtype
    distribution: Distribution
    with solving(operator, Tolerance(None, dtype, size)), np.errstate(all="ignore"):
        exact = exact_spectrum(backend, is_needed=True, is_normal=True)
        if not exact and size <= min(probes.ALWAYS_DENSE_SIDE, vectors * steps):
            exact = of_matrix(operator.formed(), dtype, dtype, is_normal=True, margin=1)
        if exact:
            distribution = Eigenvalues(exact, dtype)
            monitor.bar.draw(1, f"{monitor.products:,} products")
            monitor.tell([distribution.nodes.min(), distribution.nodes.max()], [0.0, 0.0], 1, False)
        else:
            distribution = GaussRules(operator, _runs(operator, vectors, steps, rng))
    width = 1.5 * (np.ptp(distribution.nodes) or abs(distribution.nodes[0]) or 1) / steps
    width = max(width, 1e-6 * abs(distribution.nodes).max())
    rounding = ROUNDINGS_IN_A_SUM * epsilon(dtype)
    return Spectrum(monitor.products, monitor.counts, distribution, float(width), rounding)


def _runs(
    operator: HermitianOperator, vectors: int, steps: int, rng: np.random.Generator
) -> list[Jacobi]:
    """Those of A over its `rough_norm`."""
    monitor, unit, finished = operator.monitor, operator.rough_norm or 1.0, list[Jacobi]()

    for block in probes.sign_blocks(operator, vectors, rng):
        start = block.astype(double(block.dtype), copy=False)
        for step, runs in enumerate(jacobi_matrices(operator.in_unit, start, rng, growth=1), 1):
            done = (len(finished) + len(runs) * step / steps) / vectors
            monitor.bar.draw(done, f"{monitor.products:,} products")
            if monitor.callback:
                ends = unit * np.array([runs[0].end(-1), runs[0].end(1)])
                monitor.tell(ends, np.full(2, unit * runs[0].betas[-1]), 1, is_news=False)
            if step == steps or monitor.stopped or all(run.is_exhausted for run in runs):
                break
        finished += runs
        if monitor.stopped:
            break
    return finished
