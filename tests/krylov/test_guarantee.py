"""When a result says that it has converged, nothing more extreme was missed."""

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, laplacian, planted

import einop
from einop._backends.dense import Dense
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.guarantee import certification
from einop._krylov.guarantee.probe import probe
from einop._krylov.guarantee.start_record import StartRecord
from einop._krylov.lanczos import Lanczos
from einop._krylov.restart import ritz_restart
from einop._krylov.target import Boundary


def diagonal(values):
    return scipy.sparse.diags_array(values).tocsr()


@pytest.mark.parametrize("wrap", [diagonal, lambda values: hidden(diagonal(values))])
@pytest.mark.parametrize(
    ("dtype", "odd", "tol"),
    [
        ("f4", 1.001, None),
        ("f4", 0.999, None),
        ("f8", 2, 1e-2),
        ("f8", 0.9, 1e-2),
        ("c8", 1.0005, None),
    ],
)
def test_a_plateau_hides_nothing(dtype, odd, tol, wrap):
    values = np.ones(60_000, dtype)
    values[4321] = odd
    which = "largest" if odd > 1 else "smallest"
    for seed in range(6):
        result = einop.svd(wrap(values), 1, which=which, method="ritz", tol=tol, rng=seed)
        assert result.converged
        assert result.s[0] == pytest.approx(odd, abs=2 * (tol or 1e-5))


@pytest.mark.parametrize("block", [None, 2, 3])
@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("copies", [2, 4, 7])
def test_a_loose_tolerance_misses_no_copy(copies, tol, block):
    values = np.r_[50, [2.0] * copies, np.linspace(1, 0, 300)]
    for seed in range(4):
        result = einop.svd(
            hidden(diagonal(values)), copies + 1, tol=tol, block_size=block, rng=seed
        )
        np.testing.assert_allclose(result.s, values[: copies + 1], atol=50 * tol)


def test_one_vector_and_a_probe_cost_less_than_a_block_of_two():
    A = hidden(planted((700, 600), np.linspace(1, 0, 600)))
    assert einop.svd(A, 6).products < einop.svd(A, 6, block_size=2).products


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("spectrum", ["falling", "flat", "tied"])
def test_a_wide_block_needs_no_probe(spectrum, dtype, no_shortcuts, monkeypatch):
    monkeypatch.delattr(certification, "probe")
    values = {
        "falling": np.arange(1, 1201) ** -0.7,
        "flat": np.linspace(1, 0.1, 1200) ** 6,
        "tied": np.arange(1, 301).repeat(4) ** -0.7,
    }[spectrum]
    matrix = np.diag(values).astype(dtype)
    assert_triplets(matrix, einop.svd(Stream(matrix).operator(), 10), spectrum=values)


def factorizations(matrix, rng):
    A = Dense(matrix)
    return GolubKahan(A, rng), Lanczos(A.normal, A.shape[1], A.dtype, rng)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("block", [1, 3])
@pytest.mark.parametrize("restarts", [0, 1, 2])
def test_the_record_gives_the_share_of_the_start_in_a_vector(restarts, block, dtype):
    """With every term kept, `Ωᴴx` is a known function of `Fᴴx`, so the bound must hold."""
    matrix = gaussian((90, 70), dtype)
    _, values, vectors = np.linalg.svd(matrix)
    for power, f in enumerate(factorizations(matrix, np.random.default_rng(0)), 1):
        start = f.random_block(block)
        record = StartRecord(f.seed(start))
        size = 3 + 2 * block  # too few to converge, which would leave only rounding to compare
        f.reserve(size, block)
        for cycle in range(restarts + 1):
            while f.size + block <= size:
                f.expand()
            ritz = f.ritz("largest")
            if cycle < restarts:
                record.follow(f, ritz, 3)
                ritz_restart(f, ritz, 3)
        record = StartRecord.from_flattened(*record.flattened(np.negative), np.negative)
        bound = record._share_of_start(f, record._cycle(f, ritz, 0), values[0] ** power)
        in_residual = np.linalg.norm(f.right.vectors[f.size :] @ vectors[0])
        true = np.linalg.norm(start @ vectors[0])
        assert true <= bound * in_residual * (1 + 1e-8)
        assert block > 1 or true == pytest.approx(bound * in_residual, rel=1e-8)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_the_probe_is_fooled_no_more_often_than_it_says(which):
    sign, chance, fooled = 1 if which == "largest" else -1, 0.2, []
    values = 2 + sign * np.r_[1, 1, np.linspace(0.8, -1, 198)]
    for seed in range(60):
        f, _ = factorizations(np.diag(values), np.random.default_rng(seed))
        start = f.random_block(1)
        start[0, 0] = 0  # so the sequence can never see this copy
        f.seed(start)
        f.reserve(40, 1)
        while f.size < 40:
            f.expand()
        ritz = f.ritz(which)
        hiding, clear = (Boundary(2 + sign * edge, 1e-6, sign) for edge in (0.95, 1.01))
        fooled.append(probe(f, ritz, hiding, chance, 1, 200).is_clear)
        assert probe(f, ritz, clear, chance, 1, 200).is_clear
    assert np.mean(fooled) <= chance


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("width", [1, 2, 3])
def test_the_chance_of_the_probe_is_calibrated(width, dtype):
    """Over a wide, even spectrum the probe's bound is nearly sharp, so an error in it shows."""
    values = np.r_[1.02, np.linspace(1, 0, 119)].astype(dtype)
    f, _ = factorizations(np.diag(values), np.random.default_rng(0))
    start = f.random_block(1)
    start[0, 0] = 0
    f.seed(start)
    f.reserve(2, 1)
    f.expand()
    ritz, boundary = f.ritz("largest"), Boundary(1.0199, 1e-9, 1)
    chance, probes = 0.02, 1000
    fooled = sum(probe(f, ritz, boundary, chance, width, 200).is_clear for _ in range(probes))
    assert fooled <= chance * probes + 3 * (chance * probes) ** 0.5


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_a_laplacian_keeps_every_copy(which, tol):
    matrix, spectrum = laplacian(9)
    result = einop.svd(hidden(matrix), 17, which=which, tol=tol)
    assert_triplets(matrix, result, which, spectrum, tol)


@pytest.mark.parametrize(("cluster", "ncv"), [(20, 30), (12, 20), (30, 45)])
def test_a_tight_cluster_does_not_stall_a_small_basis(cluster, ncv):
    values = np.r_[1 + 1e-6 * np.random.default_rng(0).random(cluster), np.linspace(0.9, 0.1, 80)]
    result = einop.svd(hidden(diagonal(values)), 5, basis_size=ncv, tol=0)
    np.testing.assert_allclose(result.s, np.sort(values)[:-6:-1], rtol=1e-13)
    assert result.products < 4000


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_the_probe_leads_to_the_vector_that_was_missed(which, dtype):
    sign = 1 if which == "largest" else -1
    values = 2 + sign * np.r_[1, 1, np.linspace(0.8, -1, 4998)]
    rng = np.random.default_rng(0)
    f = Lanczos(lambda block: block * values, 5000, np.dtype(dtype), rng)
    start = f.random_block(1)
    start[0, 0] = 0
    f.seed(start)
    f.reserve(60, 1)
    while f.size < 60:
        f.expand()
    is_clear, lead = probe(f, f.ritz(which), Boundary(2 + sign * 0.95, 1e-6, sign), 1e-4, 1, 200)
    assert not is_clear and abs(lead[0, 0]) > 0.5 * np.linalg.norm(lead)


@pytest.mark.parametrize("solver", [einop.svd, einop.eigh])
def test_only_the_option_of_that_name_gives_the_guarantee_up(solver):
    A = hidden(diagonal(np.r_[10, 10, 9, np.linspace(0, 5, 997)]))
    options = {"block_size": 1} if solver is einop.svd else {}
    sure, quick = (solver(A, 2, guarantee=wanted, **options) for wanted in (True, False))
    np.testing.assert_allclose(sure.history[-1].values, 10)
    assert quick.converged and quick.products < sure.products


def test_fixed_steps_that_missed_a_copy_have_not_converged():
    A = diagonal(np.r_[10, 10, 9, np.linspace(0, 1, 997)])
    with pytest.warns(einop.ConvergenceWarning, match="search for missed values"):
        assert not einop.svd(A, 2, method="lanczos", basis_size=8).converged
