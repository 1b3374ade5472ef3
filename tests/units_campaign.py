"""Badly scaled cases, judged by the error of the answer: python tests/units_campaign.py 0 20000

A well-scaled matrix gets rescaled rows and columns, penalties or zero rows, in either precision.
Each seed gives one case of each solver, or of those that the variable SOLVERS lists. With the
entries at hand, the answer must be right. Where the direct routes are taken away, as for a huge
function, a solver may instead say that it has not converged.
"""

import warnings
from unittest import mock

import campaign
import numpy as np
import references
import scipy.sparse
from campaign import pick, rarely
from helpers import Stream, hidden

import einop
from einop._run import costs, planning, swamping
from einop._run.systems import factors
from einop._solvers.systems.lstsq import choice, problem
from einop._solvers.systems.lstsq.routes import factorised

NOT_SMALL = [(costs, "is_tiny", lambda _: False), (costs, "is_cheap_by_jacobi", lambda _: False)]
NOT_DENSE = [
    *NOT_SMALL,
    (costs, "is_last_resort", lambda _: False),
    (costs, "fits_densely", lambda _: False),
    (choice, "DIRECT", []),
    (problem, "patience_in", lambda _: 300),
    (planning, "patience_in", lambda _: 300),
    (factors.Factors, "inverse", mock.Mock(side_effect=factors.Declined)),
]
ROUTES = {
    "as it is": [],
    "not small": NOT_SMALL,
    "not dense": NOT_DENSE,
    "factorised": [
        *NOT_DENSE,
        (costs, "factorization", lambda *_: 0),
        (costs, "WORTH_PRICING", 0),
        (costs, "qr", lambda *_: 0),
        (choice, "DIRECT", [factorised]),
    ],
    "not formed": [*NOT_DENSE, (swamping, "_MOST_PROBES", 0)],
}
CONTAINERS = {
    "array": np.asarray,
    "csr": scipy.sparse.csr_array,
    "function": hidden,
    "stream": lambda matrix: Stream(matrix, pieces=2).operator(),
}


class Case:
    def __init__(self, rng):
        self.rng, self.dtype = rng, np.dtype(pick(rng, "f8", "f8", "f8", "f4", "f4", "c16", "c8"))
        self.eps = float(np.finfo(self.dtype).eps)
        self.is_single = self.eps > 1e-10
        self.container = pick(rng, "array", "csr", "csr", "function", "function")
        self.container = rarely(rng, "stream", share=0.03) or self.container
        self.routes = pick(rng, *ROUTES)
        self.tol = rarely(rng, 1e-2, 1e-3, 1e-4, 0, share=0.3)
        self.story = [str(self.dtype), self.container, self.routes, f"tol={self.tol}"]
        # What LAPACK would keep on the well-scaled problem, with room for its condition number.
        self.error = max(3e-3 if self.is_single else 1e-6, 30 * (self.tol or 0))
        self.may_fall_short = (
            self.routes not in ("as it is", "not small") or self.container == "stream"
        )

    def pick(self, *choices):
        self.story.append(str(chosen := pick(self.rng, *choices)))
        return chosen

    def noise(self, *shape):
        """With few digits, so that sums and products of these are exact in either precision."""
        real, imaginary = np.round(16 * self.rng.standard_normal((2, *shape))) / 16
        return real + 1j * imaginary if self.dtype.kind == "c" else real

    def units(self, size, most):
        """Powers of two, over up to so many decades."""
        decades = self.pick(2, 4, most // 2, most)
        shares = {
            "all": self.rng.random(size),
            "one": np.arange(size) == self.rng.integers(size),
            "all but one": np.arange(size) != self.rng.integers(size),
            "some": self.rng.random(size) < 0.3,
        }[self.pick("all", "one", "all but one", "some")]
        return 2.0 ** np.round(np.log2(10) * decades * (shares - pick(self.rng, 0, 0.5, 1)))

    def mesh(self):
        """The Laplacian of a line or a grid, and which nodes are on its edge."""
        sides = self.pick((12,), (30,), (60,), (4, 5), (6, 6), (7, 8))
        matrix = np.zeros((1, 1))
        for n in sides:
            line = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
            matrix = np.kron(matrix, np.eye(n)) + np.kron(np.eye(len(matrix)), line)
        return matrix, np.pad(np.zeros(np.subtract(sides, 2)), 1, constant_values=1).ravel()

    def pinned(self):
        matrix, edge = self.mesh()
        shift = self.pick(0, 0, 0.3, -0.7, -1.9) * np.eye(len(matrix))
        return matrix + shift + np.diag(edge * self.pick(1e4, 1e8, 1e12, 1e16, 1e20, 1e30))

    def saddle(self, most=30):
        """`[[μ K, G], [Gᴴ, 0]]`, whose every line has an entry of G; and its units."""
        n = int(self.rng.integers(4, most))
        m = int(self.rng.integers(1, n // 2 + 1))
        G = self.noise(n, m) / 4 + 4 * (np.arange(n)[:, None] % m == np.arange(m))
        K, root = (
            4 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1),
            2.0 ** self.pick(-25, -15, -8, 8),
        )
        units = np.r_[np.full(n, root), np.full(m, 1 / root)]
        return units[:, None] * np.block([[K, G], [G.conj().T, np.zeros((m, m))]]) * units, units

    def hermitian(self):
        kind = self.pick("pinned", "pinned", "covariance", "indefinite", "mesh")
        if kind == "pinned":
            return self.pinned() * self.pick(1, 1, -1)
        n = int(self.rng.integers(2, 50))
        samples, signs = self.noise(4 * n + 8, n), self.rng.choice([-1, 1], n)
        matrix = samples.conj().T @ samples / len(samples)
        if kind == "indefinite":
            matrix = matrix / 4 + np.diag(3 * signs)
        matrix = self.mesh()[0] if kind == "mesh" else matrix
        units = self.units(len(matrix), 8 if self.is_single else 16)
        return units[:, None] * matrix * units

    def general(self, most_cols=40):
        """A matrix, and the units of its rows and its columns."""
        n = int(self.rng.integers(2, most_cols))
        m = pick(self.rng, n, 2 * n + 3, 2 * n + 3, max(n // 2, 1))
        matrix = self.noise(m, n) * (self.rng.random((m, n)) < self.pick(1, 1, 0.3))
        matrix += np.round(3 * n**0.5) * (
            np.arange(m)[:, None] % min(m, n) == np.arange(n) % min(m, n)
        )
        sides, most = self.pick("rows", "columns", "columns", "both"), 8 if self.is_single else 16
        rows = np.ones(m) if sides == "columns" else self.units(m, most)
        cols = np.ones(n) if sides == "rows" else self.units(n, most)
        self.story.append(f"{m} by {n}")
        return matrix, rows, cols

    def with_dependent_columns(self, matrix):
        """Some columns become copies or sums of the first ones, or zeros; and how many did."""
        n = matrix.shape[1]
        count = min(self.pick(1, 1, 2, 5), n // 2)
        for column in range(n - count, n):
            sources = self.rng.choice(n - count, min(pick(self.rng, 0, 1, 1, 3), n - count), False)
            matrix[:, column] = matrix[:, sources].sum(axis=1)
        return matrix

    def any_matrix(self):
        if (kind := self.pick(*["general"] * 4, "pinned", "pinned", "saddle")) != "general":
            return self.pinned() if kind == "pinned" else self.saddle()[0]
        matrix, rows, cols = self.general()
        if self.rng.random() < 0.15 and len(matrix) > matrix.shape[1]:
            matrix[-2:] = 0
        return rows[:, None] * matrix * cols

    def call(self, solver, matrix, *args, **options):
        """The result, or None if it rightly says that it has not converged."""
        self.matrix = matrix.astype(self.dtype)
        self.wide = self.matrix.astype(np.result_type(self.dtype, float))
        source = CONTAINERS[self.container](self.matrix)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", einop.ConvergenceWarning)
            result = solver(source, *args, rng=self.rng, **options)
        assert getattr(result, "converged", not caught) != bool(caught), (
            "the flag and the warning disagree"
        )
        assert not caught or self.may_fall_short, str(caught[0].message)
        return None if caught else result

    def assert_placed(self, value, place, count_below, slack=0.0):
        """The value that so many others lie below is within the allowed error of this one."""
        error = self.error * abs(value) + slack
        assert count_below(value - error)[0] <= place < count_below(value + error)[1], (
            f"value {place} is not {value:.6e}"
        )

    def eigh(self):
        A, rng = self.hermitian(), self.rng
        n, M, mass, finite = len(A), np.eye(len(A)), None, len(A)
        where = self.pick("smallest", "smallest", "largest", "magnitude", "near")
        if kind := rarely(rng, "plain", "alike", "cells", "massless"):
            self.story.append(f"mass {kind}")
            M = (4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 4
            units = np.ones(n) if kind == "plain" else self.units(n, 4 if self.is_single else 8)
            if kind == "massless" and A[0, 0].real > 0 and references.inertia(A)[1] == 0:
                units, where = 1.0 * (np.arange(n) % 2 == 0), self.pick("smallest", "near")
                finite = int(units.sum())
            if kind == "alike" and abs(A).max() < 1e17:
                A = units[:, None] * A * units
            M = units[:, None] * M * units
            mass = pick(rng, np.asarray, scipy.sparse.csr_array, hidden)(M.astype(self.dtype))
        k = int(min(finite, pick(rng, 1, 3, 3, 6, 10)))
        is_massive = M.diagonal() > 0
        quotients = A.diagonal().real[is_massive] / M.diagonal()[is_massive]
        near = float(rng.choice([0, 0.777 * rng.choice(quotients)])) if where == "near" else None
        options = {"which": where} if near is None else {"near": near}
        self.story.append(f"n={n} k={k} {options}")
        if finite < n and near is not None and self.routes == "not formed":
            self.container = "csr"  # products alone are refused
        if not (result := self.call(einop.eigh, A, k, mass=mass, tol=self.tol, **options)):
            return
        self.story.append(result.method)
        values, V = result.values.astype(float), result.vectors.astype(self.wide.dtype)
        assert abs(V.conj().T @ M @ V - np.eye(k)).max() < max(1e3 * self.eps, 1e-9), (
            "not orthonormal"
        )

        def below(point):
            return references.eigenvalues_below(self.wide, M, point)

        # The well-scaled problem errs by a share of the lines that a vector lies on.
        weights, sizes = abs(V) ** 2 * M.diagonal()[:, None], abs(quotients)
        seen = np.exp(np.log(sizes) @ weights[is_massive] / weights.sum(axis=0))
        slacks = max(1e3 * self.eps, 3 * (self.tol or 0)) * (seen + abs(near or 0))
        for index in sorted({0, k // 2, k - 1}):
            value, slack = values[index], slacks[index]
            if where in ("smallest", "largest"):
                self.assert_placed(
                    value, index if where == "smallest" else n - 1 - index, below, slack
                )
                continue

            def within(distance, centre=near or 0):
                low, high = below(centre - distance), below(centre + distance)
                return (high[0] - low[1], high[1] - low[0]) if distance > 0 else (0, 0)

            place = n - 1 - index if near is None else index
            self.assert_placed(abs(value - (near or 0)), place, within, slack)

    def svd(self):
        A, which = self.any_matrix(), self.pick("smallest", "largest")
        k = int(min(*A.shape, pick(self.rng, 1, 3, 3, 6, 10)))
        self.story.append(f"k={k}")
        if not (result := self.call(einop.svd, A, k, which=which, tol=self.tol)):
            return
        self.story.append(result.method)
        for side in result.U, result.V:
            assert abs(side.conj().T @ side - np.eye(k)).max() < max(1e3 * self.eps, 1e-9), (
                "not orthonormal"
            )
        for index in sorted({0, k // 2, k - 1}):
            self.assert_placed(
                float(result.s[index]),
                index if which == "smallest" else min(A.shape) - 1 - index,
                lambda point: references.singular_values_below(self.wide, point),
                max(1e3 * self.eps, 3 * (self.tol or 0))
                * float(result.s[index])
                * self.condition(A),
            )

    def condition(self, matrix):
        """A mesh's smallest values lie far below its lines."""
        return len(matrix) ** 2 / 4 if "pinned" in self.story else 1

    def cond(self):
        if is_singular := self.rng.random() < 0.25:
            matrix, rows, cols = self.general()
            if len(matrix) < matrix.shape[1]:
                matrix, rows, cols = matrix.T, cols, rows
            is_singular = matrix.shape[1] > 1
            A = rows[:, None] * self.with_dependent_columns(matrix) * cols
        else:
            A = self.any_matrix()
        tol = self.tol or 1e-3
        if (found := self.call(einop.cond, A, tol=tol)) is None:
            return
        assert (found == np.inf) == is_singular, f"{found:.1e}"
        if not is_singular:
            self.error = 1.1 * tol + 30 * self.eps * self.condition(A)
            least = np.linalg.norm(self.wide, 2) / found
            self.assert_placed(
                least, 0, lambda point: references.singular_values_below(self.wide, point)
            )

    def null_space(self):
        if (kind := self.pick(*["general"] * 5, "pinned", "saddle")) != "general":
            null = self.call(
                einop.null_space, self.pinned() if kind == "pinned" else self.saddle()[0]
            )
            assert null is None or not null.size, f"{null.shape[1]} null vectors, not 0"
            return
        matrix, rows, cols = self.general()
        matrix = self.with_dependent_columns(matrix) if self.rng.random() < 0.7 else matrix
        if (null := self.call(einop.null_space, rows[:, None] * matrix * cols)) is None:
            return
        null, nullity = (
            null.astype(self.wide.dtype),
            matrix.shape[1] - np.linalg.matrix_rank(matrix),
        )
        assert null.shape[1] == nullity, f"{null.shape[1]} null vectors, not {nullity}"
        assert abs(null.conj().T @ null - np.eye(nullity)).max(initial=0) < max(
            1e3 * self.eps, 1e-9
        )
        # What the reference solve leaves of a vector is its part in the true null space.
        mixed = null @ self.noise(nullity)
        outside = references.least_squares(matrix * cols, mixed, is_image=True) if nullity else 0
        assert np.linalg.norm(outside) <= self.error * np.linalg.norm(mixed), "not null"

    def solve(self):
        kind = self.pick("general", "general", "hermitian", "hermitian", "pinned", "saddle")
        if kind == "general":
            while len((drawn := self.general(24))[0]) != len(drawn[2]):
                pass
            matrix, rows, cols = drawn
            A, b = rows[:, None] * matrix * cols, rows * self.noise(len(rows))
        elif kind == "hermitian":
            while len(A := self.hermitian()) > 36:
                pass
            cols = np.sqrt(abs(A.diagonal()))
            b = cols * self.noise(len(A))
        elif kind == "pinned":
            while len(A := self.pinned()) > 36:
                pass
            cols, b = np.ones(len(A)), A @ self.noise(len(A)) + self.noise(len(A))
        else:
            A, cols = self.saddle(16)
            b = cols * self.noise(len(A))
        b, M = b.astype(self.dtype), None
        if self.pick(False, False, True) and A.diagonal().all():
            M = np.diag(1 / A.diagonal()).astype(self.dtype)
        self.may_fall_short |= bool(self.tol)  # rounding in the heaviest rows may exceed it
        if result := self.call(einop.solve, A, b, tol=self.tol, preconditioner=M):
            true = references.least_squares(self.wide, b)
            error = np.linalg.norm(cols * (result.x - true)) / (np.linalg.norm(cols * true) or 1)
            assert error <= self.error * self.condition(A), f"x is off by {error:.1e}"

    def lstsq(self):
        rng, most = self.rng, 12 if self.dtype.kind == "c" else 24
        kind = self.pick(
            "general", "general", "dependent", "damped", "penalty", "pinned", "masked", "saddle"
        )
        options, L, is_regular = {}, None, True
        if kind == "pinned":
            while len(A := self.pinned()) > 36:
                pass
            cols, b = np.ones(len(A)), A @ self.noise(len(A)) + self.noise(len(A))
        elif kind == "saddle":
            A, cols = self.saddle(most * 2 // 3)
            b = cols * self.noise(len(A))
            cols = np.ones(len(A)) if self.may_fall_short else cols  # products cannot find them
        elif kind == "penalty":
            n = int(rng.integers(6, most))
            A = {
                "mask": np.eye(n)[::3],
                "twice": np.eye(n)[::3].repeat(2, axis=0),
                "zeros": np.diag(np.arange(n) % 3 == 0) * 1.0,
                "means": np.eye(n // 2 + 1).repeat(2, axis=1)[:, :n],
            }[self.pick("mask", "twice", "zeros", "means")]
            L, cols, b = np.diff(np.eye(n), self.pick(1, 2), axis=0), np.ones(n), self.noise(len(A))
            penalty = CONTAINERS[self.container](L.astype(self.dtype))
            options = {
                "penalty": penalty,
                "damp": 2.0 ** self.pick(-40, -20, -10, -5, 5, 10, 20, 40),
            }
        else:
            matrix, rows, cols = self.general(most)
            if kind == "dependent" or (kind == "damped" and rng.random() < 0.3):
                matrix, is_regular = self.with_dependent_columns(matrix), False
            b = rows * (
                matrix @ self.noise(len(cols)) + self.pick(0, 2**-10, 1) * self.noise(len(rows))
            )
            A = rows[:, None] * matrix * cols
            if kind == "masked" and len(A) > len(cols):
                A[len(cols) :][rng.random(len(A) - len(cols)) < 0.5] = 0
            if kind == "damped":
                L = np.eye(len(cols))
                options = {
                    "damp": float(rng.choice(rows) * rng.choice(cols) * 2.0 ** self.pick(-10, 0))
                }
        b = b.astype(self.dtype)
        if not (result := self.call(einop.lstsq, A, b, tol=self.tol, **options)):
            return
        whole = self.wide if L is None else np.vstack([self.wide, options["damp"] * L])
        b = np.pad(b, (0, len(whole) - len(b)))
        true = references.least_squares(whole, b)

        def distance(x):
            return max(
                np.linalg.norm(c * (x - true)) / (np.linalg.norm(c * true) or 1) for c in (1, cols)
            )

        allowed = max(
            self.error * self.condition(A) ** 0.5, 3e-4 * self.may_fall_short, 100 * (self.tol or 0)
        )
        if (error := distance(result.x)) > allowed:  # unless rounding each entry does as much
            shaken = whole * (1 + self.eps * self.noise(*whole.shape)) if is_regular else whole
            moved = references.least_squares(shaken, b * (1 + self.eps * self.noise(len(b))))
            assert error <= 100 * distance(moved), f"x is off by {error:.1e}"


SOLVERS = "eigh", "svd", "lstsq", "cond", "null_space", "solve"


def run_one(solver, seed):
    """Raise if this case goes wrong, with a note of what it was."""
    case = Case(np.random.default_rng([seed, SOLVERS.index(solver), 31]))
    campaign.check(
        getattr(case, solver), ROUTES[case.routes], lambda: f"{solver}: {', '.join(case.story)}"
    )


if __name__ == "__main__":
    campaign.main(campaign.each_of(SOLVERS, run_one), __doc__)
