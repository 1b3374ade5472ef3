"""`einop.svds` and `einop.compare`, held against SciPy."""

import itertools
import pickle
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg as sla
from helpers import DTYPES, gaussian, hidden, laplacian

import einop

MATRIX = gaussian((300, 200))


@pytest.mark.parametrize("vectors", [True, False, "u", "vh"])
@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
@pytest.mark.parametrize("dtype", [*DTYPES, np.int64])
def test_the_returns_are_scipys(dtype, shape, vectors):
    matrix = (10 * gaussian(shape, np.result_type(dtype, np.float32))).astype(dtype)
    floating = matrix.astype(np.result_type(dtype, np.float32))
    ours = einop.svds(matrix, 3, return_singular_vectors=vectors)
    theirs = sla.svds(floating, 3, return_singular_vectors=vectors, random_state=0)
    for own, peer in zip(ours, theirs, strict=True):
        if own is None or peer is None:
            assert own is peer
        else:
            assert (own.shape, own.dtype) == (peer.shape, peer.dtype)
            np.testing.assert_allclose(np.abs(own), np.abs(peer), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_matrix, sla.aslinearoperator])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ncv": 20, "maxiter": 1000},
        {"tol": 1e-5, "solver": "lobpcg", "rng": np.random.default_rng(1)},
        {"v0": np.ones(200), "random_state": np.random.RandomState(1), "options": None},
        {"v0": np.ones(300), "solver": "propack"},
        {"which": "SM"},
        {"k": 200},
    ],
)
def test_arguments(wrap, options):
    u, s, vh = einop.svds(wrap(MATRIX), **options)
    ascending = np.linalg.svd(MATRIX, compute_uv=False)[::-1]
    expected = ascending[:6] if "which" in options else ascending[-options.get("k", 6) :]
    np.testing.assert_allclose(s, expected, rtol=1e-10)
    np.testing.assert_allclose(MATRIX @ vh.T, u * s, atol=1e-8)


def test_non_convergence_carries_the_partial_result():
    with pytest.raises(sla.ArpackNoConvergence, match="maxiter") as caught:
        einop.svds(MATRIX, 4, ncv=8, maxiter=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.result.U.shape == (300, 4)
    assert error.eigenvectors.shape == (200, len(error.eigenvalues))


@pytest.mark.parametrize(
    "options", [{"k": 0}, {"k": 201}, {"which": "LA"}, {"solver": "x"}, {"ncv": 3}, {"v0": [1]}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        einop.svds(MATRIX, **options)


def test_compare_holds_every_solver_to_one_residual():
    table = einop.compare(hidden(MATRIX), 3)
    assert [row.solver for row in table] == ["einop", "arpack", "propack", "lobpcg"]
    for name in ("einop", "arpack", "propack"):
        assert table[name].status == "ok"
        assert table[name].residual < 1e-9
        assert table[name].difference < 1e-12
        assert 0 < table[name].products < 600
    assert len(str(table).splitlines()) == 5
    assert table.to_records()[1]["solver"] == "arpack"


def test_a_peer_that_fails_is_a_row():
    assert einop.compare(gaussian((9, 5)), 5)["arpack"].status.startswith("failed")


@pytest.mark.parametrize("solver", ["arpack", "propack", "lobpcg"])
def test_a_peer_that_is_far_behind_is_stopped(solver, monkeypatch, capsys):
    clock = types.SimpleNamespace(perf_counter=itertools.count().__next__)  # a second a product
    monkeypatch.setattr("einop._applications.comparison.peers.time", clock)
    row = einop.compare(hidden(MATRIX), 3, solvers=solver, progress=True)[solver]
    assert row.status.startswith("stopped") and row.values is None and 0 < row.products <= 30
    assert f"{solver}: " in capsys.readouterr().err


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize(
    ("chosen", "verdict"), [([0, 2, 3], "einop's are right"), ([0, 0, 1], "one triplet twice")]
)
def test_compare_says_whose_values_are_right(chosen, verdict, which, monkeypatch):
    u, s, vh = np.linalg.svd(MATRIX, full_matrices=False)
    chosen = np.arange(len(s))[:: 1 if which == "largest" else -1][chosen]
    answer = u[:, chosen], s[chosen], vh[chosen]
    monkeypatch.setattr("scipy.sparse.linalg.svds", lambda *_, **__: answer)
    table = einop.compare(MATRIX, 3, which=which, solvers="arpack")
    assert table["arpack"].status == "values differ"
    assert verdict in table["arpack"].verdict and verdict in str(table)


def test_a_peer_is_not_ok_when_it_misses_a_copy():
    matrix, spectrum = laplacian(12)
    for row in einop.compare(matrix, 10, solvers=["arpack", "propack"]):
        assert row.status != "ok" or np.allclose(row.values, spectrum[:-11:-1])


def test_solves_in_two_threads_leave_the_warning_filters_alone():
    meeting, filters = threading.Barrier(2, timeout=60), []

    def solve(maxiter):
        calls = itertools.count()

        def times(x):
            if next(calls) == 12:
                meeting.wait()
                filters.append(list(warnings.filters))
            return np.linspace(1, 2, 300) * x

        return einop.svds(
            einop.EinsteinOperator(times, adjoint=times, like=np.ones(300)), 2, 20, maxiter=maxiter
        )

    with ThreadPoolExecutor(2) as pool:
        short, whole = pool.submit(solve, 1), pool.submit(solve, None)
    assert isinstance(short.exception(), einop.NoConvergence)
    assert whole.result()[1][-1] == pytest.approx(2) and filters == [warnings.filters] * 2
