"""The options of `svd`, and what its result reports."""

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from helpers import DTYPES, assert_triplets, gaussian, hidden, peak_bytes, planted
from hypothesis import given
from hypothesis import strategies as st

import einop

MATRIX = planted((400, 300), np.linspace(1, 0.01, 300) ** 4)


@given(
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    dtype=st.sampled_from(DTYPES),
    which=st.sampled_from(["largest", "smallest"]),
    wrap=st.sampled_from([hidden, np.asarray]),
    data=st.data(),
)
def test_any_spectrum(shape, dtype, which, wrap, data):
    levels = st.sampled_from([0, 1e-9, 1e-3, 0.5, 0.999, 1]) | st.floats(0.01, 1)
    values = data.draw(st.lists(levels, min_size=min(shape), max_size=min(shape)))
    k = data.draw(st.integers(1, min(shape)))
    matrix = planted(shape, values, dtype)
    assert_triplets(matrix, einop.svd(wrap(matrix), k, which=which), which)


def test_products_and_passes_are_counted():
    calls = []
    A = einop.EinsteinOperator(
        lambda x: calls.append(x.shape[1]) or MATRIX @ x,
        adjoint=lambda y: calls.append(y.shape[1]) or MATRIX.T @ y,
        row_shape=400,
        col_shape=300,
        dtype=float,
        batched=True,
    )
    result = einop.svd(A, 3)
    assert (result.products, result.passes) == (sum(calls), len(calls))
    assert result.history[-1].products == result.products


def test_the_same_call_gives_the_same_answer():
    first, second = (einop.svd(hidden(MATRIX), 3) for _ in range(2))
    np.testing.assert_array_equal(first.U, second.U)


@pytest.mark.parametrize("shape", [(50, 30), (30, 50), (40, 40)])
def test_signs_do_not_depend_on_the_route(shape):
    matrix = gaussian(shape, np.complex128)
    exact, iterated = einop.svd(matrix, 3), einop.svd(hidden(matrix), 3, rng=5)
    np.testing.assert_allclose(iterated.U, exact.U, atol=1e-7)
    side = exact.U if shape[0] < shape[1] else exact.V
    peaks = side[np.abs(side).argmax(axis=0), range(3)]
    np.testing.assert_array_equal(peaks, np.abs(peaks))


@pytest.mark.parametrize("wrap", [hidden, np.asarray])
def test_zero_tolerance_is_working_precision(wrap):
    assert_triplets(MATRIX, einop.svd(wrap(MATRIX), 3, tol=0), tol=3e-14)


def test_a_loose_tolerance_saves_products():
    loose = einop.svd(hidden(MATRIX), 3, tol=1e-4)
    assert_triplets(MATRIX, loose, tol=1e-4)
    assert loose.products < einop.svd(hidden(MATRIX), 3).products


def test_running_out_of_restarts_warns_and_returns():
    with pytest.warns(einop.ConvergenceWarning, match="max_restarts"):
        result = einop.svd(MATRIX, 3, basis_size=8, max_restarts=2)
    assert (result.converged, result.restarts) == (False, 2)
    assert result.residuals.max() > 1e-6


def test_lanczos_takes_the_steps_it_is_given():
    with pytest.warns(einop.ConvergenceWarning, match="basis_size"):
        result = einop.svd(MATRIX, 4, method="lanczos", basis_size=4)
    assert (result.products, result.restarts) == (2 * 4 + 2 * 4, 0)
    np.testing.assert_allclose(MATRIX @ result.V, result.U * result.s, atol=1e-14)
    assert result.residuals.max() > 1e-3  # the other side shows the truth


def test_a_callback_can_stop_the_run():
    result = einop.svd(MATRIX, 3, callback=lambda step: step.products > 20)
    assert not result.converged
    assert result.products < 50


def test_progress_is_silent_unless_asked(capsys):
    einop.svd(hidden(MATRIX), 3)
    assert capsys.readouterr() == ("", "")
    einop.svd(hidden(MATRIX), 3, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err


def test_the_basis_stays_within_the_budget(budget):
    budget(0.05)
    result = einop.svd(hidden(MATRIX), 3)
    assert_triplets(MATRIX, result)
    assert result.restarts > 2


@pytest.mark.parametrize("error", [0.5, 0.05, 1e-3, 1e-9, 0])
@pytest.mark.parametrize("wrap", [hidden, np.asarray])
def test_error_finds_the_least_rank(wrap, error):
    values = 0.6 ** np.arange(50)
    matrix = planted((300, 200), values)
    errors = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1] / (values**2).sum())
    result = einop.svd(wrap(matrix), error=error)
    assert len(result.s) == (errors > error).sum()


@pytest.mark.parametrize("wrap", [hidden, np.asarray])
@pytest.mark.parametrize("matrix", [MATRIX, MATRIX.T], ids=["tall", "wide"])
class TestWarmStart:
    @pytest.mark.parametrize("index", [0, 2, 150])
    def test_a_singular_tensor_does_not_trap_it(self, wrap, matrix, index):
        start = np.linalg.svd(matrix).Vh[index]
        for k in (1, 3):
            assert_triplets(matrix, einop.svd(wrap(matrix), k, start=start))

    def test_after_the_operator_was_scaled(self, wrap, matrix):
        cold = einop.svd(wrap(matrix), 4, method="ritz")
        warm = einop.svd(wrap(10 * matrix), 4, start=cold)
        assert_triplets(10 * matrix, warm)
        assert warm.products < cold.products

    def test_after_a_small_change(self, wrap, matrix):
        cold = einop.svd(wrap(matrix), 4, method="ritz")
        changed = matrix + 1e-8 * gaussian(matrix.shape)
        warm = einop.svd(wrap(changed), 4, start=cold)
        assert_triplets(changed, warm)
        assert warm.products < cold.products

    def test_after_another_direction_took_the_lead(self, wrap, matrix):
        u, _, vh = np.linalg.svd(matrix)
        changed = matrix + 2 * np.outer(u[:, 200], vh[200])
        assert_triplets(changed, einop.svd(wrap(changed), 4, start=einop.svd(matrix, 4)))

    def test_extending_k_saves_products(self, wrap, matrix):
        warm = einop.svd(wrap(matrix), 12, start=einop.svd(matrix, 8))
        assert_triplets(matrix, warm)
        assert warm.products < einop.svd(wrap(matrix), 12, method="ritz").products


def test_thread_limits_are_left_as_they_were(compiled):
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        assert_triplets(MATRIX, einop.svd(MATRIX, 3))
        assert threadpoolctl.threadpool_info() == before


def test_the_result_rebuilds_its_tensor():
    tensor = planted((20, 18), [3, 2, 1], np.complex128).reshape(4, 5, 3, 6)
    result = einop.svd(tensor, 3, cols=2)
    U, s, Vh = result
    np.testing.assert_allclose(np.tensordot(U * s, Vh, 1), tensor, atol=1e-13)
    np.testing.assert_allclose(result.reconstruct(), tensor, atol=1e-13)
    assert np.linalg.norm(result.truncate(2).reconstruct() - tensor) == pytest.approx(1)
    assert result.to_dataset().V.dims == ("col_0", "col_1", "component")


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.slow
def test_a_slender_callable_holds_no_basis_on_its_long_side(is_wide):
    tall = scipy.sparse.random(200_000, 400, density=0.002, format="csr", random_state=0)
    spectrum = np.linalg.eigvalsh((tall.T @ tall).toarray())[::-1] ** 0.5
    A = hidden(tall.T if is_wide else tall)
    np.testing.assert_allclose(einop.svd(A, 3).s, spectrum[:3], rtol=1e-10)
    assert peak_bytes(lambda: einop.svd(A, 3)) < 20 * 8 * 200_000


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize("seed", range(4))
def test_a_restart_at_every_step_keeps_the_bases_orthogonal(seed, method):
    matrix = np.random.default_rng(seed).standard_normal((60, 40))
    assert_triplets(matrix, einop.svd(matrix, 3, method=method, basis_size=4, tol=0), tol=1e-13)


@pytest.mark.parametrize("shape", [(200, 5), (5, 200), (30, 1)])
@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_a_start_that_spans_the_short_side(shape, wrap):
    matrix, k = gaussian(shape), min(shape)
    whole = einop.svd(matrix, k)
    for options in ({"k": k}, {"k": 1}, {"error": 0.5}):
        assert_triplets(matrix, einop.svd(wrap(matrix), start=whole, **options))
    assert_triplets(matrix, einop.svd(wrap(matrix), k, start=whole, which="smallest"), "smallest")


def test_lapacks_fast_svd_may_give_up(monkeypatch):
    matrix = planted((90, 60), np.logspace(0, -3, 20))
    spectrum = np.linalg.svd(matrix, compute_uv=False)

    def give_up(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(np.linalg, "svd", give_up)
    assert_triplets(matrix, einop.svd(hidden(matrix), 25, block_size=16), spectrum=spectrum)
