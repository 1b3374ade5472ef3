"""`preconditioner=` in `eigh`, `svd` and `cond`: a poor one may be slow, and is never wrong."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import gaussian, grid_laplacian, grid_values, hidden
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

import einop
from einop._krylov.davidson import Davidson
from einop._krylov.guarantee.curvature import search_outside
from einop._krylov.inner_product import EUCLIDEAN

pytestmark = pytest.mark.usefixtures("no_recovery")

SHAPE, SIZE = (30, 30), 900
PLANE, EYE = grid_laplacian(SHAPE), scipy.sparse.eye_array(SIZE)


def solver(matrix):
    solve = splu(scipy.sparse.csc_array(matrix).astype(np.result_type(matrix.dtype, float))).solve
    return lambda b: solve(b.astype(np.result_type(matrix.dtype, b, float)))


ROUGH = solver(grid_laplacian(SHAPE, 0.3))


def lowest(A, k, preconditioner, **options):
    return einop.eigh(A, k, which="smallest", preconditioner=preconditioner, **options)


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@pytest.mark.parametrize("options", [{}, {"workers": 2}])
def test_every_copy_from_few_calls(options, scale):
    result = lowest(hidden(scale * PLANE, **options), 6, ROUGH)
    assert_allclose(result.values, scale * grid_values(SHAPE)[:6], rtol=1e-11)
    assert result.method == "davidson" and result.converged
    assert result.counts["preconditioner"] < 150 and result.products < 200


@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
def test_other_dtypes(dtype):
    phases = np.exp(1j * gaussian(SIZE)) if "c" in dtype else np.ones(SIZE)
    matrix = scipy.sparse.csr_array(PLANE * phases[:, None] * phases.conj()).astype(dtype)
    result = lowest(hidden(matrix), 4, solver(matrix + 0.1 * EYE))
    assert_allclose(result.values, grid_values(SHAPE)[:4], rtol=1e-4)
    assert result.vectors.dtype == dtype and result.method == "davidson"


@pytest.mark.parametrize("k", [2, 9])
def test_the_rigid_modes_of_free_bodies_with_no_solve_with_the_mass(k):
    body = grid_laplacian([12, 11], 0.5, ends="free")
    matrix, size = scipy.sparse.block_diag([body] * 6, "csr"), 6 * 132
    mass = scipy.sparse.eye_array(size) + 0.05 * abs(matrix)
    result = lowest(hidden(matrix), k, solver(matrix + 0.01 * mass), mass=hidden(mass))
    true = scipy.linalg.eigvalsh(matrix.toarray(), mass.toarray())[:k]
    assert_allclose(result.values, true, atol=1e-11)
    assert_allclose(result.vectors.T @ mass @ result.vectors, np.eye(k), atol=1e-11)
    assert result.method == "davidson" and result.counts["mass"] < 3 * result.products + 100


@pytest.mark.parametrize("penalty", [1e8, 1e14, 1e30])
def test_a_penalty_needs_no_entries(penalty):
    is_pinned = np.arange(SIZE) % 30 == 0
    matrix = PLANE + scipy.sparse.diags_array(penalty * is_pinned)
    result = lowest(hidden(matrix), 4, solver(matrix + 0.05 * EYE))
    assert_allclose(result.values, grid_values((30, 29))[:4], rtol=1e-7)
    assert result.method == "davidson" and result.products < SIZE  # as to form it


def test_a_start_that_lacks_the_lowest_pair_is_found_out():
    vectors = np.linalg.eigh(PLANE.toarray()).eigenvectors
    start = np.delete(vectors[:, :5], 1, axis=1)
    result = lowest(hidden(PLANE), 4, ROUGH, start=start)
    assert_allclose(result.values, grid_values(SHAPE)[:4], rtol=1e-11)
    cheap = lowest(hidden(PLANE), 4, ROUGH, start=result, guarantee=False)
    assert cheap.converged and cheap.products < 25 and cheap.counts.get("preconditioner", 0) < 3


@pytest.mark.parametrize("depth", [2.5, 5.0, 50.0])
def test_the_inverse_of_an_indefinite_operator_hides_no_bound_state(depth):
    matrix = PLANE - scipy.sparse.diags_array(depth * (np.arange(SIZE) == 465))
    true = np.linalg.eigvalsh(matrix.toarray())[:2]
    for preconditioner in solver(matrix), lambda r: r / matrix.diagonal():
        assert_allclose(lowest(hidden(matrix), 2, preconditioner).values, true, rtol=1e-9)


@pytest.mark.parametrize("wrap", [hidden, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(3))
def test_nor_does_it_in_the_middle_of_an_ill_conditioned_spectrum(seed, wrap):
    line = grid_laplacian([300])
    beam = line @ line - scipy.sparse.diags_array(0.1 * (np.arange(300) == 100))
    result = lowest(wrap(beam), 2, solver(beam), rng=seed)
    assert_allclose(result.values, np.linalg.eigvalsh(beam.toarray())[:2], rtol=1e-4)
    with pytest.raises(ValueError, match="only if A is positive definite"):
        einop.eigh(wrap(beam), 2, which="smallest", inverse=solver(beam), rng=seed)


@pytest.mark.parametrize("side", [-1e-5, 1e-5])
@pytest.mark.parametrize(("k", "index"), [(1, 4), (2, 4), (5, 4), (5, 8)])
def test_nor_does_a_shift_within_the_spectrum_hide_a_copy_or_a_lower_value(k, index, side):
    matrix = scipy.sparse.block_diag([grid_laplacian([7, 6], 0.5)] * 4, "csr")
    values = np.linalg.eigvalsh(matrix.toarray())
    inside = solver(matrix - (values[index] + side) * scipy.sparse.eye_array(168))
    for seed in range(4):
        assert_allclose(lowest(matrix, k, inside, rng=seed).values, values[:k], rtol=1e-9)


def test_entries_spare_the_search_for_such_a_value():
    line = grid_laplacian([20_000])
    result = lowest(line, 3, solver(line))
    assert_allclose(result.values, grid_values([20_000])[:3], rtol=1e-6)
    assert result.counts["preconditioner"] < 60


def test_unknowns_with_no_mass():
    masses = scipy.sparse.diags_array(1.0 * (gaussian(SIZE) > 0)).tocsr()
    result = lowest(hidden(PLANE), 4, solver(PLANE + 0.01 * masses), mass=masses)
    true = 1 / scipy.linalg.eigvalsh(masses.toarray(), PLANE.toarray())[:-5:-1]
    assert_allclose(result.values, true, rtol=1e-9)
    assert result.method == "davidson" and result.counts["preconditioner"] < 120


@settings(max_examples=12)
@given(st.sampled_from(["blind", "signs", "skew", "zero"]), st.integers(0, 99))
def test_an_absurd_preconditioner_is_never_wrong(kind, seed):
    values, rng = np.r_[0.5, 0.5, np.linspace(1, 3, 148)], np.random.default_rng(seed)
    matrix = {
        "blind": np.diag(np.arange(150) > 0) * 1.0,
        "signs": np.diag(rng.choice([-1, 1], 150) / values),
        "skew": gaussian((150, 150), seed=seed),
        "zero": np.zeros((150, 150)),
    }[kind]
    result = lowest(hidden(np.diag(values)), 3, matrix, rng=seed)
    assert_allclose(result.values, values[:3], rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_chance_of_the_search_is_calibrated(dtype):
    """Over a wide, even spectrum the bound is nearly sharp, so an error in it shows."""
    values, rng = np.r_[-1e-4, np.linspace(0.02, 1, 119)], np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, 120)
    basis = Davidson(lambda block: block * values, EUCLIDEAN, (2, 120), np.dtype(dtype), rng)
    basis.extend(gaussian((1, 120), dtype) * (values > 0))

    def search(edge, chance):
        return search_outside(basis, lambda block: block * weights, edge, 1e-9, 1, chance, 200)

    chance, searches = 0.05, 600
    fooled = sum(search(0, chance).is_clear for _ in range(searches))
    assert fooled <= chance * searches + 3 * (chance * searches) ** 0.5
    assert fooled > chance * searches / 5 or dtype is np.complex128
    lead = search(0, 1e-9).lead
    assert search(-0.01, 1e-9).is_clear and abs(lead[0, 0]) > 0.9 * np.linalg.norm(lead)


def test_a_callback_sees_the_run_and_may_stop_it():
    steps = []
    result = lowest(hidden(PLANE), 3, ROUGH, callback=lambda s: steps.append(s) or len(steps) > 1)
    assert not result.converged and len(result.values) == len(steps[-1].values) == 3


@pytest.mark.parametrize(("drift", "shift", "most"), [(0, 0, 150), (0.2, 0, 2500), (0, 0.06, 2500)])
def test_the_smallest_triplets_and_the_condition(drift, shift, most):
    matrix = (PLANE - drift * scipy.sparse.triu(PLANE, 1) - shift * EYE).tocsr()
    values, rough = scipy.linalg.svdvals(matrix.toarray()), solver(matrix + 0.002 * EYE)
    result = einop.svd(hidden(matrix), 3, which="smallest", preconditioner=rough)
    assert_allclose(result.s, values[:-4:-1], rtol=1e-9)
    assert result.converged and result.counts["preconditioner"] < most
    found = einop.cond(hidden(matrix), preconditioner=rough)
    assert found == pytest.approx(values[0] / values[-1], rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: einop.eigh(PLANE, 2, preconditioner=ROUGH), 'which="smallest"'),
        (lambda: einop.svd(PLANE, 2, preconditioner=ROUGH), 'which="smallest"'),
        (lambda: einop.cond(PLANE[:-1], preconditioner=ROUGH), "square"),
        (lambda: lowest(PLANE, 2, np.eye(3)), "does not fit"),
        (lambda: lowest(PLANE, 2, lambda r: r * np.nan), "preconditioner gave NaN"),
    ],
)
def test_a_mistake_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
