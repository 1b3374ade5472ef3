"""Random cases of the other solvers against LAPACK: python tests/solver_campaign.py 0 20000

The matrices and containers are those of `campaign`. Each seed gives one case of each solver, or of
those that the variable SOLVERS lists. Some cases have the dense routes taken away, so that the
iterations meet hard spectra; those may fall short with a warning, but never silently.
"""

import warnings

import campaign
import numpy as np
import scipy.linalg
import scipy.sparse
from campaign import CONTAINERS, DECLARED, HIDDEN, pick, rarely
from helpers import gaussian, hidden

import einop
from einop._run import costs
from einop._run import mass as masses
from einop._solvers.functions import probes
from einop._solvers.systems.lstsq import choice, problem
from einop._solvers.systems.lstsq.routes import factorised

NOT_TINY = [(costs, "is_tiny", lambda _: False)]
NOT_DENSE = [
    *NOT_TINY,
    (costs, "is_last_resort", lambda _: False),
    (choice, "DIRECT", []),
    (problem, "patience_in", lambda _: 300),
    (masses, "_ALWAYS_FORMED_SIDE", 0),
    (probes, "ALWAYS_DENSE_SIDE", 0),
]
ROUTES = {
    "as it is": [],
    "not tiny": NOT_TINY,
    "not dense": NOT_DENSE,
    "factorised": [
        *NOT_DENSE,
        (costs, "factorization", lambda *_: 0),
        (costs, "WORTH_PRICING", 0),
        (costs, "qr", lambda *_: 0),
        (choice, "DIRECT", [factorised]),
    ],
}


def rough(value):
    """Two digits of an option, for the note on a failure."""
    return (
        f"{value:.2g}"
        if isinstance(value, float)
        else getattr(value, "shape", "f" if callable(value) else value)
    )


class Case:
    def __init__(self, rng, is_hermitian):
        self.rng, (matrix, self.story) = rng, campaign.draw_matrix(rng)
        if is_hermitian:
            matrix, change = campaign.made_hermitian(rng, matrix)
            self.story += f", {change}"
        container = pick(rng, *CONTAINERS, *HIDDEN, "array", "csr", "csr", "stacks")
        self.container = "array" if container == "dask" and rng.random() < 0.9 else container
        self.matrix, self.source = matrix, (CONTAINERS | DECLARED)[self.container](matrix)
        self.routes = pick(rng, *ROUTES)
        self.may_fall_short = self.routes in ("not dense", "factorised")
        self.scale = float(np.abs(matrix).max()) or 1.0
        self.wide = matrix.astype(np.result_type(matrix, float)) / self.scale
        self.values = np.linalg.svd(self.wide, compute_uv=False)
        self.dtype = np.result_type(matrix, "f4")
        self.eps = float(np.finfo(self.dtype).eps)
        self.default = 1e-10 if self.eps < 1e-10 else 1e-5

    def call(self, solver, *args, **options):
        """The result, and whether it came with no warning."""
        options = {name: own for name, own in options.items() if own is not None}
        self.story += (
            f"; {[*map(rough, args)]} { {name: rough(own) for name, own in options.items()} }"
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", einop.ConvergenceWarning)
            result = solver(self.source, *args, rng=self.rng, **options)
        assert getattr(result, "converged", not caught) != bool(caught), (
            "the flag and the warning disagree"
        )
        assert not caught or self.may_fall_short, str(caught[0].message)
        return result, not caught

    @property
    def unresolved(self):
        """What an iteration cannot tell from zero. A matrix this small is otherwise formed."""
        return 100 * self.eps * (self.routes != "as it is" and max(self.matrix.shape) < 100)

    def tol(self):
        return rarely(self.rng, 1e-2, 1e-3, 1e-4, 0, 1e-4 if self.eps > 1e-10 else 1e-8)

    def draw_mass(self):
        rng, size = self.rng, len(self.matrix)
        line = np.eye(size) * 4 + np.eye(size, k=1) + np.eye(size, k=-1)
        turn = np.linalg.qr(gaussian((size, size), self.wide.dtype, rng.integers(999))).Q
        cells = 10 ** rng.uniform(-pick(rng, 0.3, 1.5), 0, size)
        mass = pick(
            rng, line, np.diag(cells), cells * line * cells[:, None], turn * cells @ turn.conj().T
        )
        mass = ((mass + mass.conj().T) * pick(rng, 1, 1e-6, 1e6)).astype(self.dtype)
        wrap = pick(rng, np.asarray, scipy.sparse.csr_array, scipy.sparse.csr_array, hidden)
        self.story += f", mass by {wrap.__name__}"
        return mass.astype(self.wide.dtype), wrap(mass)

    def eigh(self):
        rng, size, A = self.rng, len(self.matrix), self.wide
        k = int(min(size, pick(rng, 1, 2, *rng.integers(3, 13, 4), rng.integers(1, size + 1))))
        M, mass = self.draw_mass() if rng.random() < 0.3 else (np.eye(size), None)
        true, of_mass = scipy.linalg.eigh(A, M, eigvals_only=True), np.linalg.eigvalsh(M)
        which, near, inverse = pick(rng, "largest", "smallest", "magnitude", None, None), None, None
        if which is None:
            near = pick(
                rng,
                0.0,
                *rng.choice(true, 2),
                rng.uniform(true[0], true[-1]),
                true[-1] * 1.5,
                -1e4 * abs(true).max(),
            )
            if (
                rng.random() < 0.2
                and abs(true - near).min() > 1e3 * self.eps * abs(true).max()
                and abs(near) < 9 * abs(true).max()
            ):
                inverse = hidden(np.linalg.inv(A - near * M) / self.scale)
        tol, start = self.tol(), rarely(rng, np.ones(size), np.eye(size)[0], share=0.1)
        options = {"which": which, "mass": mass, "inverse": inverse, "tol": tol, "start": start}
        self.may_fall_short |= tol == 0 and (mass is not None or inverse is not None)
        result, converged = self.call(einop.eigh, k, near=near and near * self.scale, **options)

        values, V = result.values.astype(float) / self.scale, result.vectors.astype(A.dtype)
        loss = abs(V.conj().T @ M @ V - np.eye(k)).max()
        assert loss <= max(300 * self.eps, 1e-10) * (of_mass[-1] / of_mass[0]) ** 0.5, (
            f"orthogonality is off by {loss:.1e}"
        )
        measured = np.linalg.norm(A @ V - M @ V * values, axis=0) / np.linalg.norm(V, axis=0)
        norms = self.values[0] + (0 if mass is None else abs(values) * of_mass[-1])
        rounding = (60 + size / 4) * self.eps * norms
        assert (
            abs(result.residuals / self.scale - measured) <= 0.05 * measured + rounding
        ).all(), "false residuals"
        if not converged:
            return
        tol = self.default if tol is None else tol or 100 * self.eps
        assert (measured <= tol * norms + rounding / 6).all(), f"residual {measured.max():.1e}"
        ranks = {"largest": np.negative, "smallest": np.positive, "magnitude": lambda x: -abs(x)}
        rank = ranks.get(which, lambda x: abs(x - np.clip(near, true[0], true[-1])))
        errors = abs(rank(values) - np.sort(rank(true))[:k])
        assert errors.max() <= np.max(tol * norms + rounding) / of_mass[0], (
            f"a value is off by {errors.max():.1e} ({result.method})"
        )

    def lstsq(self):
        rng, A, (m, n), norm = self.rng, self.wide, self.matrix.shape, self.values[0]
        count, level = pick(rng, 1, 1, 3), pick(rng, 0, 1e-8, 1e-3, 0.05, 1e3)
        clean = A @ gaussian((n, count), A.dtype, rng.integers(999))
        error = gaussian((m, count), pick(rng, A.dtype, A.dtype, complex), rng.integers(999))
        error *= (
            level * (np.linalg.norm(clean, axis=0) if norm else 1) / np.linalg.norm(error, axis=0)
        )
        b = (clean + error).astype(
            np.result_type(self.dtype, "c8" if error.dtype.kind == "c" else "f4")
        )
        rule = pick(rng, "plain", "plain", "damp", "noise", "gcv", "penalty", "penalty and noise")
        damp = (
            norm * pick(rng, 1e-4, 1e-2, 0.3, 5) * self.scale
            if rule in ("damp", "penalty")
            else None
        )
        noise = pick(rng, 0.002, 0.06, 0.5) if "noise" in rule else None
        L = np.diff(np.eye(n), axis=0) if "penalty" in rule and 1 < n < 400 else None
        penalty = (
            None
            if L is None
            else pick(rng, np.asarray, scipy.sparse.csr_array, hidden)(L.astype(b.real.dtype))
        )
        start = rarely(
            rng, gaussian((n, count), self.dtype) / self.scale, share=0.3 * (rule == "damp")
        )
        tol, is_relaxed = self.tol(), self.may_fall_short
        self.may_fall_short = True  # judged below
        options = {"noise": noise, "penalty": penalty, "tol": tol, "start": start}
        result, converged = self.call(
            einop.lstsq, b, damp="gcv" if rule == "gcv" else damp, **options
        )

        tol = self.default if tol is None else tol or 100 * self.eps
        X, damps = result.x.astype(np.result_type(A, b)) * self.scale, result.damp / self.scale
        has_excuse, plain = is_relaxed, np.linalg.svd(A, full_matrices=False)
        for x, target, damp, reported in zip(
            X.T, b.T.astype(X.dtype), damps, result.residual, strict=True
        ):
            whole_residual, is_live = np.linalg.norm(target - A @ x), A.any(axis=1)
            if np.linalg.norm(target[~is_live]) >= (noise or 0) * np.linalg.norm(target):
                target = target * is_live  # the rest is no data
            size, r = np.linalg.norm(target), target - A @ x
            # The penalty's rows; a plain damping is applied without them, to spare time.
            stack = A if L is None else np.vstack([A, damp * L])
            _, s, Vh = plain if L is None else np.linalg.svd(stack, full_matrices=False)
            rounding = (20 + max(m, n) / 4) * self.eps * (s[0] * np.linalg.norm(x) + size)
            assert abs(reported - whole_residual) <= rounding + 10 * self.eps * reported, (
                "a false residual"
            )
            has_excuse |= rounding > tol * size / 4
            if noise:
                kept = plain.U[:, self.values > max(tol, self.default) * 100 * norm]
                has_excuse |= (
                    np.linalg.norm(target - kept @ (kept.conj().T @ target)) > noise * size
                )
            if not converged:
                continue
            whole = np.append(target, np.zeros(len(stack) - m)) - stack @ x
            sizes = (norm, np.linalg.norm(r)) if L is None else (s[0], np.linalg.norm(whole))
            gradient = np.linalg.norm(stack.conj().T @ whole - (L is None) * damp**2 * x)
            assert (
                gradient <= sizes[0] * (tol * sizes[1] + rounding)
                or sizes[1] <= tol * size + rounding
            ), "not solved"
            live = Vh[s > 1e-3 * self.eps * s[0]] if s[0] else Vh[:0]
            if start is None and len(live) and s[len(live) - 1] > 1e-3 * s[0]:
                outside = np.linalg.norm(x - live.conj().T @ (live @ x))
                assert outside <= 1e5 * self.eps * (np.linalg.norm(x) + size / s[0]), (
                    "not of least norm"
                )
            if noise and size:
                assert np.linalg.norm(r) <= (1.002 * noise + tol) * size + rounding, (
                    "above the noise"
                )
                if L is None and tol < 1e-9:
                    assert np.linalg.norm(r) >= 0.999 * noise * size - rounding, "below the noise"
        assert converged or has_excuse, "it fell short"

    def norm(self):
        tol = pick(self.rng, 1e-3, 1e-3, 0.1, 1e-4, 1e-4 if self.eps > 1e-10 else 1e-9)
        true, rounding = self.values[0], (20 + max(self.matrix.shape) / 4) * self.eps
        found = self.call(einop.norm, tol=tol)[0] / self.scale
        assert true * (1 - rounding) <= found <= true * (1 + tol + rounding), (
            f"{found / true - 1:.1e}"
        )
        found = self.call(einop.norm, "fro", tol=tol)[0] / self.scale
        assert abs(found - np.linalg.norm(self.values)) <= (6 * tol + rounding) * np.linalg.norm(
            self.values
        ), "fro"

    @property
    def zero(self):
        """The share of the norm that rounding cannot tell from zero, if the lines are alike."""
        return max(2 * self.eps, np.finfo(float).eps * (4 + max(self.matrix.shape) ** 0.5))

    @property
    def is_graded(self):
        """Values far below the norm may then be real, which `units_campaign` judges."""
        peaks = (abs(self.wide).max(axis=axis) for axis in (0, 1))
        return any(((side > 0) & (side < 0.2)).any() for side in peaks)

    def cond(self):
        tol = pick(self.rng, 1e-3, 1e-3, 1e-5, 0.05)
        found, converged = self.call(einop.cond, tol=tol)
        true, rounding = self.values[-1] / (self.values[0] or 1), 8 * self.eps + self.unresolved
        if found == np.inf:
            assert true <= self.zero * (1 + tol) + rounding or not converged, (
                f"infinite for {1 / true:.1e}"
            )
        elif converged:
            assert abs(1 / found - true) <= 1.1 * tol * true + rounding + self.zero / 4, (
                f"{found:.6e}, 1 / {true:.6e}"
            )
            assert self.is_graded or true >= self.zero / 2 - 2 * self.eps - self.unresolved, (
                "finite"
            )

    def null_space(self):
        norm, (m, n) = self.values[0], self.matrix.shape
        edge = rarely(self.rng, 1e-3 * norm, 0.0, 1.5 * np.sort(self.values)[min(m, n) // 10])
        with campaign.refusal_if(edge and edge < 2 * self.zero * norm):
            N, converged = self.call(einop.null_space, threshold=edge and edge * self.scale)
            N, is_default, edge = N.astype(self.wide.dtype), not edge, edge or self.zero * norm
            assert abs(N.conj().T @ N - np.eye(N.shape[1])).max(initial=0) <= max(
                300 * self.eps, 1e-10
            )
            if not converged:
                return
            values = np.append(self.values, np.zeros(n - min(m, n)))
            doubt = (30 * self.eps + self.unresolved) * norm + 0.02 * edge
            if is_default:
                fewest = n - min(m, n) if self.is_graded else (values <= self.eps * norm / 2).sum()
            else:
                fewest = (values <= edge - doubt).sum()
            assert fewest <= N.shape[1] <= (values <= edge + doubt).sum(), (
                f"{N.shape[1]}, not {fewest}"
            )
            assert np.linalg.norm(self.wide @ N, axis=0).max(initial=0) <= edge + doubt, "not null"

    def trace(self):
        values, norm = np.linalg.eigvalsh(self.wide), self.values[0] or 1
        unit = norm * self.scale
        functions = [
            None,
            None,
            lambda x: np.exp(3 * x / unit),
            lambda x: np.log(1.01 + x / unit),
            lambda x: (x / unit) ** 2,
            lambda x: 1 / (1.1 - x / unit),
        ]
        index, tol = int(self.rng.integers(len(functions))), pick(self.rng, 1e-2, 1e-2, 0.05, 1e-4)
        self.story += f", f {index}"
        terms = (functions[index] or np.asarray)(values * self.scale)
        result, converged = self.call(einop.trace, f=functions[index], tol=tol)
        rounding = 300 * self.eps * len(terms) * abs(terms).max()
        assert abs(float(result) - terms.sum()) <= 7 * result.error + rounding, (
            f"{result}, {terms.sum()}"
        )
        assert not converged or result.error <= tol * abs(result.value)


SOLVERS = "eigh", "lstsq", "norm", "cond", "null_space", "trace"


def run_one(solver, seed):
    """Raise if this case goes wrong, with a note of what it was."""
    rng = np.random.default_rng([seed, SOLVERS.index(solver), 24])
    case = Case(rng, is_hermitian=solver in ("eigh", "trace"))

    def story():
        return f"{solver}: {case.story}; {case.container}, {case.routes}"

    campaign.check(getattr(case, solver), ROUTES[case.routes], story, case.matrix)


if __name__ == "__main__":
    campaign.main(campaign.each_of(SOLVERS, run_one), __doc__)
