"""Random linear systems against LAPACK: python tests/system_campaign.py 0 20000

The matrices and containers are those of `campaign`. Each seed gives one case of `solve`, of `inv`,
of `lstsq` with a preconditioner and of `lstsq` with bounds; or of those that the variable SOLVERS
lists. A solve may fail only if its matrix gives it cause, and never silently.
"""

import warnings
from unittest import mock

import campaign
import numpy as np
import scipy.optimize
import scipy.sparse
from campaign import CONTAINERS, DECLARED, pick
from helpers import gaussian, hidden

import einop
from einop._krylov.systems import kept_basis
from einop._run import costs
from einop._run.systems import factors, system
from einop._solvers.systems.lstsq import choice, problem

NOT_DIRECT = [
    (costs, "is_tiny", lambda _: False),
    (factors.Factors, "first_cost", lambda *_: np.inf),
    (factors.Factors, "is_cheaper_than", lambda *_: False),
    (choice, "DIRECT", []),
    (problem, "patience_in", lambda _: 1000),
    (system, "patience_in", lambda _: 1000),
]
ONLY_PRODUCTS = [
    *NOT_DIRECT,
    (factors.Factors, "inverse", mock.Mock(side_effect=factors.Declined)),
]
ROUTES = {
    "as it is": [],
    "products first": NOT_DIRECT,
    "only products": ONLY_PRODUCTS,
    "a dear basis": [
        *ONLY_PRODUCTS,
        (kept_basis, "_CACHED_ENTRIES", 0),
        (costs, "FULL_PASS", 1e3),
    ],
    "little room": [*ONLY_PRODUCTS, (costs, "LARGEST_BASIS", 40)],
}


class Case:
    has_start = False

    def __init__(self, rng, is_square):
        self.rng, (matrix, self.story) = rng, campaign.draw_matrix(rng)
        kind = pick(rng, "hermitian", "hermitian", "leading", "turned") if is_square else "as drawn"
        short = min(matrix.shape)
        if kind in ("hermitian", "turned"):
            matrix, change = campaign.made_hermitian(rng, matrix)
            self.story += f", {change}"
        if kind == "turned":  # the same singular values, with eigenvalues off the real line
            skew = gaussian((short, short), seed=rng.integers(999)) / short**0.5
            skew = (skew - skew.T) * pick(rng, 1e-7, 1e-3, 0.2, 3)
            turn = np.linalg.solve(np.eye(short) + skew, np.eye(short) - skew)
            matrix = (turn @ matrix).astype(matrix.dtype)
        matrix = matrix[:short, :short] if is_square else matrix[:400, :150]
        names = [*CONTAINERS, *list(DECLARED)[: 4 if kind == "hermitian" else 2], *["callable"] * 4]
        self.container = pick(rng, *names)
        if self.container in ("dask", "workers", "hermitian, workers") and rng.random() < 0.9:
            self.container = "callable"
        self.matrix, self.source = matrix, (CONTAINERS | DECLARED)[self.container](matrix)
        self.routes = pick(rng, *ROUTES)
        self.scale = float(np.abs(matrix).max()) or 1.0
        self.wide = matrix.astype(np.result_type(matrix, float)) / self.scale
        self.values = np.linalg.svd(self.wide, compute_uv=False)
        self.dtype = np.result_type(matrix, "f4")
        self.eps = float(np.finfo(self.dtype).eps)
        self.default = 1e-10 if self.eps < 1e-10 else 1e-5
        self.condition = self.values[0] / self.values[-1] if self.values[-1] > 1e-99 else np.inf
        self.story += f", {kind}, condition {self.condition:.0e}"

    def pick(self, *choices):
        self.story += f", {(chosen := pick(self.rng, *choices))}"
        return chosen

    def noise(self, *shape, dtype=None):
        return gaussian(shape, dtype or self.wide.dtype, self.rng.integers(999))

    def preconditioner(self, matrix, scale, is_definite=False):
        """Good, poor or absurd, for `scale * matrix`."""
        kinds = None, None, None, "exact", "rough", "diagonal", "identity", "singular"
        kind = self.pick(*kinds[3:]) if is_definite else self.pick(*kinds, "negative", "signs")
        if kind is None:
            return None
        n, (U, s, Vh) = len(matrix), np.linalg.svd(matrix)
        s = np.maximum(s, 100 * self.eps * s[0]) + (not s[0])
        M = {
            "exact": lambda: Vh.conj().T / s @ U.conj().T,
            "rough": lambda: Vh.conj().T / (s + s[n // 3]) @ U.conj().T,
            "diagonal": lambda: np.diag(10 ** self.rng.uniform(-1, 1, n) / s[0]),
            "identity": lambda: np.eye(n) / s[0],
            "singular": lambda: np.diag(np.arange(n) != n // 2) / s[0],
            "negative": lambda: -np.eye(n) / s[0],
            "signs": lambda: np.diag(self.rng.choice([-1, 1], n)) / s[0],
        }[kind]()
        with np.errstate(all="ignore"):
            M = ((M + M.conj().T) / 2 if is_definite else M) / scale
            M = M.astype(self.dtype)
        if not (np.isfinite(M).all() and 1e3 * np.finfo(M.dtype).tiny < abs(M).max() * self.eps):
            return None
        if abs(M).max() > np.finfo(M.dtype).max / 1e4:
            return None
        return pick(self.rng, np.asarray, scipy.sparse.csr_array, hidden)(M)

    def targets(self):
        """In the range of A or not, and of any size that leaves x in range."""
        count, A = self.pick(1, 1, 1, 3), self.wide
        kind = self.pick("image", "image", "random", "random", "unit", "ones", "nearly an image")
        b = {
            "image": lambda: A @ self.noise(A.shape[1], count),
            "random": lambda: self.noise(len(A), count, dtype=self.pick(A.dtype, A.dtype, "c16")),
            "unit": lambda: np.eye(len(A), count),
            "ones": lambda: np.ones((len(A), count)) * np.arange(1, 1 - count, -1),
            "nearly an image": lambda: (
                A @ self.noise(A.shape[1], count) + 1e-6 * self.noise(len(A), count)
            ),
        }[kind]()
        b = b * self.scale ** self.pick(0.5, 1) * self.pick(1, 1, 1e-6, 1e6)
        return b.astype(np.result_type(self.dtype, "c8" if b.dtype.kind == "c" else "f4"))

    def call(self, solver, *args, **options):
        """The result, and whether it came with no warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", einop.ConvergenceWarning)
            result = solver(self.source, *args, rng=self.rng, **options)
        assert result.converged != bool(caught), "the flag and the warning disagree"
        self.story += f", {result.products} products" + "".join(f", {w.message}" for w in caught)
        return result

    def may_fail(self, tol):
        """Rounding is cause, and so is a hard matrix with no room for a basis."""
        is_hard = self.condition > 300 or any(M in self.story for M in (", diagonal", ", signs"))
        if self.routes != "as it is" and ", singular" in self.story:  # it uses up the few steps
            return True
        if self.routes in ("a dear basis", "little room") and is_hard:
            return True
        return not self.condition * self.eps * len(self.wide) ** 0.5 < min(tol or 1, 0.1) / 10

    def check(self, A, X, B, tol, reported=None):
        unit = abs(B).max() or 1.0
        X, B = X.astype(complex) * (self.scale / unit), B.astype(complex) / unit
        left, sizes = np.linalg.norm(B - A @ X, axis=0), np.linalg.norm(B, axis=0)
        rounding = 30 * self.eps * (self.values[0] * np.linalg.norm(X, axis=0) + sizes)
        if reported is not None:
            assert (abs(reported / unit - left) <= rounding + 1e-3 * left).all(), "false residual"
        if tol is False:
            return
        assert (left <= (tol or self.default) * sizes + rounding).all(), f"{max(left):.1e} is left"
        if self.condition * self.eps < 0.01:
            true = np.linalg.solve(A, B)
            share = self.condition * ((tol or self.default) + 30 * self.eps)
            errors = np.linalg.norm(X - true, axis=0)
            assert (errors <= share * np.linalg.norm(true, axis=0)).all(), "x is off"
        elif not (tol or self.is_graded):  # rounding is no excuse for an x that is made of it
            assert (left <= np.maximum(0.2, self.default) * sizes).all(), "no certain digit"
        if self.condition * self.eps > 1e3 and not (self.is_graded or self.has_start):
            assert (left <= 2 * max(tol or 0, self.default) * sizes + 1e-2 * rounding).all() or (
                self.values[self.values > 10 * self.eps * self.values[0]].min() * 1e3
                < self.values[0]
            ), "a singular system has no such solution"

    @property
    def is_graded(self):
        peaks = (abs(self.wide).max(axis=axis) for axis in (0, 1))
        return any(((side > 0) & (side < 0.01)).any() for side in peaks)

    def solve(self):
        B, M = self.targets(), self.preconditioner(self.wide, self.scale)
        tol = self.pick(None, None, None, None, 0, 1e-2, 1e-4, self.default / 10)
        start = None
        if self.pick(False, False, False, True):
            start = self.noise(*B.shape, dtype=B.dtype) * (abs(B).max() / self.scale)
            start = start * self.pick(1e-3, 1, 1e3)
        try:
            result = self.call(einop.solve, B, preconditioner=M, tol=tol, start=start)
        except ValueError as error:
            assert "lstsq" in str(error) and self.condition * self.eps > 0.01, error
            return
        assert result.x.dtype == B.dtype
        assert result.converged or self.may_fail(tol), "it fell short"
        self.has_start = start is not None  # whose null part may stay, with its rounding error
        self.check(self.wide, result.x, B, result.converged and tol, result.residual)

    def inv(self):
        B, M = self.targets(), self.preconditioner(self.wide, self.scale)
        tol, is_adjoint = self.pick(None, None, None, 1e-3), self.pick(False, True)
        try:
            inverse = einop.inv(self.source, preconditioner=M, tol=tol)
            X = (inverse.H if is_adjoint else inverse) @ B
        except ValueError as error:
            assert any(word in str(error) for word in ("singular", "converge", "overflows")), error
            assert self.may_fail(tol), error
            return
        self.check(self.wide.conj().T if is_adjoint else self.wide, X, B, tol)

    def least_squares(self):
        """The options, and the whole stack at the scale of `wide`."""
        n, rule = self.wide.shape[1], self.pick("plain", "damp", "damp", "gradient", "weights")
        damp = 0 if rule == "plain" else self.values[0] * self.pick(1e-3, 1e-2, 0.3, 5)
        L = np.diff(np.eye(n), axis=0) if rule == "gradient" and n > 1 else np.eye(n)
        L = L * self.rng.uniform(0.5, 2, n) if rule == "weights" else L
        options = {"damp": damp * self.scale, "tol": self.pick(None, None, None, 1e-4)}
        if rule in ("gradient", "weights"):
            wrap = pick(self.rng, np.asarray, scipy.sparse.csr_array, hidden)
            options["penalty"] = wrap(L.astype(np.finfo(self.dtype).dtype))
        return options, np.vstack([self.wide, damp * L])

    def lstsq(self):
        (options, stack), B = self.least_squares(), self.targets()
        normal = stack.conj().T @ stack
        with np.errstate(all="ignore"):
            M = self.preconditioner(normal, np.float64(self.scale) ** 2, is_definite=True)
        if self.pick(False, False, True):
            start = self.noise(stack.shape[1], B.shape[1], dtype=B.dtype)
            options["start"] = start * (abs(B).max() / self.scale)
        try:
            result = self.call(einop.lstsq, B, preconditioner=M, **options)
        except ValueError as error:
            is_wide = "wide" in str(error) and not options["damp"]
            is_singular = "singular" in self.story or np.linalg.cond(normal) * self.eps > 1e-3
            assert is_wide or ("not positive definite" in str(error) and is_singular)
            return
        s = np.linalg.svd(stack, compute_uv=False)
        kept = s[s > 1e-3 * self.eps * s[0]]
        condition = kept[0] / kept[-1] if len(kept) else 1.0
        is_swamped = "much heavier" in self.story and self.eps > 1e-10  # as `units_campaign` allows
        assert result.converged or condition > 300 or is_swamped, "it fell short"
        if result.converged and condition**2 * self.eps < 1e-3:
            unit = abs(B).max() or 1.0
            whole = np.pad(B.astype(complex) / unit, ((0, len(stack) - len(B)), (0, 0)))
            true = np.linalg.lstsq(stack, whole, rcond=0.5 / condition)[0]
            sizes, left = (np.linalg.norm(v, axis=0) for v in (whole, whole - stack @ true))
            share = ((options["tol"] or self.default) + 100 * self.eps) * condition
            allowed = share * (
                np.linalg.norm(true, axis=0) + (sizes + condition * left) / (s[0] or 1)
            )
            errors = np.linalg.norm(result.x * (self.scale / unit) - true, axis=0)
            assert (errors <= 2 * allowed).all(), f"x is off by {errors.max():.1e}"

    def bounds(self):
        (options, stack), B, n = self.least_squares(), self.targets(), self.wide.shape[1]
        unit = float(abs(B).max()) or 1.0
        low, high = self.pick((0, np.inf), (0, np.inf), (0, 1), (-0.3, 0.2), (0.1, 5), (-1e3, 1e3))
        low = low - self.rng.random(n) if self.pick(False, False, True) else np.full(n, low)
        bounds = low * (unit / self.scale), high * (unit / self.scale)
        result = self.call(einop.lstsq, B, bounds=bounds, **options)
        assert result.x.dtype.kind == "f"
        assert (bounds[0][:, None] <= result.x).all() and (result.x <= np.float64(bounds[1])).all()
        whole = np.pad(B.astype(complex) / unit, ((0, len(stack) - len(B)), (0, 0)))
        whole *= stack.any(axis=1)[:, None]  # a row of zeros is no datum
        stack, whole = (np.vstack([each.real, each.imag]) for each in (stack, whole))
        s = np.linalg.svd(stack, compute_uv=False)
        condition = s[0] / s[-1] if s[-1] > 1e-99 else np.inf
        assert result.converged or condition > 300 or self.is_graded, "it fell short"
        tol = (options["tol"] or self.default) + 100 * self.eps
        for x, b in zip(result.x.T * np.float64(self.scale / unit), whole.T, strict=True):
            if not result.converged:
                return
            gradient, left = stack.T @ (stack @ x - b), np.linalg.norm(stack @ x - b)
            is_held = np.isclose(x, np.where(gradient > 0, low, high), 4 * self.eps, 0)
            size = np.linalg.norm(b) + s[0] * np.linalg.norm(x)
            slope = np.linalg.norm(gradient[~is_held])
            assert slope <= s[0] * (tol * left + 100 * self.eps * size) or left <= tol * size
            if condition < 300 and n < 60:
                true = scipy.optimize.lsq_linear(stack, b, (low, high), "bvls", tol=1e-14).x
                assert np.linalg.norm(x - true) <= 3 * tol * condition**2 * size / s[0], "x is off"


SOLVERS = "solve", "inv", "lstsq", "bounds"


def run_one(solver, seed):
    """Raise if this case goes wrong, with a note of what it was."""
    rng = np.random.default_rng([seed, SOLVERS.index(solver), 34])
    case = Case(rng, is_square=solver in ("solve", "inv"))

    def story():
        return f"{solver}: {case.story}; {case.container}, {case.routes}"

    campaign.check(getattr(case, solver), ROUTES[case.routes], story, case.matrix)


if __name__ == "__main__":
    campaign.main(campaign.each_of(SOLVERS, run_one), __doc__)
