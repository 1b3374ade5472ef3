"""`workers=` and `batched=`: who calls a user's function, and with how many vectors at once."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from helpers import DTYPES, assert_triplets, gaussian, hidden, planted
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import einop

MATRIX = planted((400, 300), np.arange(1, 301) ** -0.3)


def functions(forward=MATRIX.dot, adjoint=MATRIX.T.dot, **options):
    return einop.EinsteinOperator(forward, adjoint=adjoint, row_shape=400, col_shape=300, **options)


@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    k=st.integers(1, 12),
    dtype=st.sampled_from(DTYPES),
    workers=st.sampled_from([None, 1, 2, 3, 8, 50]),
    batched=st.booleans(),
    which=st.sampled_from(["largest", "smallest"]),
)
def test_any_way_of_calling_gives_the_same_triplets(shape, k, dtype, workers, batched, which):
    matrix = gaussian(shape, dtype)
    A = hidden(matrix, workers=workers, batched=batched)
    assert_triplets(matrix, einop.svd(A, min(k, *shape), which=which), which)


@pytest.mark.parametrize("on_executor", [False, True])
def test_so_many_calls_run_at_once_and_no_more(on_executor):
    meeting, room = threading.Barrier(3, timeout=60), threading.Semaphore(3)

    def product(x):
        assert room.acquire(blocking=False)
        meeting.wait()
        room.release()
        return MATRIX @ x

    with ThreadPoolExecutor(6) as pool:
        A = functions(product, dtype=float, workers=(pool, 3) if on_executor else 3)
        block = gaussian((300, 12))
        np.testing.assert_allclose(A @ block, MATRIX @ block, atol=1e-13)


@pytest.mark.parametrize("options", [{}, {"batched": True}, {"workers": 1}])
def test_without_workers_only_the_calling_thread_calls(options):
    callers = set()

    def product(x):
        callers.add(threading.get_ident())
        return MATRIX @ x

    einop.svd(functions(product, **options), 5, block_size=4)
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: A.H, lambda A: 2 * A + MATRIX])
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_a_batched_function_gets_stacks_and_is_called_far_less(which, wrap):
    widths = []

    def product(stack):
        widths.append(stack.shape[-1])
        return MATRIX @ stack

    einop.svd(wrap(functions(product, batched=True, dtype=float)), 6, which=which)
    one_by_one = einop.svd(wrap(functions()), 6, which=which).products / 2
    assert np.median(widths) == 8 and len(widths) < one_by_one / 2


def test_a_wrapped_matrix_gains_nothing_from_stacks_and_gets_none():
    assert einop.svd(aslinearoperator(MATRIX), 4).products < einop.svd(functions(), 4).products + 9


@pytest.mark.parametrize("workers", [2, 3, 8])
def test_workers_set_the_width(workers):
    A = einop.EinsteinOperator(
        LinearOperator((400, 300), MATRIX.dot, MATRIX.T.dot), workers=workers
    )
    result = einop.svd(A, 5)
    assert_triplets(MATRIX, result)
    assert result.products == einop.svd(A, 5, block_size=workers).products
    assert result.products / workers < 0.7 * einop.svd(functions(), 5).products
    np.testing.assert_array_equal(result.V, einop.svd(A, 5).V)


def test_each_thread_may_reuse_a_buffer():
    own = threading.local()

    def product(x):
        return np.dot(MATRIX, x, out=vars(own).setdefault("buffer", np.empty(400)))

    with ThreadPoolExecutor(1) as pool:
        for workers in (3, (pool, 3)):
            assert_triplets(MATRIX, einop.svd(functions(product, workers=workers), 7))


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_triplets(MATRIX, einop.svd(functions(workers=(pool, 2)), 3))


@pytest.mark.slow
def test_a_dask_client():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, dashboard_address=None) as client:
        matrix = planted((40, 30), 0.5 ** np.arange(30))
        assert_triplets(matrix, einop.svd(hidden(matrix, workers=(client.get_executor(), 2)), 3))


def test_an_error_in_a_worker_reaches_the_caller_and_the_limits_come_back():
    calls, limits = iter(range(20)), threadpoolctl.threadpool_info()

    def product(x):
        if next(calls, None) is None:
            raise KeyError("no more")
        return MATRIX @ x

    with ThreadPoolExecutor(2) as pool:
        for workers in (4, (pool, 2)):
            with pytest.raises(KeyError, match="no more"):
                einop.svd(functions(product, dtype=float, workers=workers), 3)
    assert threadpoolctl.threadpool_info() == limits


def test_an_operator_with_workers_pickles():
    assert_triplets(MATRIX, einop.svd(pickle.loads(pickle.dumps(functions(workers=2))), 3))


@pytest.mark.parametrize("workers", [0, -1, 2.0, True, "2", (2, 2), (ThreadPoolExecutor(1), 0)])
def test_bad_workers(workers):
    with pytest.raises((TypeError, ValueError), match="workers"):
        functions(workers=workers)


def test_a_tensor_takes_no_workers():
    with pytest.raises(TypeError, match="describe a callable"):
        einop.EinsteinOperator(MATRIX, workers=2)


@pytest.mark.parametrize("workers", [None, 2])
def test_beside_a_framework_only_a_lone_function_gets_the_threads_of_blas(workers, monkeypatch):
    monkeypatch.setattr("einop._support.threads.has_framework", lambda: True)
    within, between = set(), set()

    def blas_threads():
        libraries = threadpoolctl.threadpool_info()
        return max(own["num_threads"] for own in libraries if own["user_api"] == "blas")

    def product(x):
        within.add(blas_threads())
        return MATRIX @ x

    with threadpoolctl.threadpool_limits(2, "blas"):
        allowed, A = blas_threads(), functions(product, dtype=float, workers=workers)
        einop.svd(A, 1, tol=1e-3, callback=lambda _: between.add(blas_threads()))
        assert blas_threads() == allowed
    assert between == {1} and within == {1 if workers else allowed}


@pytest.mark.parametrize(("which", "restarts"), [("largest", 40), ("smallest", 400)])
def test_stacks_do_not_crowd_a_small_basis(which, restarts):
    matrix = np.diag(np.linspace(0.01, 1, 300))
    options = {"which": which, "basis_size": 20, "max_restarts": restarts}
    assert_triplets(matrix, einop.svd(hidden(matrix, batched=True), 3, **options), which)


def test_a_scalar_result_from_an_executor():
    with ThreadPoolExecutor(2) as pool:
        A = einop.EinsteinOperator(
            np.sum, adjoint=lambda y: np.full(4, y), row_shape=(), col_shape=4, workers=(pool, 2)
        )
        np.testing.assert_allclose(einop.svd(A, 1).s, 2)
