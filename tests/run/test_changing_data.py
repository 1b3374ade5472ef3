"""Streams and functions that do not give the same numbers twice."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_triplets, gaussian

import einop

DATA = gaussian((400, 300)) * np.linspace(1, 0.1, 300) ** 4
CHANGES = {
    "noise": lambda rng, data: data + 1e-6 * rng.standard_normal(data.shape),
    "shuffled": lambda rng, data: rng.permutation(data),
    "shuffled slabs": lambda rng, data: np.vstack(rng.permutation(np.split(data, 8))),
    "shuffled and sparse": lambda rng, data: scipy.sparse.csr_array(rng.permutation(data)),
    "shuffled under a mean": lambda rng, data: 1e5 + rng.permutation(data),
    "one entry": lambda rng, data: data + np.pad([[rng.random()]], ((9, 390), (1, 298))),
    "a few columns": lambda rng, data: data[:, np.r_[rng.permutation(5), 5:300]],
}


def stream(change, along="rows", dtype=float):
    """DATA after `change`, cut anew for each pass; and a list with an item for each pass."""
    passes, rng = [], np.random.default_rng(0)

    def read():
        passes.append(None)
        data, cut = change(rng, DATA).astype(dtype), rng.integers(1, 400)
        yield from (slab if along == "rows" else slab.T for slab in (data[:cut], data[cut:]))

    rows, cols = DATA.shape if along == "rows" else DATA.shape[::-1]
    return einop.from_blocks(read, row_shape=rows, col_shape=cols, dtype=dtype, along=along), passes


@pytest.mark.parametrize("options", [{}, {"method": "ritz"}, {"which": "smallest"}])
@pytest.mark.parametrize("along", ["rows", "cols"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_stream_that_changes_is_refused_soon(change, along, options):
    A, passes = stream(CHANGES[change], along)
    with pytest.raises(ValueError, match="changed between passes"):
        einop.svd(A, 3, **options)
    assert len(passes) <= 6


def test_so_is_one_within_a_composite_or_a_fit():
    for solve in (
        lambda A: einop.svd(einop.vstack([2 * A, DATA]), 2),
        lambda A: einop.svd(einop.diag(np.arange(400.0)) @ A, 2),
        einop.PCA(2).fit_transform,
    ):
        with pytest.raises(ValueError, match="changed between passes"):
            solve(stream(CHANGES["shuffled"])[0])


def test_so_is_a_dask_array_of_fresh_noise():
    array = pytest.importorskip("dask.array").from_array(DATA, (100, 300))
    rngs = map(np.random.default_rng, itertools.count())
    noisy = array.map_blocks(lambda chunk: CHANGES["noise"](next(rngs), chunk), dtype=float)
    with pytest.raises(ValueError, match="changed between passes"):
        einop.svd(noisy, 3)


def test_a_change_within_the_tolerance_will_do():
    result = einop.svd(stream(CHANGES["noise"])[0], 3, tol=1e-5)
    np.testing.assert_allclose(result.s, np.linalg.svdvals(DATA)[:3], rtol=1e-5)
    single = stream(lambda _, data: data, dtype="f4")[0]
    assert_triplets(DATA.astype("f4"), einop.svd(single, 3, tol=0))


def test_data_may_change_from_one_solve_to_the_next():
    scales = [1.0]
    A, _ = stream(lambda _, data: scales[-1] * data)
    first = einop.svd(A, 2).s
    scales.append(3.0)
    np.testing.assert_allclose(einop.svd(A, 2).s, 3 * first)


@pytest.mark.parametrize("options", [{}, {"method": "ritz"}])
@pytest.mark.parametrize("spoilt", [0, 1])
def test_a_stream_that_gives_nan_once(spoilt, options):
    passes = itertools.count()
    A, _ = stream(lambda _, data: data * (np.nan if next(passes) == spoilt else 1))
    with pytest.raises(ValueError, match=r"NaN|changed between passes"):
        einop.svd(A, 3, **options)


def diagonal(values, factor):
    """An operator whose products are each multiplied by `factor(the number of the call)`."""
    calls, sizes = itertools.count(), {"row_shape": len(values), "col_shape": len(values)}

    def product(x):
        return values * x * factor(next(calls))

    return einop.EinsteinOperator(product, adjoint=product, dtype=float, **sizes)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_function_that_gives_nan_once_at_any_call(bad, which):
    values = np.r_[0.1, np.linspace(0.9, 1, 200), 3]
    calls = einop.svd(diagonal(values, lambda _: 1), 1, which=which).products
    for spoilt in range(calls):
        A = diagonal(values, lambda call, spoilt=spoilt: bad if call == spoilt else 1)
        with pytest.raises(ValueError, match=r"NaN|infinity"):
            einop.svd(A, 1, which=which)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("level", [1e-8, 1e-6, 1e-3])
@pytest.mark.parametrize("least", [0, 0.1])
def test_a_noisy_function_is_solved_to_its_noise_and_no_further(least, level, which):
    values = np.r_[least, 0.2, np.linspace(0.3, 1, 5000), 1.1, 1.2]
    rng = np.random.default_rng(0)
    A = diagonal(values, lambda _: 1 + level * rng.standard_normal(len(values)))
    with pytest.warns(einop.ConvergenceWarning, match="only good to about"):
        result = einop.svd(A, 2, which=which)
    assert result.products < 1000
    expected = values[:2] if which == "smallest" else values[:-3:-1]
    np.testing.assert_allclose(result.s, expected, atol=10 * level)


@pytest.mark.parametrize(("level", "from_call"), [(1e-11, 0), (1e-6, 30)])
def test_noise_that_the_first_trials_miss_does_not_stall_a_solve(level, from_call):
    values, rng = np.r_[0, 0.1, np.linspace(0.3, 1, 5000)], np.random.default_rng(0)

    def factor(call):
        assert call < 1500
        return 1 + (call >= from_call) * level * rng.standard_normal(len(values))

    with pytest.warns(einop.ConvergenceWarning, match="only good to about"):
        result = einop.svd(diagonal(values, factor), 2, which="smallest")
    np.testing.assert_allclose(result.s, values[:2], atol=10 * level)
