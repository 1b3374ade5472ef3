"""The one iteration on indefinite eigenproblems: at either end, and at both."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, gaussian, hidden
from hypothesis import given
from hypothesis import strategies as st

from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.options import Options
from einop._solvers.eigh.iterated import eigenpairs

ENDS = "largest", "smallest", "magnitude"
BULK = np.linspace(-1, 1, 400)
SPECTRA = {
    "indefinite": np.r_[3, 2, -2.5, -4, BULK],
    "negative, with copies": np.r_[[-1.0] * 4, [-9.0] * 3, BULK - 5],
    "positive, with copies": np.r_[[1.0] * 4, [9.0] * 3, BULK + 5],
    "copies at zero": np.r_[[0.0] * 4, BULK - 2],
    "symmetric": np.r_[2, 2, -2, -2, 1.5, -1.5, BULK],
    "copies at the far end": np.r_[5, 4, 3, [-3.5] * 3, BULK + 1],
    "zero": np.zeros(50),
    "tiny": 1e-200 * np.r_[3, -2, -2, BULK],
}


def solved(matrix, k, which, tol=None, seed=0, **options):
    operator = CountingOperator(hidden(matrix)._parts.backend, Monitor())
    tolerance = Tolerance(tol, operator.dtype, len(matrix.diagonal()))
    with np.errstate(all="ignore"):
        options = Options(k, which, tolerance, np.random.default_rng(seed), **options)
        return eigenpairs(operator, options), operator.monitor.products


def assert_extreme(found, spectrum, which, tol):
    rank = {"largest": np.negative, "smallest": np.positive, "magnitude": lambda x: -abs(x)}[which]
    k, bound = len(found.values), tol * abs(spectrum).max()
    assert found.outcome is Outcome.CONVERGED and found.residuals.max() <= bound
    np.testing.assert_allclose(rank(found.values), np.sort(rank(spectrum))[:k], 0, 2 * bound)
    np.testing.assert_allclose(found.vectors @ found.vectors.conj().T, np.eye(k), 0, max(tol, 1e-9))


@pytest.mark.parametrize("options", [{}, {"block_size": 3}, {"basis_size": 30}])
@pytest.mark.parametrize("which", ENDS)
@pytest.mark.parametrize("name", SPECTRA)
def test_every_copy_is_found_whatever_its_sign(name, which, options):
    found, products = solved(scipy.sparse.diags_array(SPECTRA[name]), 5, which, **options)
    assert_extreme(found, SPECTRA[name], which, 1e-10)
    assert products < 2000


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("end", ["largest", "smallest", "magnitude"])
def test_a_plateau_of_either_sign_hides_nothing(end, sign):
    spectrum = np.full(50_000, float(sign))
    spectrum[7] += {"largest": 0.1, "smallest": -0.1, "magnitude": -2.1 * sign}[end]
    for seed in range(4):
        found, _ = solved(scipy.sparse.diags_array(spectrum), 1, end, 2e-2, seed)
        assert found.values[0] == pytest.approx(spectrum[7], abs=0.04)


@given(
    size=st.integers(1, 120),
    k=st.integers(1, 8),
    distinct=st.integers(1, 120),
    shift=st.sampled_from([0, 5, -5]),
    dtype=st.sampled_from(DTYPES),
    which=st.sampled_from(ENDS),
    seed=st.integers(0, 999),
)
def test_planted_spectra(size, k, distinct, shift, dtype, which, seed):
    spectrum = shift + np.random.default_rng(seed).choice(gaussian(distinct, seed=seed), size)
    vectors = np.linalg.qr(gaussian((size, size), np.result_type(dtype, float), seed)).Q
    matrix = (vectors * spectrum @ vectors.conj().T).astype(dtype)
    found, _ = solved(matrix, min(k, size), which, seed=seed)
    assert_extreme(found, spectrum, which, 1e-5 if np.finfo(dtype).bits == 32 else 1e-10)
