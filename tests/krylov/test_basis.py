"""A basis stays orthonormal, whatever it is extended by."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_triplets, gaussian, hidden
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop._krylov import gram_schmidt
from einop._krylov.gram_schmidt import extend, orthonormal


@given(
    known=st.integers(0, 12),
    kinds=st.lists(
        st.sampled_from(["zero", "inside", "nearly", "new", "again"]), min_size=1, max_size=5
    ),
    dtype=st.sampled_from(DTYPES),
    scale=st.sampled_from([1e-25, 1, 1e25]),
    support=st.sampled_from([12, 14]),
)
def test_any_block_extends_a_basis(known, kinds, dtype, scale, support):
    rng, eps = np.random.default_rng(known), np.finfo(dtype).eps
    basis = np.zeros((known, 14), dtype)
    if known:
        basis[:, :support] = orthonormal(gaussian((known, support), dtype), rng)
    rows = [gaussian(14, dtype)]
    for seed, kind in enumerate(kinds):
        inside, new = gaussian(known, dtype, seed) @ basis, gaussian(14, dtype, seed)
        choices = {"zero": 0 * new, "inside": inside, "nearly": inside + 50 * eps * new, "new": new}
        rows.append(choices.get(kind, rows[-1]))
    block = (scale * np.array(rows[1:])).astype(dtype)
    with np.errstate(over="ignore", under="ignore"):
        overlap, weights, vectors = extend(basis, block.copy(), rng)
    both = np.concatenate([basis, vectors])
    assert len(both) == min(14, known + len(block))
    np.testing.assert_allclose(both @ both.conj().T, np.eye(len(both)), atol=50 * eps)
    np.testing.assert_allclose(overlap @ basis + weights @ vectors, block, atol=300 * eps * scale)


@pytest.mark.parametrize("block", [None, 2, 5])
@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("rank", [4, 30])
def test_zero_rows_and_columns(rank, method, block):
    for seed in range(4):
        matrix = np.zeros((900, 700))
        matrix[:rank, :rank] = gaussian((rank, rank), seed=seed)
        spectrum = np.r_[np.linalg.svd(matrix[:rank, :rank], compute_uv=False), 0, 0]
        result = einop.svd(hidden(matrix), 6, method=method, block_size=block)
        assert_triplets(matrix, result, spectrum=spectrum)


@pytest.mark.filterwarnings("ignore::einop.ConvergenceWarning")
@pytest.mark.parametrize(("block", "basis"), [(16, 37), (1, 7)])
def test_many_restarts_leave_both_bases_orthonormal(block, basis):
    matrix = np.diag(np.r_[0, 0, 0, np.linspace(0.02, 1, 117)])
    options = {"block_size": block, "basis_size": basis, "max_restarts": 250}
    result = einop.svd(matrix, 5, which="smallest", **options)
    for side in (result.U, result.V):
        np.testing.assert_allclose(side.T @ side, np.eye(5), atol=1e-12)


def test_golub_kahan_makes_few_passes_over_its_two_bases(monkeypatch):
    """Drift that stays in one basis would force a pass over the other at every step."""
    passes, project_out = [], gram_schmidt.project_out

    def counted(rows, block):
        passes.append(len(rows) > 30)
        return project_out(rows, block)

    monkeypatch.setattr(gram_schmidt, "project_out", counted)
    values = np.r_[0.004, 0.008, np.linspace(0.012, 1, 20_000)]
    matrix = scipy.sparse.diags_array(values).tocsr()
    result = einop.svd(hidden(matrix), 2, which="smallest", basis_size=100)
    assert_triplets(matrix, result, "smallest", values)
    assert sum(passes) < result.products / 10
