"""Reads and memory, counted at the store."""

import math

import numpy as np
import pytest
import xarray as xr
from helpers import assert_triplets, gaussian, peak_bytes, planted
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._applications import features
from einop._backends.slabs import in_slabs


class Store:
    """Like a compressed file, it loads every chunk that a slice touches, and makes a copy."""

    def __init__(self, array, chunks):
        self.array, self.chunks, self.loaded = array, chunks, 0
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, key):
        self.loaded += math.prod(
            min(size, math.ceil(cut.stop / step) * step) - cut.start // step * step
            for cut, step, size in zip(key, self.chunks, self.shape, strict=True)
        )
        return self.array[key].copy()

    def reads(self):
        """Since this was last asked."""
        loaded, self.loaded = self.loaded, 0
        return loaded / self.array.size


def backend_of(data, **split):
    return einop.EinsteinOperator(data, **split)._parts.backend


@st.composite
def layouts(draw):
    shape = draw(st.lists(st.integers(1, 9), min_size=2, max_size=4))
    axes = draw(st.permutations(range(len(shape))))
    cut = draw(st.integers(1, len(shape) - 1))
    return shape, [draw(st.integers(1, size)) for size in shape], axes[:cut], axes[cut:]


@pytest.mark.parametrize("container", ["store", "dask"])
@settings(max_examples=20)
@given(layouts(), st.sampled_from([64, 512, 2048, 2**28]), st.sampled_from([float, complex]))
def test_any_layout_under_any_budget(container, layout, nbytes, dtype):
    shape, chunks, rows, cols = layout
    tensor = gaussian(shape, dtype)
    matrix = tensor.transpose(*rows, *cols).reshape(math.prod(shape[axis] for axis in rows), -1)
    data = store = Store(tensor, chunks)
    if container == "dask":
        data = pytest.importorskip("dask.array").from_array(tensor, [max(3, n) for n in chunks])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EINOP_BUDGET_MIB", str(nbytes / 2**20))
        plain = backend_of(data, rows=list(rows), cols=list(cols))
        found, factor = features.moments(plain), np.arange(matrix.shape[1])
        np.testing.assert_allclose(found.spread, matrix.std(0) * len(matrix) ** 0.5, atol=1e-12)
        centred, less = features.centred(plain, found.mean, factor), matrix - matrix.mean(0)
        pairs = (plain, matrix), (centred, less * factor), (centred.T, (less * factor).T)
        for backend, exact in pairs:
            store.reads()
            block = gaussian((2, exact.shape[1]), dtype)
            np.testing.assert_allclose(backend.forward(block), block @ exact.T, atol=1e-9)
            assert container == "dask" or store.reads() == backend.reads(2) == 1
            gram = exact.conj().T @ exact
            if backend.traits.gram:
                np.testing.assert_allclose(backend.gram(), gram, atol=1e-6)
                expected = getattr(backend, "gram_reads", 1)
                assert container == "dask" or store.reads() == pytest.approx(expected)
            np.testing.assert_allclose(backend.normal(block), block @ gram.T, atol=1e-6)
            np.testing.assert_allclose(backend.to_matrix(), exact, atol=1e-9)
            assert backend.frobenius_norm() == pytest.approx(np.linalg.norm(exact), abs=1e-9)
        if container == "store":
            slabs, transposed = in_slabs(plain)
            store.reads()
            np.testing.assert_array_equal(slabs.to_matrix(), matrix.T if transposed else matrix)
            assert store.reads() == pytest.approx(slabs.reads(1))


FIELD = planted((60, 6000), 0.8 ** np.arange(60), np.float32).reshape(60, 50, 120)


@pytest.mark.parametrize(
    ("chunks", "mebibytes"), [((1, 50, 120), 1.5), ((1, 10, 60), 0.2), ((60, 5, 120), 0.2)]
)
def test_two_reads_where_a_panel_fits_and_three_for_pca(chunks, mebibytes, budget):
    budget(mebibytes)
    store = Store(FIELD, chunks)
    result = einop.svd(store, 5, rows=1)
    assert_triplets(FIELD.reshape(60, -1), result)
    assert store.reads() == result.passes == 2
    einop.PCA(5, scale=True).fit(store)
    assert store.reads() == 3


def test_a_nested_loop_where_no_panel_fits(budget):
    budget(0.4)  # 17 time steps, of which 12 are held: five bands take (5 + 1) / 2 reads
    store, results = Store(FIELD, (1, 50, 120)), []
    assert peak_bytes(lambda: results.append(einop.svd(store, 2, rows=1))) < 0.8 * FIELD.nbytes
    assert_triplets(FIELD.reshape(60, -1), results[0])
    assert store.reads() == 3 + 2


@pytest.mark.parametrize("engine", ["h5netcdf", "netCDF4"])
def test_the_chunks_of_a_netcdf_file_are_found(engine, tmp_path):
    library, path = pytest.importorskip(engine), tmp_path / "a.nc"
    pytest.importorskip("h5netcdf")
    field = xr.DataArray(FIELD[:6], dims=("t", "y", "x"), name="a")
    field.to_netcdf(path, engine="h5netcdf", encoding={"a": {"chunksizes": (1, 25, 120)}})
    lazily = engine == "h5netcdf"
    with xr.open_dataset(path, engine=engine) if lazily else library.Dataset(path) as file:
        backend = backend_of(file["a"], cols=[0])
        assert (backend.rows.widths, backend.cols.widths) == ([25, 120], [1])


@pytest.mark.parametrize(
    ("container", "chunks"), [("store", (240, 500)), ("store", (1, 12000)), ("dask", (240, 500))]
)
def test_the_peak_is_under_twice_a_large_result(container, chunks, budget):
    budget(2)
    matrix = (
        gaussian((240, 12000), np.float32) * np.float32(0.99) ** np.arange(240, dtype="f")[:, None]
    )
    data, found = Store(matrix, chunks), []
    if container == "dask":
        data = pytest.importorskip("dask.array").from_array(matrix, chunks)
    einop.svd(data, 1)  # so that imports do not count
    peak = peak_bytes(lambda: found.append(np.asarray(einop.svd(data, 200).V)))
    assert peak < 2 * found[0].nbytes + 2 * 2**20


@pytest.mark.parametrize("lazily", [False, True])
def test_a_damaged_chunk(lazily, tmp_path):
    zarr = pytest.importorskip("zarr")
    store = zarr.create_array(tmp_path / "a", data=gaussian((40, 6)), chunks=(10, 6))
    (tmp_path / "a" / "c" / "2" / "0").write_bytes(b"not what was written")
    data = pytest.importorskip("dask.array").from_array(store, (10, 6)) if lazily else store
    with pytest.raises(ValueError, match=r"cannot read .* damaged"):
        einop.svd(data, 2)


def test_an_error_of_the_disk_keeps_its_number():
    class Failing(Store):
        def __getitem__(self, key):
            raise OSError(5, "Input/output error")

    with pytest.raises(OSError, match=r"entries \[0:9, 0:4\].*Input/output") as caught:
        einop.svd(Failing(np.ones((9, 4)), (3, 4)), 1)
    assert caught.value.errno == 5
