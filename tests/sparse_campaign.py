"""Sparse matrices behind functions, against LAPACK: python tests/sparse_campaign.py 0 5000

Each seed gives one case of `to_sparse`; of `eigh` or `svd` on a function; of those with a
preconditioner, good or bad; and of `solve`, `lstsq`, `cond`, `null_space` or a log-determinant. Or
of those that the variable SOLVERS lists. Some functions just miss being sparse.
"""

import warnings

import campaign
import numpy as np
import scipy.linalg
import scipy.sparse
from campaign import pick
from helpers import gaussian, grid_laplacian, mesh_laplacian

import einop
from einop._direct import multigrid
from einop._run import costs, planning
from einop._run.systems import system
from einop._solvers.eigh import preconditioned

NOT_DENSE = [
    (costs, "is_tiny", lambda _: False),
    (costs, "is_last_resort", lambda _: False),
    (planning, "patience_in", lambda _: 2000),
    (system, "patience_in", lambda _: 2000),
    (preconditioned, "_PATIENCE", 200),
]
EAGER = [*NOT_DENSE, (costs, "WORTH_A_LOOK", 0), (costs, "recovery", lambda *_: 0)]
ROUTES = {
    "as it is": [],
    "not dense": NOT_DENSE,
    "factors at once": [*EAGER, (costs, "factorization", lambda *_: 0)],
    "multigrid at once": [
        *EAGER,
        (costs, "factorization", lambda *_: 1e30),
        (costs, "multigrid", lambda *_: -1e20),
        (multigrid, "_COARSEST", 10),
    ],
}
SOLVERS = "to_sparse", "spectrum", "preconditioned", "system"


class Case:
    def __init__(self, rng, solver):
        self.rng, self.story = rng, [solver]
        self.routes = self.pick(*ROUTES)
        self.dtype = np.dtype(self.pick("f8", "f8", "f8", "f4", "c16", "c8"))
        self.eps = float(np.finfo(self.dtype).eps)
        self.default = 1e-10 if self.eps < 1e-10 else 1e-5

    def pick(self, *choices):
        self.story.append(str(chosen := pick(self.rng, *choices)))
        return chosen

    def laplacian(self, size, decades):
        """Semidefinite, on a grid or a mesh, or on several equal bodies."""
        rng, kind = self.rng, self.pick("line", "plane", "solid", "mesh", "bodies", "fields")
        ends, seed = self.pick("held", "held", "free", "periodic"), rng.integers(999)
        axes = {"line": 1, "solid": 3}.get(kind, 2)
        copies = rng.integers(2, 5) if kind in ("bodies", "fields") else 1
        side = round((size / copies) ** (1 / axes))
        shape = side + rng.integers(0, self.pick(1, 3), axes)
        if kind == "mesh":
            matrix = mesh_laplacian(size, rng.integers(2, 4), decades, seed, ends == "held")
        else:
            matrix = grid_laplacian(shape, decades, seed, ends)
        coupling = np.eye(copies) + 0.2 * (kind == "fields")
        matrix = scipy.sparse.kron(coupling, matrix, "csr")
        if self.dtype.kind == "c":
            phases = scipy.sparse.diags_array(np.exp(2j * rng.random(matrix.shape[0])))
            matrix = phases @ matrix @ phases.conj()
        if self.pick(False, False, True):
            order = rng.permutation(matrix.shape[0])
            matrix = matrix[order][:, order]
        return scipy.sparse.csr_array(matrix)

    def near_miss(self, matrix):
        """The same with a Hermitian term that a careless recovery would miss."""
        kind, size = self.pick(*["exact"] * 4, "stray", "dense", "arrow"), matrix.shape[0]
        if kind == "exact":
            return matrix
        weight = abs(matrix).max() * self.pick(1, 1e-3, 1e-6, 1e-9) * self.pick(1, 1, -1)
        if kind == "dense":
            mode = np.cos(np.arange(size) * self.rng.integers(8) * np.pi / size)
            return scipy.sparse.csr_array(matrix + weight * np.outer(mode, mode) / size)
        extra = scipy.sparse.lil_array(matrix.shape)
        i, j = self.rng.integers(size, size=2)
        extra[i, j if kind == "stray" else slice(None)] = weight / (1 if kind == "stray" else size)
        return scipy.sparse.csr_array(matrix + extra + extra.T)

    def hidden(self, matrix, noise=0.0, has_adjoint=True, **declared):
        """The function, and the matrix as it has it, in double precision."""
        matrix, rng = matrix.astype(self.dtype), np.random.default_rng(0)
        adjoint, self.calls = matrix.conj().T.tocsr(), 0

        def function(x):
            self.calls += x.size // len(x)
            image = matrix @ x
            return image * (1 + noise * rng.standard_normal(image.shape)) if noise else image

        declared |= {"adjoint": adjoint.dot} if has_adjoint and not declared else {}
        shapes = {"row_shape": matrix.shape[0], "col_shape": matrix.shape[1]}
        batched = self.pick(False, False, True)
        A = einop.EinsteinOperator(
            function, dtype=self.dtype, batched=batched, **shapes, **declared
        )
        return A, matrix.astype(np.result_type(self.dtype, float))

    def call(self, solver, *args, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", einop.ConvergenceWarning)
            result = solver(*args, rng=self.rng, **options)
        self.story += [str(getattr(result, "counts", "")), *(str(w.message) for w in caught)]
        assert getattr(result, "converged", not caught) != bool(caught)
        return result, not caught

    def to_sparse(self):
        rng, decades = self.rng, self.pick(0, 0, 1, 3, 6)
        matrix = self.near_miss(self.laplacian(self.pick(6, 60, 400, 3000), decades))
        size, change = (
            matrix.shape[0],
            self.pick("none", "values", "cut", "units", "pinned", "mask"),
        )
        if change == "values":
            matrix.data = matrix.data * rng.uniform(-1, 1, matrix.nnz)
        elif change == "cut":
            matrix = self.pick_side(matrix[:: rng.integers(2, 5)])
        elif change != "none":
            left, right = 10 ** rng.uniform(-4, 4, (2, size))
            left, right = (left, right) if change == "units" else (left > 0.01, right > 0.01)
            pins = scipy.sparse.diags_array(1e20 * (rng.random(size) < 0.05))
            matrix = matrix + pins if change == "pinned" else (matrix * left[:, None]) * right
        noise = self.pick(0, 0, 0, 0, 1e-12, 1e-8, 1e-3)
        A, true = self.hidden(scipy.sparse.csr_array(matrix), noise, self.pick(True, False))
        fullest = np.diff(true.indptr).max()
        try:
            found = A.to_sparse()
        except ValueError as error:
            tallest, (rows, cols) = np.diff(true.tocsc().indptr).max(), true.shape
            is_full = fullest > 32 or tallest > max(rows / 4, 32 * rows / cols)
            assert "not sparse" in str(error) and (noise > 1e-5 or is_full), error
            assert self.calls < 30 or true.nnz < rows * cols / 2, "it was slow"
            return
        assert found.dtype == self.dtype and found.has_canonical_format
        errors = np.sqrt((abs(found - true) ** 2).sum(axis=1))
        assert (errors <= 200 * max(self.eps, noise) * abs(true).sum(axis=1)).all(), "a row is off"
        is_ordinary = not (decades > 1 or noise or change in ("units", "pinned"))
        is_ordinary &= "exact" in self.story and change != "values"
        assert self.calls <= (25 if is_ordinary else 150) * fullest + 40, f"{self.calls} products"

    def pick_side(self, matrix):
        return matrix.T if self.pick(False, True) else matrix

    def pencil(self):
        """A Hermitian matrix, perhaps a mass, and the dense answers."""
        matrix = self.near_miss(self.laplacian(self.pick(90, 150, 250), self.pick(0, 0, 0.5, 2)))
        size, rng = matrix.shape[0], self.rng
        change = self.pick("none", "none", "none", "lifted", "lowered", "well", "pinned")
        added = {
            "lifted": np.full(size, 3.0),
            "lowered": np.full(size, -rng.uniform(0, 1)),
            "well": -(10 ** rng.uniform(-1, 1.5)) * (np.arange(size) == size // 3),
            "pinned": self.pick(1e6, 1e12, 1e20) * (rng.random(size) < 0.05),
        }.get(change, np.zeros(size))
        self.light = abs(matrix).sum(axis=0).max() + abs(added[added < 1e5]).max()
        self.scale = self.pick(1, 1, 1e-9, 1e9)
        self.is_pinned = change == "pinned"
        return (matrix + scipy.sparse.diags_array(added)).tocsr() * self.scale

    def mass(self, size):
        kind, cells = self.pick(None, None, "lumped", "full"), self.rng.uniform(0.5, 2, size)
        sides = cells[1:] ** 0.5 * cells[:-1] ** 0.5 / 4 * (kind == "full")
        matrix = scipy.sparse.diags_array([sides, cells, sides], offsets=[-1, 0, 1]).tocsr()
        return kind and (matrix * self.pick(1, 1e-6)).astype(np.finfo(self.dtype).dtype)

    def eigenvalues(self, true, mass):
        """With pinned unknowns, the low ones are the large ones of a shifted inverse."""
        dense = true.toarray() / self.scale
        weights = np.eye(len(dense)) if mass is None else mass.toarray().astype(float)
        self.unit = self.scale / weights.max()
        weights /= weights.max()
        if not self.is_pinned:
            return scipy.linalg.eigvalsh(dense, weights) * self.unit
        shift = 30 * self.light
        reciprocals = scipy.linalg.eigvalsh(weights, dense + shift * weights)[::-1]
        return (1 / np.maximum(reciprocals, 1e-200) - shift) * self.unit

    def check_values(self, found, true, tol):
        allowed = 30 * (tol or self.default) * self.light * self.unit
        if self.is_pinned:
            allowed = np.maximum(100 * allowed, 1e-4 * abs(true))
        assert len(found) == len(true), f"{len(found)} values, not {len(true)}"
        assert (abs(found - true) <= allowed).all(), f"{found} is not {true}"

    def eigenpairs(self, preconditioner_for=None):
        matrix, k = self.pencil(), self.pick(1, 2, 4, 7)
        mass, tol = self.mass(matrix.shape[0]), self.pick(None, None, None, 1e-4)
        asked = self.pick("lowest", "threshold", *["highest", "near"] * (not preconditioner_for))
        sign = -1 if asked == "highest" else 1
        A, true = self.hidden(sign * matrix, hermitian=True)
        values, options = self.eigenvalues(sign * true, mass), {"k": k, "tol": tol}
        options["which"] = "largest" if asked in ("highest", "near") else "smallest"
        wanted, gaps = values[:k], np.diff(values[:30])
        if asked == "near":
            options["near"] = values[k + 5] + 0.3 * gaps[k + 5]
            wanted = np.sort(abs(values - options["near"]))[:k]
        elif asked == "threshold":
            index = np.argmax(gaps[: 3 * k])
            if gaps[index] < 3000 * (tol or self.default) * self.light * self.unit:
                return
            options |= {"threshold": values[index] + gaps[index] / 2, "k": self.pick(None, None, k)}
            wanted = values[: index + 1][: options["k"]]
        if mass is not None:
            options["mass"] = self.pick_form(mass.astype(self.dtype))
        if preconditioner_for:
            options["preconditioner"] = preconditioner_for(true, mass, values)
        A = A if self.pick(True, True, False) else true.astype(self.dtype)
        result, converged = self.call(einop.eigh, A, **options)
        assert converged or self.routes != "as it is", "it fell short"
        if converged:
            found = sign * result.values.astype(float)
            found = np.sort(abs(found - options["near"])) if asked == "near" else found
            self.check_values(found, wanted, tol)

    def pick_form(self, matrix):
        if self.pick("matrix", "function") == "matrix":
            return matrix
        size = matrix.shape[0]
        return einop.EinsteinOperator(
            matrix.dot, row_shape=size, col_shape=size, dtype=matrix.dtype
        )

    def triplets(self, preconditioner_for=None):
        matrix, k = self.pencil(), self.pick(1, 3, 5)
        if self.is_pinned:
            return
        kind = self.pick("hermitian", "declared", "flow", *["cut"] * (not preconditioner_for))
        if kind in ("flow", "cut"):
            matrix = matrix + 0.3 * scipy.sparse.triu(matrix, 1)
        matrix = self.pick_side(matrix[:-9]) if kind == "cut" else matrix
        A, true = self.hidden(matrix.tocsr(), **{"hermitian": True} if kind == "declared" else {})
        options, self.unit = {}, self.scale
        if preconditioner_for:
            values = np.sort(np.linalg.eigvals(true.toarray()).real)
            options["preconditioner"] = preconditioner_for(true, None, values)
        result, converged = self.call(einop.svd, A, k, which="smallest", **options)
        assert converged or self.routes != "as it is", "it fell short"
        if converged:
            self.check_values(result.s, scipy.linalg.svdvals(true.toarray())[::-1][:k], None)

    def spectrum(self):
        getattr(self, self.pick("eigenpairs", "eigenpairs", "triplets"))()

    def preconditioned(self):
        getattr(self, self.pick(*["eigenpairs"] * 4, "triplets"))(self.preconditioner)

    def preconditioner(self, true, mass, values):
        """Good, poor, or no approximation to a definite inverse at all."""
        size, rng = true.shape[0], self.rng
        weights = np.eye(size) if mass is None else mass.toarray()
        kind = self.pick(
            *["exact", "rough", "jacobi", "sweep", "negative", "identity", "blind", "signs"],
            *["inside", "of A", "of its diagonal"],
        )
        gap = self.light * self.unit * 10 ** rng.uniform(-6, -1)
        shift = {"inside": values[rng.integers(1, 20)] + gap / 10}.get(kind, values[0] - gap)
        dense = true.toarray() - (-gap / 1e3 if kind.startswith("of") else shift) * weights
        dense, jitter = dense / self.scale, 10 ** rng.uniform(-0.5, 0.5, size)
        inverse, jacobi = np.linalg.inv(dense), np.diag(1 / dense.diagonal())
        is_seen = np.arange(size) > size // 4
        matrix = {
            "rough": inverse * jitter * jitter[:, None],
            "jacobi": jacobi,
            "of its diagonal": jacobi,
            "sweep": np.linalg.inv(np.tril(dense)),
            "negative": -inverse,
            "identity": np.eye(size),
            "blind": inverse * is_seen * is_seen[:, None],
            "signs": jacobi * rng.choice([-1, 1], size),
        }.get(kind, inverse)
        matrix = (matrix / self.pick(self.scale, 1)).astype(self.dtype)
        return matrix if self.pick("matrix", "function") == "matrix" else matrix.dot

    def system(self):
        job = self.pick("solve", "solve", "solve", "lstsq", "cond", "null_space", "logdet")
        matrix = self.near_miss(self.laplacian(self.pick(100, 250, 450), self.pick(0, 0, 1, 2)))
        size, rng = matrix.shape[0], self.rng
        if job not in ("logdet", "null_space") and self.pick("still", "still", "flow") == "flow":
            matrix = matrix + 0.3 * scipy.sparse.triu(matrix, 1)
        matrix = matrix[:, :-7] if job == "lstsq" else matrix * self.pick(1, 1, 1e-8, 1e8)
        noise = self.pick(0, 0, 0, 1e-12) if job == "solve" else 0
        has_adjoint = job != "solve" or self.pick(True, False)
        A, true = self.hidden(matrix.tocsr(), noise, has_adjoint)
        dense = true.toarray()
        values = scipy.linalg.svdvals(dense)
        condition = values[0] / max(values[-1], 1e-30 * values[0])
        is_regular = condition * self.eps < 1e-4
        b = (dense @ gaussian(dense.shape[1], dense.dtype, rng.integers(999))).astype(self.dtype)
        if job == "solve":
            try:
                result, converged = self.call(einop.solve, A, b)
            except ValueError as error:
                assert "singular" in str(error) and not is_regular, error
                return
            assert converged or not is_regular or self.routes != "as it is", "it fell short"
            allowed = 2 * self.default * np.linalg.norm(b)
            allowed += 300 * self.eps * values[0] * np.linalg.norm(result.x)
            assert not converged or np.linalg.norm(dense @ result.x - b) <= allowed, "x is off"
            is_bounded = np.linalg.norm(result.x) < 1e3 * size or "flow" in self.story
            assert not converged or is_bounded, "x has grown"
        elif job == "lstsq" and is_regular:
            b = (b + 1e-3 * values[0] * gaussian(size, seed=3)).astype(self.dtype)
            result, converged = self.call(einop.lstsq, A, b)
            x = np.linalg.lstsq(dense, b)[0]
            allowed = 10 * self.default * condition * (1 + 1e-3 * condition) * np.linalg.norm(x)
            assert not converged or np.linalg.norm(result.x - x) <= allowed, "x is off"
        elif job == "cond" and is_regular:
            found, converged = self.call(einop.cond, A)
            assert not converged or abs(found / condition - 1) < 3e-3, f"{found}, not {condition}"
        elif job == "null_space":
            shares = values / values[0] / self.eps
            # Rounding the entries moves a value by far less than the norm's rounding.
            least = 1 if "exact" in self.story or self.eps < 1e-10 else 1e-3
            if not ((shares > least) & (shares < 1e3)).any():
                found, converged = self.call(einop.null_space, A)
                assert not converged or found.shape[1] == (shares <= 1).sum(), found.shape
        elif job == "logdet" and is_regular and np.linalg.eigvalsh(dense)[0] > 0:
            found, converged = self.call(einop.trace, A, np.log)
            allowed = 6 * found.error + 10 * self.eps * (condition + abs(np.log(values)).sum())
            assert abs(found.value - np.log(values).sum()) <= allowed, found


def run_one(solver, seed):
    case = Case(np.random.default_rng([seed, SOLVERS.index(solver), 35]), solver)
    campaign.check(getattr(case, solver), ROUTES[case.routes], lambda: ", ".join(case.story))


if __name__ == "__main__":
    campaign.main(campaign.each_of(SOLVERS, run_one), __doc__)
