"""Every container, through every entry point, gives what its plain entries do."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import gaussian
from numpy.testing import assert_allclose
from pytest import importorskip

import einop
from einop._intake.tensors import as_record

# Small whole numbers, which every dtype holds exactly.
MATRIX = np.maximum(np.round(3 * gaussian((12, 5))), 0)
NAMES = list("abcde")


def table(matrix):
    return pd.DataFrame(matrix, columns=NAMES[: matrix.shape[1]])


def field(entries):
    return xr.DataArray(entries, {"x": NAMES}, ("t", "x"))


def dask_array(matrix):
    return importorskip("dask.array").from_array(matrix, (5, 3))


def dask_table(frame):
    importorskip("pyarrow")
    return importorskip("dask.dataframe").from_pandas(frame, npartitions=3)


def polars_table(matrix):
    return importorskip("polars").DataFrame(matrix, NAMES, orient="row")


def quantity(entries, unit="m"):
    return importorskip("pint").get_application_registry().Quantity(entries, unit)


def tensor(matrix):
    return importorskip("torch").tensor(matrix)


def jax_array(matrix, dtype="float32"):
    return importorskip("jax.numpy").asarray(matrix, dtype)


def jax_sparse(kind, matrix):
    sparse, rows = importorskip("jax.experimental.sparse"), scipy.sparse.csr_array(matrix)
    if kind == "BCSR":
        return sparse.BCSR((rows.data, rows.indices, rows.indptr), shape=matrix.shape)
    padded = np.append(rows.data, [7]), np.vstack([np.argwhere(matrix), matrix.shape])
    return sparse.BCOO(padded, shape=matrix.shape)


def netcdf_variable(matrix, dtype="f8", **attrs):
    file = importorskip("netCDF4").Dataset(f"{id(attrs)}-{len(OPEN)}", "w", diskless=True)
    OPEN.append(file)
    dims = [file.createDimension(name, size) for name, size in zip("tx", matrix.shape, strict=True)]
    variable = file.createVariable("v", dtype, dims)
    variable.setncatts(attrs)
    variable[:] = matrix
    return variable


OPEN = []
MIXED = {"a": "u1", "b": "f4", "c": "Int64", "d": "Float32", "e": object}

CONTAINERS = {
    "objects": lambda m: m.astype(object),
    "big-endian": lambda m: m.astype(">f8"),
    "nothing masked": np.ma.array,
    "lists": np.ndarray.tolist,
    "list of masked arrays": lambda m: list(np.ma.array(m)),
    "list of DataArrays": lambda m: [row[:: (-1) ** i] for i, row in enumerate(field(m))],
    "list of Series": lambda m: [row.iloc[:: (-1) ** i] for i, row in table(m).iterrows()],
    "list of tensors": lambda m: list(tensor(m).requires_grad_()),
    "csr": scipy.sparse.csr_array,
    "pydata": lambda m: importorskip("sparse").COO(m),
    "dask": dask_array,
    "DataArray": field,
    "Variable": lambda m: field(m).variable,
    "pandas": table,
    "pandas mixed": lambda m: table(m).astype(MIXED),
    "pandas sparse": lambda m: table(m).astype(pd.SparseDtype(float, 0)),
    "pandas arrow": lambda m: importorskip("pyarrow") and table(m).astype("int32[pyarrow]"),
    "dask table": lambda m: dask_table(table(m).astype({"a": "u1", "c": "Int64"})),
    "polars": lambda m: polars_table(m).cast({"a": int, "b": importorskip("polars").Decimal(9)}),
    "polars lazy": lambda m: polars_table(m).lazy(),
    "arrow": lambda m: importorskip("pyarrow").table(table(m)),
    "anndata": lambda m: importorskip("anndata").AnnData(scipy.sparse.csr_matrix(m)),
    "pint": quantity,
    "pint around dask": lambda m: quantity(dask_array(m)),
    "DataArray around pint": lambda m: field(quantity(m)),
    "DataArray around pint around dask": lambda m: field(quantity(dask_array(m))),
    "netCDF4": netcdf_variable,
    "netCDF4 packed": lambda m: netcdf_variable(m, "i2", scale_factor=0.25, add_offset=0.5),
    "torch": tensor,
    "torch parameter": lambda m: importorskip("torch.nn").Parameter(tensor(m)),
    "torch bfloat16": lambda m: tensor(m).bfloat16(),
    "torch coo": lambda m: tensor(m).to_sparse(),
    "torch hybrid": lambda m: tensor(m).to_sparse(1),
    "torch csr": lambda m: tensor(m).half().to_sparse_csr(),
    "torch csc": lambda m: tensor(m).requires_grad_().to_sparse_csc(),
    "torch bsr": lambda m: tensor(m).to_sparse_bsr((2, 1)),
    "jax": jax_array,
    "jax bfloat16": lambda m: jax_array(m, "bfloat16"),
    "jax padded bcoo": lambda m: jax_sparse("BCOO", m),
    "jax bcsr": lambda m: jax_sparse("BCSR", m),
}


def made(wrap, matrix):
    with warnings.catch_warnings(action="ignore"):  # the libraries' own, as on beta features
        return wrap(matrix)


@pytest.fixture(scope="module", autouse=True)
def _close_files():
    yield
    while OPEN:
        OPEN.pop().close()


def values(matrix):
    return np.linalg.svd(matrix, compute_uv=False)[:2]


def as_weights(held):
    samples = gaussian((4, *MATRIX.shape))
    found = einop.PCA(2, center=False, weights=held).fit(samples).singular_values_
    return found, values((samples * MATRIX).reshape(4, -1))


def as_slab(held):
    stream = einop.from_blocks(lambda: [held, held], row_shape=24, col_shape=5, dtype=float)
    return stream.to_dense(), np.vstack([MATRIX, MATRIX])


def as_result(held):
    A = einop.EinsteinOperator(lambda _: held, row_shape=MATRIX.shape, col_shape=1)
    return A.apply([1.0]), MATRIX


def as_new_samples(held):
    model = einop.PCA(2).fit(gaussian((9, 5)))
    return model.transform(held), (MATRIX - model.mean_) @ model.components_.T


def as_scores(held):
    model = einop.PCA(5).fit(gaussian((9, 7)))
    return model.inverse_transform(held), MATRIX @ model.components_ + model.mean_


def as_face(held):
    model = einop.FaceRecognizer(2).fit([*gaussian((2, *MATRIX.shape)), held], [5, 6, 7])
    return model.predict(held), 7


ENTRY_POINTS = {
    "svd": lambda held: (einop.svd(held, 2).s, values(MATRIX)),
    "PCA": lambda held: (einop.PCA(2).fit(held).singular_values_, values(MATRIX - MATRIX.mean(0))),
    "compress": lambda held: (einop.compress(held, 5).reconstruct(), MATRIX),
    "argument": lambda held: (einop.EinsteinOperator(np.eye(12)).apply(held), MATRIX),
    "start": lambda held: (einop.svd(MATRIX.T, 2, start=held).s, values(MATRIX)),
    "transform": as_new_samples,
    "inverse_transform": as_scores,
    "weights": as_weights,
    "slab": as_slab,
    "result": as_result,
    "face": as_face,
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_through_every_entry_point(container, entry_point):
    found, expected = ENTRY_POINTS[entry_point](made(CONTAINERS[container], MATRIX))
    assert_allclose(np.asarray(found), expected, rtol=1e-5, atol=1e-5)


LAND = np.where(np.arange(5) == 1, np.nan, MATRIX)
MASKED = np.ma.array(MATRIX.astype(int), mask=np.isnan(LAND))
WITH_LAND = {
    "NaN": lambda _: LAND,
    "masked": lambda _: MASKED,
    "list of masked arrays": lambda _: list(MASKED),
    "lists of masked cells": lambda _: [list(row) for row in MASKED],
    "None": lambda _: MASKED.tolist(),
    "nullable": lambda _: table(LAND).astype("Int64"),
    "polars nulls": lambda _: polars_table(LAND).fill_nan(None).cast(int),
    "dask table": lambda _: dask_table(table(LAND).astype("Int64")),
    "masked dask": lambda _: dask_array(MASKED),
    "sparse": lambda _: scipy.sparse.csr_array(LAND),
    "netCDF4": lambda _: netcdf_variable(MASKED, "i2"),
    "masked slabs": lambda _: einop.from_blocks(
        lambda: [MASKED[:7], MASKED[7:]], row_shape=12, col_shape=5, dtype=int
    ),
}


@pytest.mark.parametrize("container", WITH_LAND)
def test_missing_cells_whatever_marks_them(container):
    held, sea = made(WITH_LAND[container], None), np.delete(MATRIX, 1, axis=1)
    assert_allclose(einop.PCA(2).fit(held).singular_values_, values(sea - sea.mean(0)))
    assert_allclose(einop.compress(held, 4).reconstruct(), LAND, atol=1e-5)
    with pytest.raises(ValueError, match=r"masked|NaN"):
        einop.svd(held, 2)


def test_weights_may_be_masked_on_land():
    samples = gaussian((4, *MATRIX.shape)) + LAND
    found = einop.PCA(2, weights=netcdf_variable(MASKED)).fit(samples)
    expected = einop.PCA(2).fit(samples * LAND)
    assert_allclose(found.singular_values_, expected.singular_values_)


def test_the_true_dtype_is_that_of_the_values():
    fractions = MATRIX / 4
    packed = made(lambda m: netcdf_variable(m, "i2", scale_factor=0.25), fractions)
    for held in (packed, importorskip("dask.array").from_array(packed, (5, 3), lock=True)):
        assert_allclose(einop.compress(held, 5).reconstruct(), fractions, atol=1e-12)
    assert einop.compress(netcdf_variable(MATRIX, "i2"), 5).dtype == np.int16
    assert einop.compress(table(MATRIX).astype("UInt8"), 5).dtype == np.uint8


@pytest.mark.parametrize("container", ["torch bfloat16", "jax bfloat16"])
def test_bfloat16_is_computed_in_single_precision(container):
    assert einop.svd(CONTAINERS[container](MATRIX), 2).U.dtype == np.float32


@pytest.mark.parametrize("container", ["torch", "torch parameter", "jax", "pandas", "pint"])
def test_no_copy_is_made(container):
    held = CONTAINERS[container](MATRIX)
    assert np.shares_memory(as_record(held).entries, as_record(held).entries)


def test_torch_views_and_sparse_tensors():
    torch, cube = importorskip("torch"), gaussian((3, 4, 5), np.complex128)
    conjugate = einop.EinsteinOperator(torch.tensor(cube).conj(), cols=1)
    assert_allclose(conjugate.to_dense(), cube.conj())
    sparse = einop.EinsteinOperator(made(lambda m: torch.tensor(m).to_sparse(), cube), rows=[2])
    assert_allclose(sparse.to_dense(), np.moveaxis(cube, 2, 0))
    with pytest.raises(TypeError, match=r"\.cpu\(\)"):
        einop.svd(torch.empty(3, 3, device="meta"), 1)


def test_a_table_gives_plain_arrays():
    for result in (einop.svd(table(MATRIX), 2), einop.compress(table(MATRIX), 2)):
        assert type(result.U) is type(result.V) is type(result.s) is np.ndarray


@pytest.mark.parametrize("column", [list("xy") * 6, ["1"] * 12, pd.date_range("2000", periods=12)])
@pytest.mark.parametrize("kind", ["pandas", "dask", "polars", "arrow"])
def test_a_column_that_is_not_numeric_is_named(kind, column):
    frame = table(MATRIX).assign(site=column)
    if kind != "pandas":
        arrow = importorskip("pyarrow").table
        wraps = {"dask": dask_table, "arrow": arrow}
        frame = (wraps.get(kind) or importorskip("polars").from_pandas)(frame)
    with pytest.raises(TypeError, match="column 'site' is not numeric"):
        einop.PCA(2).fit(frame)


def test_dummies_and_booleans_are_numbers():
    frame = pd.get_dummies(table(MATRIX).assign(group=list("xy") * 6))
    frame["flag"] = pd.array(MATRIX[:, 0] > 0, "boolean")
    assert_allclose(einop.svd(frame, 2).s, values(frame.to_numpy(float)))


def test_a_list_of_dataarrays_keeps_its_labels():
    days = pd.date_range("2000", periods=12)
    whole = field(MATRIX).assign_coords(t=days, level=500)
    xr.testing.assert_allclose(einop.svd(list(whole), 5).reconstruct(), whole)
    with pytest.raises(ValueError, match=r"item 1 .*'e' is absent and 'z' is extra"):
        einop.svd([whole[0], whole[1].assign_coords(x=list("abcdz"))], 1)
    with pytest.raises(ValueError, match="item 1 "):
        einop.svd([[1, 2], [3]], 1)


@pytest.mark.parametrize(
    "labels",
    [
        pd.RangeIndex(30),
        pd.date_range("2000", periods=30, freq="MS"),
        pd.period_range("2000", periods=30, freq="M"),
    ],
)
@pytest.mark.parametrize("wrap", [pd.Series, lambda x, at: xr.DataArray(x, {"t": at}, "t")])
def test_windows_of_a_series_are_stacked_by_position(wrap, labels):
    values = np.sin(np.arange(30.0) ** 2)
    windows = [wrap(values, labels)[lag : lag + 5] for lag in range(9)]
    hankel = np.lib.stride_tricks.sliding_window_view(values, 5)[:9]
    assert_allclose(einop.svd(windows, 5).reconstruct(), hankel, atol=1e-12)


@pytest.mark.parametrize("labels", [np.arange(12) * 2.5, np.arange(101, 113)])
def test_only_windows_of_time_are_stacked_by_position(labels):
    grid = xr.DataArray(MATRIX, {"t": labels, "x": list("abcde")})
    whole = einop.svd([grid[:6], grid[6:, ::-1]], 2, rows=1).reconstruct()
    assert_allclose(whole, MATRIX.reshape(2, 6, 5), atol=1e-12)
    assert set(whole.coords) == {"x"}
    for other in grid.rename(t="station"), grid.rename(t="station").to_pandas().iloc:
        with pytest.raises(ValueError, match=r"labels of .* differ"):
            einop.svd([other[:6], other[6:]], 2, rows=1)


def test_a_list_or_a_stream_keeps_to_one_unit():
    kelvin = xr.DataArray(MATRIX, name="t", attrs={"units": "K"})
    same, other = (kelvin.assign_attrs(units=own) for own in ("kelvin", "degC"))
    einop.svd([kelvin, same, other.rename("dew point")], 1, rows=1)
    with pytest.raises(ValueError, match="degC"):
        einop.svd([kelvin, other], 1, rows=1)
    stream = einop.from_blocks(lambda: [kelvin, other], row_shape=24, col_shape=5, dtype=float)
    with pytest.raises(ValueError, match="degC"):
        einop.svd(stream, 1)


@pytest.mark.parametrize("index", [list(range(0, 1200, 100)), list("abcdefghijkl")])
def test_the_index_that_pandas_stores_in_parquet_is_no_feature(index, tmp_path):
    parquet, polars = (pytest.importorskip(name) for name in ("pyarrow.parquet", "polars"))
    frame = pd.DataFrame(MATRIX, index, list("vwxyz"))
    frame.to_parquet(tmp_path / "a.parquet")
    model = einop.PCA(2).set_output(transform="pandas")
    expected = model.fit_transform(frame)
    scores = model.fit_transform(parquet.read_table(tmp_path / "a.parquet"))
    pd.testing.assert_frame_equal(scores, expected)
    assert_allclose(model.fit_transform(polars.read_parquet(tmp_path / "a.parquet")), expected)


def test_units_are_not_mixed():
    with pytest.raises(ValueError, match="units"):
        einop.svd([quantity(MATRIX[0]), quantity(MATRIX[1], "km")], 1)
    with pytest.raises(ValueError, match="kilometer"):
        einop.PCA(1).fit(quantity(MATRIX)).transform(quantity(MATRIX, "km"))


def test_one_row_of_a_sparse_array():
    model = einop.PCA(2).fit(MATRIX)
    row = scipy.sparse.coo_array(MATRIX[3])
    assert_allclose(model.transform(row), model.transform(MATRIX)[3])


def test_arrays_and_sparse_matrices_load_no_other_library():
    program = (
        "import sys, einop, numpy, scipy.sparse\n"
        "for X in numpy.eye(5), scipy.sparse.eye_array(5), [[1, 2], [3, 5]]:\n"
        "    einop.svd(X, 1), einop.PCA(1).fit(X).transform(X), einop.compress(X, 1)\n"
        "print(*{'xarray', 'pandas', 'sklearn', 'dask', 'torch', 'polars'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("", "")
