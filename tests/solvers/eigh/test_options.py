"""`threshold=`, `k` as a cap, `mass_inverse=`, `inverse=` at the low end, and a cheap start."""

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

pytestmark = pytest.mark.usefixtures("no_recovery")

VALUES = np.r_[-9, -5, -5, -4, 8, 5, 5, 5, 3, np.linspace(-1, 1, 400)]
DIAGONAL = scipy.sparse.diags_array(VALUES).tocsr()


@pytest.mark.parametrize("wrap", [hidden, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("which", "threshold", "cap", "wanted"),
    [
        ("largest", 5, None, [8, 5, 5, 5]),
        ("largest", 2, 3, [8, 5, 5]),
        ("largest", 2, 10**9, [8, 5, 5, 5, 3]),
        ("largest", 20, None, []),
        ("smallest", -4.5, None, [-9, -5, -5]),
        ("smallest", 0, 2, [-9, -5]),
        ("magnitude", 4.5, None, [-9, 8, 5, 5, 5, -5, -5]),
    ],
)
def test_every_value_past_a_threshold(which, threshold, cap, wanted, wrap):
    result = einop.eigh(wrap(DIAGONAL), cap, which=which, threshold=threshold)
    assert_allclose(result.values, wanted)
    assert result.converged and result.vectors.shape == (409, len(wanted)) and repr(result)
    assert result.products < 400


@pytest.mark.parametrize("how", ["products", "entries", "preconditioner"])
def test_a_threshold_of_zero_gives_the_rigid_modes(how):
    matrix = scipy.sparse.block_diag([grid_laplacian([7, 6], 0.5, ends="free")] * 13, "csr")
    solve = splu((matrix + 0.1 * scipy.sparse.eye_array(546)).tocsc()).solve
    options = {"preconditioner": solve} if how == "preconditioner" else {}
    A = matrix if how == "entries" else hidden(matrix)
    result = einop.eigh(A, which="smallest", threshold=0, **options)
    assert_allclose(result.values, np.zeros(13), atol=1e-12)


def test_a_threshold_beside_a_penalty():
    matrix = grid_laplacian([20, 20]) + scipy.sparse.diags_array(1e20 * (np.arange(400) < 20))
    true = grid_values([19, 20])
    result = einop.eigh(hidden(matrix), which="smallest", threshold=0.6)
    assert_allclose(result.values, true[true < 0.6], rtol=1e-7)


def test_a_threshold_ends_though_a_remedy_has_solved_again():
    matrix = grid_laplacian([12, 12], ends="periodic").toarray() + 1e-9
    result = einop.eigh(hidden(matrix), 2, which="smallest", threshold=0.1)
    assert_allclose(result.values, [144e-9], rtol=1e-6)


def test_a_threshold_past_the_few_finite_values():
    matrix, masses = grid_laplacian([200]), 1.0 * (np.arange(200) % 50 == 25)
    result = einop.eigh(matrix, which="smallest", threshold=1.0, mass=einop.diag(masses))
    true = 1 / scipy.linalg.eigvalsh(np.diag(masses), matrix.toarray())[:-5:-1]
    assert_allclose(result.values, true, rtol=1e-9)


@settings(max_examples=15)
@given(st.integers(1, 30), st.integers(1, 30), st.sampled_from([hidden, np.asarray]), st.booleans())
def test_k_is_a_cap_in_svd(count, cap, wrap, by_error):
    values = 0.8 ** np.arange(200)
    left = np.linalg.norm(values[count:]) / np.linalg.norm(values)
    cutoff = {"error": 1.05 * left} if by_error else {"threshold": 1.1 * values[count]}
    result = einop.svd(wrap(np.diag(values)), cap, **cutoff)
    assert_allclose(result.s, values[: min(count, cap)], rtol=1e-9)


def test_a_cap_spares_the_work():
    A = hidden(scipy.sparse.diags_array(1 / np.arange(1, 5001)).tocsr())
    assert einop.svd(A, 5, threshold=1e-3).products < 100
    assert einop.eigh(A, 5, threshold=1e-3).products < 100


SIZE = 600
MASS = grid_laplacian([SIZE]) + 1e-3 * scipy.sparse.eye_array(SIZE)
STIFFNESS = scipy.sparse.diags_array(np.linspace(1, 2, SIZE)).tocsr()


@pytest.mark.parametrize("error", [0, 1e-7])
def test_a_solve_with_the_mass(error):
    solve = splu((MASS + error * STIFFNESS).tocsc()).solve
    result = einop.eigh(hidden(STIFFNESS), 3, mass=hidden(MASS), mass_inverse=solve)
    true = scipy.linalg.eigvalsh(STIFFNESS.toarray(), MASS.toarray())
    assert_allclose(result.values, true[:-4:-1], rtol=1e-9)
    assert result.counts["mass_inverse"] > 10 and result.counts["mass"] < 30 * result.products


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 1, "mass": MASS, "mass_inverse": lambda x: x / 2}, "does not invert mass"),
        ({"k": 1, "mass": MASS, "mass_inverse": lambda x: x * np.nan}, "does not invert mass"),
        ({"k": 1, "mass_inverse": MASS}, "needs the mass"),
        ({}, "give k"),
        ({"threshold": 1, "near": 2}, "threshold= is for the end"),
        ({"threshold": -1, "which": "magnitude"}, "at least 0"),
        ({"threshold": np.nan}, "finite"),
    ],
)
def test_a_mistake_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        einop.eigh(STIFFNESS, **options)


def test_the_smallest_values_by_an_inverse():
    matrix = grid_laplacian([40, 30])
    result = einop.eigh(hidden(matrix), 4, which="smallest", inverse=splu(matrix.tocsc()).solve)
    assert_allclose(result.values, grid_values([40, 30])[:4], rtol=1e-11)
    assert result.counts["inverse"] < 80


@pytest.mark.parametrize("negative", [1e-5, 1e-3, 0.1, 10, 1e3])
def test_no_negative_value_hides_from_an_inverse(negative):
    values = np.r_[-negative, np.geomspace(1e-4, 100, 3000)]
    with pytest.raises(ValueError, match="only if A is positive definite"):
        einop.eigh(
            hidden(scipy.sparse.diags_array(values)),
            2,
            which="smallest",
            inverse=lambda b: b / values,
        )


@pytest.mark.parametrize("lift", [0, -grid_values([30, 20])[0]])
@pytest.mark.parametrize("k", [1, 3])
def test_a_start_that_is_the_answer_costs_a_few_products(k, lift):
    A = hidden(grid_laplacian([30, 20]) + lift * scipy.sparse.eye_array(600))
    first = einop.eigh(A, k, which="smallest")
    again = einop.eigh(A, k, which="smallest", start=first, guarantee=False)
    assert_allclose(again.values, first.values, atol=1e-12)
    assert again.converged and again.products <= 11 + k + 16 * bool(lift)  # is zero swamped?
    moved = first.vectors + 1e-3 * gaussian((600, k))
    assert einop.eigh(A, k, which="smallest", start=moved, guarantee=False).converged


def test_such_a_start_keeps_its_copies_on_the_inverse_route():
    matrix = grid_laplacian([30, 30])
    first = einop.svd(matrix, 4, which="smallest")
    again = einop.svd(matrix, 4, which="smallest", start=first, guarantee=False)
    assert_allclose(again.s, grid_values([30, 30])[:4], rtol=1e-12)
    first = einop.eigh(matrix, 4, near=1.0)
    inside = einop.eigh(matrix, 4, near=1.0, start=first, guarantee=False)
    assert_allclose(inside.values, first.values, rtol=1e-12)
    assert max(again.products, inside.products) < 30


def test_an_empty_result_is_no_start():
    none = einop.eigh(DIAGONAL, threshold=20)
    assert_allclose(einop.eigh(DIAGONAL, 1, start=none).values, [8])


def test_a_pseudo_inverse_that_is_inexact_too_is_refused():
    values = 2 - 2 * np.cos(2 * np.pi * np.arange(20_000) / 20_000)
    inverse = np.divide(1, values, out=np.zeros(20_000), where=values > 0)
    A = hidden(scipy.sparse.diags_array(values + 1e-9))
    with pytest.raises(ValueError, match="leaves out an eigenvalue"):
        einop.eigh(A, 3, which="smallest", inverse=lambda b: inverse * b)
