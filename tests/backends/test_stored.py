"""Reads and memory, counted at the store."""

import math
import tempfile

import numpy as np
import pytest
import xarray as xr
from helpers import assert_triplets, gaussian, peak_bytes, planted
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._applications.common import features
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
                assert container == "dask" or store.reads() == 1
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
    ("chunks", "mebibytes"),
    [((1, 50, 120), 1.5), ((1, 50, 120), 0.2), ((1, 10, 60), 0.2), ((60, 5, 120), 0.2)],
)
def test_two_reads_in_any_chunks_and_three_for_pca(chunks, mebibytes, budget):
    budget(mebibytes)
    store = Store(FIELD, chunks)
    result = einop.svd(store, 5, rows=1)
    assert_triplets(FIELD.reshape(60, -1), result)
    assert store.reads() == result.passes == 2
    einop.PCA(5, scale=True).fit(store)
    assert store.reads() == 3


@pytest.mark.parametrize("has_room", [True, False])
def test_a_panel_past_the_budget_is_never_held(has_room, budget, monkeypatch, tmp_path):
    budget(0.4)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_room else tmp_path / "absent"))
    store, results = Store(FIELD, (1, 50, 120)), []
    peak = peak_bytes(lambda: results.append(einop.svd(store, 2, rows=1)))
    assert_triplets(FIELD.reshape(60, -1), results[0])
    assert not has_room or (peak < 0.6 * FIELD.nbytes and store.reads() == 2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("chunks", "reads"), [((500, 40), 4), ((20000, 1), None)])
def test_a_product_of_two_stores_stays_within_the_budget(chunks, reads, dtype, budget):
    budget(1)
    X, Y = (planted((n, 40), 0.9 ** np.arange(40), dtype, n) for n in (20000, 19000))
    stores, results = (Store(X, chunks), Store(Y, chunks)), []
    left, right = map(einop.EinsteinOperator, stores)
    peak = peak_bytes(lambda: results.append(einop.svd(left @ right.H / 3, 20)))
    U, s, Vh = results[0]
    assert peak < U.nbytes + Vh.nbytes + 4 * 2**20  # a budget this small is less than the pieces
    assert reads is None or stores[0].reads() == stores[1].reads() == results[0].passes == reads
    X, Y, tol = X.astype(complex), Y.astype(complex), 1e-5 if dtype == np.float32 else 1e-10
    small = np.linalg.qr(X, "r") @ np.linalg.qr(Y, "r").conj().T / 3
    np.testing.assert_allclose(s, np.linalg.svd(small).S[:20], atol=tol * s[0])
    misses = X @ (Vh @ Y).conj().T / 3 - U * s, Y @ (X.conj().T @ U) / 3 - Vh.conj().T * s
    measured = np.maximum(*(np.linalg.norm(own, axis=0) for own in misses))
    np.testing.assert_allclose(results[0].residuals, measured, rtol=0.05, atol=tol * s[0] / 1000)
    assert measured.max() <= tol * s[0]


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
