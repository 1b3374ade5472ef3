"""Random operators with structure, through every solver, against LAPACK on their matrices.

    python tests/structure_campaign.py 0 2000

Each case is a diagonal, a Kronecker product or sum with a shift, or a diagonal plus low rank; then
scaled, conjugated or inverted. No solver may assemble it, or iterate where its spectrum is exact.
"""

import functools
import warnings
from unittest import mock

import campaign
import numpy as np
import pytest
import scipy.sparse
from campaign import pick

import einop
from einop._direct import factorized, inverse, least_squares, shifted
from einop._run import costs

Op = einop.EinsteinOperator


class Case:
    def __init__(self, rng):
        self.rng, self.dtype = rng, np.dtype(pick(rng, "f8", "f8", "c16", "f4"))
        self.eps, self.story = float(np.finfo(self.dtype).eps), [str(self.dtype)]
        self.is_hermitian = rng.random() < 0.75
        self.is_definite = self.is_hermitian and rng.random() < 0.6
        self.kind = self.pick("diagonal", "kron", "kron", "kronsum", "low_rank", "updated")
        A = getattr(self, self.kind)()
        for _ in range(rng.integers(3)):
            change = self.pick("scaled", "adjoint", "transposed", "negated")
            scale = float(10 ** rng.uniform(-6, 6))
            A = {"scaled": scale * A, "adjoint": A.H, "transposed": A.T, "negated": -A}[change]
            self.is_definite &= change != "negated"
        self.A, self.size = A, A.shape[0]
        self.wide = A @ np.eye(self.size, dtype=np.result_type(self.dtype, float))
        self.values = np.linalg.svd(self.wide, compute_uv=False)
        self.condition = self.values[0] / self.values[-1]
        self.error = 300 * self.eps * self.condition

    def pick(self, *choices):
        self.story.append(str(choice := pick(self.rng, *choices)))
        return choice

    def noise(self, *shape):
        parts = self.rng.standard_normal((2, *shape))
        return (parts[0] + 1j * parts[1] if self.dtype.kind == "c" else parts[0]).astype(self.dtype)

    def weights(self, size):
        sizes = 10 ** self.rng.uniform(0, self.pick(0.3, 2), size)
        signs = 1 if self.is_definite else np.sign(self.noise(size).real)
        phases = 1 if self.is_hermitian else np.sign(self.noise(size))
        return (sizes * signs * phases).astype(self.dtype)

    def factor(self, is_hermitian=True):
        size = int(self.rng.integers(2, 9))
        basis = np.linalg.qr(self.noise(size, size))[0]
        matrix = basis * self.weights(size) @ basis.conj().T
        matrix = (matrix + matrix.conj().T) / 2 if is_hermitian else matrix
        form = self.pick("array", "array", "sparse", "diag", "eye")
        if form in ("diag", "eye"):
            return einop.diag(self.weights(size)) if form == "diag" else einop.eye(matrix)
        return matrix if form == "array" else scipy.sparse.csr_array(matrix)

    def shifted(self, A):
        shift = float(self.pick(0.3, 1e-2, 7.0)) * (1 if self.is_definite else self.pick(1, -1))
        shift *= 1j if self.dtype.kind == "c" and not self.is_hermitian else 1
        form = self.pick("eye", "diag", "sparse")
        if form == "sparse":
            return A + shift * Op(scipy.sparse.eye_array(A.shape[0], dtype=self.dtype))
        ones = np.ones(A.col_shape, self.dtype)
        return A + shift * (einop.eye(A) if form == "eye" else einop.diag(ones))

    def diagonal(self):
        return einop.diag(self.weights(40))

    def kron(self):
        return self.shifted(einop.kron(*(self.factor() for _ in range(self.pick(2, 2, 3)))))

    def kronsum(self):
        return self.shifted(einop.kronsum(*(self.factor() for _ in range(self.pick(2, 2, 3)))))

    def thin(self):
        size = int(self.rng.integers(40, 120))
        terms = []
        for _ in range(self.pick(1, 1, 2)):
            U = Op(self.noise(size, rank := int(self.rng.integers(1, 5))) / size**0.5)
            V = U if self.is_hermitian else Op(self.noise(size, rank))
            terms.append(U @ einop.diag(self.weights(rank)) @ V.H)
        return sum(terms)

    def low_rank(self):
        return self.shifted(self.thin())

    def updated(self):
        thin = self.thin()
        weights = self.weights(thin.shape[0])
        weights[3] *= self.pick(1, 1, 1e-9, 0)
        return thin + einop.diag(weights)

    def assert_close(self, found, expected, share):
        assert np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= share * np.linalg.norm(
            expected
        )

    def inv(self):
        b, solves = self.noise(self.size, 2), einop.inv(self.A)
        self.assert_close(solves @ b, np.linalg.solve(self.wide, b), self.error)
        self.assert_close(solves.H @ b, np.linalg.solve(self.wide.conj().T, b), self.error)
        self.assert_close(einop.svd(solves, 2).s, 1 / self.values[:-3:-1], self.error + 1e-9)

    def cholesky(self):
        if self.is_definite:
            F, b = einop.cholesky(self.A), self.noise(self.size)
            self.assert_close(F.H @ (F @ b), self.wide @ b, 300 * self.eps)
            self.assert_close(einop.inv(F) @ (F @ b), b, self.error)
        elif np.linalg.eigvalsh(self.wide)[0] < 0 and self.is_hermitian:
            with pytest.raises(ValueError, match="not Hermitian positive definite"):
                einop.cholesky(self.A)

    def lstsq(self):
        b = self.noise(*self.A.row_shape)
        damp = 0 if self.kind == "updated" else self.pick(0, 0, 0.1) * self.values[0]
        stack = np.vstack([self.wide, damp * np.eye(self.size)])
        expected = np.linalg.lstsq(stack, np.r_[b.ravel(), np.zeros(self.size)])[0]
        result = einop.lstsq(self.A, b, damp=damp)
        self.assert_close(result.x, expected, self.error)

    def svd(self):
        which = self.pick("largest", "smallest")
        result = einop.svd(self.A, 3, which=which)
        expected = self.values[:: 1 if which == "largest" else -1][:3]
        assert abs(result.s - expected).max() <= max(300 * self.eps, 1e-9) * self.values[0]
        assert self.kind == "updated" or result.products <= 12

    def eigh(self):
        if self.is_hermitian:
            values, way = np.linalg.eigvalsh(self.wide), self.pick("largest", "smallest", "near")
            near = self.rng.uniform(values[0], values[-1])
            result = einop.eigh(self.A, 3, **({"near": near} if way == "near" else {"which": way}))
            rank = {"largest": lambda x: -x, "smallest": lambda x: x}.get(
                way, lambda x: abs(x - near)
            )
            misses = rank(result.values.astype(float)) - np.sort(rank(values))[:3]
            assert abs(misses).max() <= max(300 * self.eps, 1e-9) * self.values[0]

    def norms(self):
        self.assert_close(einop.norm(self.A), self.values[0], 1.1e-3)
        self.assert_close(einop.norm(self.A, "fro"), np.linalg.norm(self.values), 5e-3)
        self.assert_close(einop.cond(self.A), self.condition, 1e-3 + self.error)
        assert einop.null_space(self.A).shape[-1] == 0

    def trace(self):
        result, rounding = einop.trace(self.A), 300 * self.eps * self.values.sum()
        assert abs(result.value - np.trace(self.wide)) <= rounding and not result.error
        if self.is_definite:
            result = einop.trace(self.A, np.log)
            assert abs(result.value - np.log(self.values).sum()) <= self.error * self.size
            assert not result.error and result.products < 20


SOLVERS = "inv", "cholesky", "lstsq", "svd", "eigh", "norms", "trace"


def assembling(assembled, size, backend, guard):
    assert backend.shape[0] < size, "the whole was assembled"
    return assembled(backend, guard)


def run(seed):
    """Raise if this seed's case goes wrong, with a note of what it was."""
    case = Case(np.random.default_rng([seed, 33]))
    if not case.error < 0.1:
        return
    parts_only = functools.partial(assembling, factorized.assembled, case.size)
    with (
        warnings.catch_warnings(action="error"),
        mock.patch.object(costs, "is_tiny", lambda _: False),
        mock.patch.object(factorized, "assembled", parts_only),
        mock.patch.object(inverse, "assembled", parts_only),
        mock.patch.object(least_squares, "assembled", parts_only),
        mock.patch.object(shifted, "assembled", parts_only),
    ):
        for solver in SOLVERS:
            try:
                getattr(case, solver)()
            except Exception as error:
                error.add_note(f"{solver}: {', '.join(case.story)}; {case.size=}")
                raise


if __name__ == "__main__":
    campaign.main(run, __doc__)
