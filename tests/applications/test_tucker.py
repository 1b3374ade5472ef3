import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import DTYPES, gaussian, hidden, peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

import einop


def smooth(shape=(30, 24, 20), dtype=np.float64):
    """Its singular values fall through all sixteen decades in every mode."""
    total = sum(np.ix_(*(np.linspace(0.02, 1 + mode, n) for mode, n in enumerate(shape))))
    phase = np.exp(2j * total) if np.dtype(dtype).kind == "c" else 1
    return (phase / total).astype(dtype)


def multiplied(core, factors):
    for mode, factor in enumerate(factors):
        core = np.moveaxis(np.tensordot(np.asarray(factor), np.asarray(core), (1, mode)), 0, mode)
    return core


def unfolding_tails(tensor, ranks):
    unfoldings = (np.moveaxis(tensor, m, 0).reshape(n, -1) for m, n in enumerate(tensor.shape))
    values = (np.linalg.svd(unfolding, compute_uv=False) for unfolding in unfoldings)
    return np.array([np.linalg.norm(s[r:]) for s, r in zip(values, ranks, strict=True)])


def checked_error(tensor, small, rel=1e-3):
    """The true error, having checked the reported one, the factors and the theorem's bound."""
    wide = np.asarray(tensor).astype(np.result_type(tensor.dtype, np.float64))
    scale = np.abs(wide).max() or 1
    rounding = 30 * float(np.finfo(small.core.dtype).eps)
    wide, whole = wide / scale, np.asarray(small.reconstruct()) / scale
    norm = np.linalg.norm(wide) or 1
    np.testing.assert_allclose(multiplied(small.core, small.factors) / scale, whole, atol=rounding)
    for factor in map(np.asarray, small.factors):
        np.testing.assert_allclose(
            factor.conj().T @ factor, np.eye(len(factor.T)), atol=1e3 * rounding
        )
    error = np.linalg.norm(wide - whole) / norm
    assert small.relative_error == pytest.approx(error, rel=rel, abs=rounding)
    assert error <= 1.001 * np.linalg.norm(unfolding_tails(wide, small.ranks)) / norm + rounding
    return error


class Store:
    """Stands for a chunked file, and counts the reads of each chunk."""

    def __init__(self, array, chunks):
        self.array, self.chunks = array, chunks
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim
        self.loads = np.zeros([-(-n // c) for n, c in zip(array.shape, chunks, strict=True)])

    def __getitem__(self, key):
        spans = (cut.indices(n)[:2] for cut, n in zip(key, self.shape, strict=True))
        touched = [slice(a // c, -(-b // c)) for (a, b), c in zip(spans, self.chunks, strict=True)]
        self.loads[tuple(touched)] += 1
        return self.array[key]

    @property
    def reads(self):
        return self.loads.max()


class Frames:
    def __init__(self, array, along):
        self.array, self.along, self.reads = array, along, 0

    def __call__(self):
        self.reads += 1
        yield from np.array_split(self.array, 7, 0 if self.along == "rows" else -1)

    def operator(self):
        shape, dtype = self.array.shape, self.array.dtype
        return einop.from_blocks(
            self, row_shape=shape[:2], col_shape=shape[2:], dtype=dtype, along=self.along
        )


def dask_array(array):
    return pytest.importorskip("dask.array").from_array(array, (11, 13, 7))


def sparse_matrix_operator(array):
    matrix = scipy.sparse.csr_array(array.reshape(len(array), -1))
    return einop.EinsteinOperator(matrix, row_shape=array.shape[:1], col_shape=array.shape[1:])


def stored_expression(array, store=None):
    weights = 2 ** (np.arange(array.shape[2]) % 3).astype(array.real.dtype)
    with np.errstate(all="ignore"):
        moved = np.moveaxis(array.conj() / weights, 2, 0)
    half = einop.EinsteinOperator(Store(moved, (7, 4, 24)) if store is None else store, rows=1).H
    return 0.75 * half @ einop.diag(weights) + einop.EinsteinOperator(array / 4, cols=1)


CONTAINERS = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "labelled": lambda array: xr.DataArray(array, dims=("x", "y", "z")),
    "operator": lambda array: einop.EinsteinOperator(array, cols=1),
    "scaled operator": lambda array: -0.5 * einop.EinsteinOperator(-2 * array, cols=2),
    "store": lambda array: Store(array, (4, 24, 5)),
    "stored operator": lambda array: einop.EinsteinOperator(Store(array, (9, 9, 9)), cols=2),
    "stored expression": stored_expression,
    "rows": lambda array: Frames(array, "rows").operator(),
    "cols": lambda array: Frames(array, "cols").operator(),
    "sum of streams": lambda array: sum(Frames(array / 2, "rows").operator() for _ in range(2)),
    "dask": dask_array,
    "dask operator": lambda array: einop.EinsteinOperator(dask_array(array), cols=1),
    "sparse": lambda array: pytest.importorskip("sparse").COO.from_numpy(array),
    "sparse operator": sparse_matrix_operator,
}


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "0.3")


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container(container, dtype):
    tensor = smooth(dtype=dtype)
    source = CONTAINERS[container](tensor)
    small = einop.tucker(source, (4, 3, 5))
    assert (small.ranks, small.core.dtype) == ((4, 3, 5), dtype)
    best = einop.tucker(tensor, (4, 3, 5)).relative_error
    assert checked_error(tensor, small) == pytest.approx(best, rel=0.02)
    for error in [1e-2, 1e-4] if dtype == np.float32 else [1e-2, 1e-5, 1e-10]:
        small = einop.tucker(source, error=error)
        assert checked_error(tensor, small, rel=1 if "sparse" in container else 1e-2) <= error
        assert max(small.ranks) < 20


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(1, 7), min_size=2, max_size=5),
    dtype=st.sampled_from(DTYPES),
    scale=st.sampled_from([1.0, 1e-200, 1e200, 0.0]),
    error=st.sampled_from([None, 0.5, 1e-3, 1e-10]),
    seed=st.integers(0, 999),
)
def test_random_tensors(shape, dtype, scale, error, seed):
    rng = np.random.default_rng(seed)
    grades = [np.diag(rng.choice([1, 0.3, 1e-3]) ** np.arange(n)) for n in shape]
    scale = scale if np.finfo(dtype).bits == 64 else scale**0.1
    tensor = (scale * multiplied(gaussian(shape, dtype, seed), grades)).astype(dtype)
    ranks = rng.integers(1, 9, len(shape))
    before = tensor.copy()
    small = einop.tucker(tensor, error=error) if error else einop.tucker(tensor, ranks)
    assert checked_error(tensor, small) <= (error or 1)
    assert error or small.ranks == tuple(np.minimum(ranks, shape))
    np.testing.assert_array_equal(tensor, before)


@pytest.mark.parametrize("options", [{"ranks": (5, 3, 9)}, {"error": 1e-3}, {"error": 1e-10}])
def test_a_long_mode(options):
    tensor = smooth((3000, 8, 9))
    assert checked_error(tensor, einop.tucker(tensor, **options)) <= options.get("error", 1)


def test_planted_ranks_are_found():
    tensor = multiplied(gaussian((3, 4, 2)), [gaussian((20, r), seed=r) for r in (3, 4, 2)])
    for error in 1e-3, 1e-10:
        assert einop.tucker(tensor, error=error).ranks == (3, 4, 2)


def test_noise_within_the_error_is_kept_in_no_mode():
    tensor = multiplied(gaussian((3, 4, 2)), [gaussian((30, r), seed=r) for r in (3, 4, 2)])
    tensor += 0.04 * tensor.std() * gaussian(tensor.shape)
    small = einop.tucker(tensor, error=0.045)
    assert small.ranks == (3, 4, 2)
    assert checked_error(tensor, small) <= 0.045


def test_integers():
    tensor = (255 * smooth() / smooth().max()).astype(np.uint8)
    small = einop.tucker(tensor, 4)
    checked_error(tensor, small)
    assert small.ratio == 8 * (4**3 + 4 * sum(tensor.shape)) / tensor.size
    rounded = np.clip(np.rint(small.reconstruct()), 0, 255).astype(np.uint8)
    np.testing.assert_array_equal(small._decoded(), rounded, strict=True)
    np.testing.assert_array_equal(small._frame(3), rounded[..., 3], strict=True)


@pytest.mark.parametrize("options", [{"ranks": 5}, {"error": 1e-2}, {"error": 1e-10}])
@pytest.mark.parametrize("layout", [(1, 80, 75), (100, 80, 1), (16, 16, 16), "rows", "cols"])
def test_few_reads_in_bounded_memory(layout, options, monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "2")
    tensor, results = smooth((100, 80, 75)), []
    source = Frames(tensor, layout) if isinstance(layout, str) else Store(tensor, layout)
    argument = source.operator() if isinstance(layout, str) else source
    einop.tucker(np.ones((2, 2)), 1)  # so that no import is counted
    peak = peak_bytes(lambda: results.append(einop.tucker(argument, **options)))
    assert source.reads <= 3
    assert isinstance(layout, str) or peak < tensor.nbytes / 2  # a stream gathers 8 MB at a time
    error = np.linalg.norm(results[0].reconstruct() - tensor) / np.linalg.norm(tensor)
    assert error <= options.get("error", 1e-2)


@pytest.mark.usefixtures("small_budget")
def test_weights_and_sums_cost_no_read():
    store = Store(np.moveaxis(smooth(), 2, 0), (7, 4, 24))
    einop.tucker(stored_expression(smooth(), store), error=0.01)
    assert store.reads == 2


def test_a_path(tmp_path):
    np.save(tmp_path / "tensor.npy", smooth())
    checked_error(smooth(), einop.tucker(tmp_path / "tensor.npy", 3))


def cp_factors(sizes, rank, rate, dtype=np.float64):
    factors = [gaussian((n, rank), dtype, seed) for seed, n in enumerate(sizes)]
    return [*factors, rate ** np.arange(rank)]


NETWORKS = {
    "cp": lambda: einop.from_einsum("ir,jr,kr,r->ijk", *cp_factors((20, 9, 15), 12, 0.1), cols=1),
    "complex": lambda: einop.from_einsum(
        "ir,jr,kr,r->ijk", *cp_factors((8, 9, 15), 12, 0.2, np.complex128), cols=1
    ),
    "train": lambda: einop.from_einsum(
        "ia,ajb,bk->kji", gaussian((9, 3)), gaussian((3, 20, 4)), gaussian((4, 8)), cols=2
    ),
    "shared mode": lambda: einop.from_einsum(
        "ij,jk->ijk", smooth((9, 12)), smooth((12, 8)), cols=1
    ),
    "kron": lambda: einop.kron(smooth((8, 9)), smooth((7, 6))),
    "kronsum": lambda: einop.kronsum(smooth((8, 8)), smooth((7, 7))),
    "sum": lambda: NETWORKS["cp"]() - 2j * einop.EinsteinOperator(smooth((20, 9, 15)), cols=1),
    "hidden matrix": lambda: hidden(smooth((40, 30))),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_implicit_tensors(name):
    operator = NETWORKS[name]()
    tensor = operator.to_dense()
    checked_error(tensor, einop.tucker(operator, 3))
    for error in 1e-2, 1e-10:
        assert checked_error(tensor, einop.tucker(operator, error=error), rel=1) <= error


@pytest.mark.parametrize("error", [1e-3, 1e-10])
def test_a_network_too_large_for_any_unfolding(error):
    *factors, weights = cp_factors([3000] * 5, 6, 0.005)
    operator = einop.from_einsum("ir,jr,kr,lr,mr,r->ijklm", *factors, weights, cols=2)
    small = einop.tucker(operator, error=error)
    assert max(small.ranks) < 6
    # The tensor and its approximation both lie in the span of the CP factors.
    spans = [np.linalg.qr(factor).Q for factor in factors]
    exact = np.einsum(
        "ir,jr,kr,lr,mr,r->ijklm", *map(np.dot, map(np.transpose, spans), factors), weights
    )
    found = multiplied(small.core, map(np.dot, map(np.transpose, spans), small.factors))
    assert np.linalg.norm(found - exact) <= error * np.linalg.norm(exact)


def test_a_sparse_tensor_too_large_for_any_unfolding():
    sparse = pytest.importorskip("sparse")
    block, where = smooth((6, 6, 6, 6)), np.arange(6) * 1500
    indices = where[np.indices(block.shape).reshape(4, -1)]
    small = einop.tucker(sparse.COO(indices, block.ravel(), (10_000,) * 4), error=1e-4)
    found = multiplied(small.core, [factor[where] for factor in small.factors])
    assert np.linalg.norm(found - block) <= 1e-4 * np.linalg.norm(block)


def field():
    coords = {
        "time": pd.date_range("2000-01-01", periods=8),
        "y": ("y", np.arange(7.0), {"units": "km"}),
        "lat": (("y", "x"), gaussian((7, 6)), {"units": "degrees_north"}),
        "level": 500,
    }
    return xr.DataArray(smooth((8, 7, 6)), coords, ("time", "y", "x"), "sst", {"units": "K"})


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("container", CONTAINERS)
def test_modes_left_out_of_a_mapping_stay_whole(container):
    small = einop.tucker(CONTAINERS[container](smooth()), {2: 3, 0: 4})
    assert small.ranks == (4, 24, 3)
    np.testing.assert_array_equal(small.factors[1], np.eye(24))
    checked_error(smooth(), small)


def test_labels_are_kept():
    tensor = field()
    small = einop.tucker(tensor, {"x": 3, "y": 99})
    assert small.core.dims == ("time", "y_component", "x_component")
    assert small.factors[1].y.identical(tensor.y)
    whole = small.reconstruct()
    xr.testing.assert_identical(whole, tensor.copy(data=whole.values))
    checked_error(tensor, small)
    operator = small.as_operator(cols="time")
    xr.testing.assert_allclose(operator.to_dense(), whole.transpose("y", "x", "time"))


@pytest.mark.parametrize("ranks", [2, {1: 2}, {}])
@pytest.mark.parametrize("make", [field, lambda: smooth(dtype=np.complex64)])
def test_it_saves_and_pickles(make, ranks, tmp_path):
    pytest.importorskip("h5netcdf")
    small = einop.tucker(make(), ranks)
    small.save(tmp_path / "small.nc")
    for copy in einop.load(tmp_path / "small.nc"), pickle.loads(pickle.dumps(small)):
        assert repr(copy) == repr(small)
        xr.testing.assert_identical(
            xr.DataArray(copy.reconstruct()), xr.DataArray(small.reconstruct())
        )


def test_the_plot_has_a_curve_for_each_factor():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = einop.tucker(field(), {"time": 3, "x": 2}).plot()
    assert [len(line.get_ydata()) for line in figure.axes[0].lines] == [3, 2]
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({}, ValueError, "either ranks or error"),
        ({"ranks": 2, "error": 0.1}, ValueError, "either ranks or error"),
        ({"ranks": 0}, ValueError, "at least 1"),
        ({"ranks": 0.1}, TypeError, "error="),
        ({"ranks": (2, 2.5, 2)}, TypeError, "integer"),
        ({"ranks": (2, 2)}, ValueError, "2 numbers for the 3 modes"),
        ({"ranks": {"depth": 2}}, ValueError, "depth"),
        ({"error": 1.5}, ValueError, "relative"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message):
        einop.tucker(field(), **arguments)


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("container", CONTAINERS)
def test_entries_that_are_not_finite(container, bad):
    tensor = smooth()
    tensor[3, 4, 5] = bad
    with pytest.raises(ValueError, match="NaN"):
        einop.tucker(CONTAINERS[container](tensor), 2)


def test_a_callable_is_refused():
    operator = einop.EinsteinOperator(
        lambda x: x, adjoint=lambda x: x, row_shape=(4, 5), col_shape=(4, 5)
    )
    with pytest.raises(ValueError, match="cannot reach the entries"):
        einop.tucker(operator, 2)


def test_a_core_that_cannot_fit_is_refused_before_any_read():
    stream = einop.from_blocks(lambda: 1 / 0, row_shape=10**5, col_shape=(10**4,) * 2, dtype="f4")
    with pytest.raises(ValueError, match="too large"):
        einop.tucker(stream, 10**4)
