import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from helpers import counting, gaussian, grid_laplacian, grid_values, hidden
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._solvers.eig import arpack


def drift(n, speed):
    """Convection and diffusion on a line, and its eigenvalues from right to left."""
    matrix = scipy.sparse.diags_array(
        [1 + speed, -2.0, 1 - speed], offsets=[-1, 0, 1], shape=(n, n)
    )
    return matrix, 2 * np.sqrt(1 - speed**2) * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) - 2


LINE, ON_LINE = drift(25, 0.05)
FLOW = scipy.sparse.kronsum(LINE, LINE, "csr")
VALUES = np.sort(np.add.outer(ON_LINE, ON_LINE).ravel())[::-1]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, VALUES[::-1]),
        ({"which": "leftmost"}, VALUES[::-1]),
        ({"which": "rightmost"}, VALUES),
        ({"near": 0}, VALUES),
        ({"near": 0.1j}, VALUES),
        ({"near": VALUES[0]}, VALUES),
    ],
)
@pytest.mark.usefixtures("unformed")
def test_every_copy_with_measured_residuals(options, expected):
    A, calls = counting(FLOW)
    found = einop.eig(A, 6, **options)
    assert found.converged and found.products <= sum(calls) < 1200
    np.testing.assert_allclose(found.values, expected[:6], rtol=1e-8)
    misfits = np.linalg.norm(FLOW @ found.vectors - found.vectors * found.values, axis=0)
    np.testing.assert_allclose(found.residuals, misfits, atol=1e-14)
    assert np.linalg.svd(found.vectors, compute_uv=False)[-1] > 1e-3
    np.testing.assert_allclose(np.linalg.norm(found.vectors, axis=0), 1)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6), dtype=st.sampled_from(["f8", "c16"]), decades=st.integers(-99, 99)
)
def test_outliers_at_any_scale(seed, dtype, decades):
    matrix = gaussian((160, 160), dtype, seed) / 20
    matrix[:4, :4] += scipy.linalg.block_diag([[2, -2], [2, 2]], [[0, -2], [2, 0]])
    values = np.linalg.eigvals(matrix)
    found = einop.eig(hidden(10.0**decades * matrix), 3).values / 10.0**decades
    np.testing.assert_allclose(abs(found), np.sort(abs(values))[:-4:-1], rtol=1e-8)
    assert abs(found[:, None] - values).min(axis=1).max() < 1e-8
    assert dtype != "f8" or (found.imag[[0, 2]] > 0).all()


@pytest.mark.usefixtures("unformed")
def test_the_search_finds_what_an_exact_start_lacks():
    values = np.r_[3, 3, 3, np.linspace(2, 1, 297)]
    matrix = scipy.sparse.diags_array([values, 0.001 * (np.arange(299) > 5)], offsets=[0, 1])
    with_search, without = (
        einop.eig(hidden(matrix), 3, start=np.eye(300)[:, [0, 3, 4]], guarantee=flag, tol=1e-6)
        for flag in (True, False)
    )
    np.testing.assert_allclose(with_search.values, 3, rtol=1e-5)
    assert without.products < with_search.products


@pytest.mark.usefixtures("unformed")
def test_an_unstable_mode_at_a_middling_frequency():
    rng = np.random.default_rng(1)
    values = np.r_[0.02 + 5j, -rng.uniform(0.05, 1, 199) + 1j * rng.uniform(0, 10, 199)]
    matrix = scipy.linalg.block_diag(*([[z.real, z.imag], [-z.imag, z.real]] for z in values))
    found = einop.eig(scipy.sparse.csr_array(matrix), 2, which="rightmost")
    np.testing.assert_allclose(found.values, [0.02 + 5j, 0.02 - 5j], rtol=1e-9)


@pytest.mark.parametrize("options", [{"near": 0}, {"which": "rightmost"}])
def test_strong_convection_and_mixed_units(options):
    matrix, values = drift(200, 0.5)
    np.testing.assert_allclose(einop.eig(matrix, 3, **options).values, values[:3], rtol=1e-8)
    units = np.where(np.arange(625) < 300, 1, 1e13)
    matrix = scipy.sparse.diags_array(units) @ FLOW @ scipy.sparse.diags_array(1 / units)
    np.testing.assert_allclose(
        einop.eig(hidden(matrix), 3, **options).values, VALUES[:3], rtol=1e-7
    )


def test_values_that_rounding_moves_have_not_converged():
    turn = np.linalg.qr(gaussian((150, 150))).Q
    with pytest.warns(einop.ConvergenceWarning, match="far from normal"):
        assert not einop.eig(turn @ drift(150, 0.5)[0].toarray() @ turn.T, 3, near=0).converged


@pytest.mark.parametrize("size", [30, 200])
def test_a_singular_mass(size):
    A, constraints = gaussian((size, size)) - size**0.5 * np.eye(size), gaussian((size, 5), seed=2)
    saddle = np.block([[A, constraints], [constraints.T, np.zeros((5, 5))]])
    mass, free = np.diag(np.arange(size + 5) < size), scipy.linalg.null_space(constraints.T)
    values = np.linalg.eigvals(free.T @ A @ free)
    found = einop.eig(saddle, 4, near=1 + 1j, mass=mass)
    np.testing.assert_allclose(
        found.values, values[np.argsort(abs(values - 1 - 1j))[:4]], rtol=1e-8
    )
    with pytest.raises(ValueError, match=r"singular.*near="):
        einop.eig(saddle, 4, mass=mass)
    with pytest.raises(ValueError, match="finite; lower k"):
        einop.eig(saddle, size, near=0, mass=mass)


@pytest.mark.parametrize("near", [0.01, 0.0101])
def test_a_users_solve(near):
    solve = scipy.sparse.linalg.splu((FLOW - 0.01 * scipy.sparse.eye_array(625)).tocsc()).solve
    found = einop.eig(hidden(FLOW), 3, near=near, inverse=solve)
    np.testing.assert_allclose(found.values, VALUES[:3], rtol=1e-8)
    assert found.products < 30 < found.counts["inverse"]
    with pytest.raises(ValueError, match="does not invert"):
        einop.eig(hidden(FLOW), 3, near=-1, inverse=solve)


def test_structure_and_symmetry_take_their_own_routes():
    found = einop.eig(2j * einop.kronsum(LINE, LINE), 3, near=0)
    assert found.method == "kronecker" and found.vectors.shape == (25, 25, 3)
    np.testing.assert_allclose(found.values, 2j * VALUES[:3], rtol=1e-10)
    found = einop.eig(hidden(grid_laplacian((20, 20))), 3, which="leftmost")
    assert found.method != "arnoldi" and found.values.dtype == complex
    np.testing.assert_allclose(found.values, grid_values((20, 20))[:3], rtol=1e-8)
    with pytest.raises(ValueError, match="eig finds"):
        einop.eigh(FLOW, 3)


def test_a_hermitian_pencil_with_an_indefinite_mass():
    A, mass = (each + each.T for each in (gaussian((40, 40)), gaussian((40, 40), seed=2)))
    sizes = np.sort(abs(scipy.linalg.eigvals(A, mass)))[:-4:-1]
    np.testing.assert_allclose(abs(einop.eig(A, 3, mass=mass).values), sizes)


def test_labels_and_figures():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    like = xr.DataArray(np.ones((25, 25), "f4"), {"y": np.arange(25), "x": np.arange(25)})
    A = einop.EinsteinOperator(
        lambda u: u.copy(data=(FLOW @ u.values.ravel()).astype("f4").reshape(25, 25)), like=like
    )
    values, vectors = found = einop.eig(A, 2, near=0)
    assert vectors.dims == ("y", "x", "component") and values.dtype == np.complex64
    np.testing.assert_allclose(values, VALUES[:2], rtol=1e-4)
    assert "EigResult" in repr(found) and not hasattr(found, "save")
    for kind in "spectrum", "convergence", "vectors":
        pyplot.close(found.plot(kind))


@pytest.mark.usefixtures("unformed")
def test_a_run_that_cannot_finish_or_is_stopped(monkeypatch):
    stopped = einop.eig(FLOW, 4, which="rightmost", callback=lambda step: True)
    assert not stopped.converged and len(stopped.values) == 4 and stopped.products < 80
    monkeypatch.setattr(arpack, "_MOST_STEPS", 40)
    with pytest.warns(einop.ConvergenceWarning, match="near="):
        assert not einop.eig(FLOW, 4, which="rightmost").converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"which": "largest"}, "rightmost"),
        ({"which": "rightmost", "near": 0}, "leave out which"),
        ({"near": np.nan}, "finite"),
        ({"mass": np.ones(625)}, r"diag\(mass\)"),
        ({"k": 626}, "too large"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        einop.eig(FLOW, **{"k": 2, **options})


@pytest.mark.parametrize(("dtype", "tol"), [("f4", None), ("f8", 1e-5)])
@pytest.mark.parametrize(("n", "speed", "k"), [(65, 0.75, 1), (70, 0.25, 1), (60, 0.75, 3)])
def test_a_loose_residual_passes_off_no_pseudo_eigenvalue(dtype, tol, n, speed, k):
    (along, fast), (across, still) = drift(n, speed), drift(n, 0)
    matrix = scipy.sparse.kronsum(along, across, "csr").astype(dtype)
    result = einop.eig(matrix, k, near=0, tol=tol)
    exact = np.sort(np.add.outer(fast, still).ravel())[: -k - 1 : -1]
    assert result.converged and result.counts["inverse"] < 2000
    np.testing.assert_allclose(result.values, exact, rtol=1e-4)
