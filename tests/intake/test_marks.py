"""A container's own marks for what is missing, by the rule that files follow."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from numpy.testing import assert_allclose

import einop

STORED = np.rint(100 * gaussian((12, 7))).astype(np.int16)
STORED[:, 2] = -9999


def in_hdf5(stored, attrs, folder):
    h5py = pytest.importorskip("h5py")
    dataset = h5py.File(folder / "a.h5", "w").create_dataset("a", data=stored, chunks=(4, 7))
    dataset.attrs.update(attrs)
    return dataset


def in_zarr(stored, attrs, folder, version=3):
    zarr = pytest.importorskip("zarr")
    return zarr.create_array(folder / "a", data=stored, attributes=attrs, zarr_format=version)


def labelled(stored, attrs, folder):
    return xr.DataArray(stored, dims=("time", "x"), attrs=attrs, name="a")


def chunked(stored, attrs, folder):
    pytest.importorskip("dask.array")
    return labelled(stored, attrs, folder).chunk(time=5)


def undecoded(stored, attrs, folder):
    pytest.importorskip("h5netcdf")
    labelled(stored, attrs, folder).to_netcdf(folder / "a.nc", engine="h5netcdf")
    return xr.open_dataarray(folder / "a.nc", engine="h5netcdf", mask_and_scale=False)


@pytest.mark.parametrize("container", [in_hdf5, in_zarr, labelled, chunked, undecoded])
@pytest.mark.parametrize(
    "attrs",
    [
        {"_FillValue": -9999},
        {"nodatavals": [-9999.0, -9999.0]},
        {"missing_value": -9999, "scale_factor": 0.5, "add_offset": 3.0},
    ],
)
def test_marked_cells_are_missing(container, attrs, tmp_path):
    data, before = container(STORED, attrs, tmp_path), STORED.copy()
    values = np.where(STORED == -9999, np.nan, STORED)
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    model, expected = einop.PCA(2).fit(data), einop.PCA(2).fit(values)
    assert_allclose(model.mean_, expected.mean_)
    assert_allclose(model.components_, expected.components_, atol=1e-9)
    whole = einop.compress(data, 6).reconstruct()
    assert_allclose(whole, values, atol=1e-3)
    assert not getattr(whole, "attrs", None)
    assert_allclose(einop.tucker(data, 12).reconstruct(), values, atol=1e-3)
    with pytest.raises(ValueError, match="_FillValue"):
        einop.svd(data, 2)
    assert (before == STORED).all()


@pytest.mark.parametrize("container", [in_hdf5, labelled, chunked])
def test_a_mark_that_no_cell_has_changes_nothing(container, tmp_path):
    result = einop.svd(container(STORED, {"_FillValue": 5000}, tmp_path), 2)
    assert_allclose(result.s, np.linalg.svd(STORED).S[:2], 1e-10)


def test_attributes_that_arithmetic_has_outdated_are_not_applied():
    attrs = {"scale_factor": 0.01, "valid_range": [270, 310], "_FillValue": np.nan}
    field = xr.DataArray(gaussian((9, 5)), attrs=attrs)
    assert_allclose(einop.svd(field, 2).s, np.linalg.svd(field.values).S[:2])
    with pytest.warns(UserWarning, match="scale_factor, which is not applied"):
        einop.svd(field.copy(data=np.rint(100 * field.values)), 2)


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_of_a_store_that_xarray_wrote(version, tmp_path):
    zarr = pytest.importorskip("zarr")
    field = labelled(np.where(STORED == -9999, np.nan, STORED), {}, tmp_path).to_dataset()
    encoding = {"a": {"_FillValue": 1e20}}
    field.to_zarr(tmp_path / "a", zarr_format=version, encoding=encoding, consolidated=False)
    model = einop.PCA(2).fit(zarr.open_array(tmp_path / "a" / "a"))
    assert_allclose(model.mean_, field.a.values.mean(axis=0))


@pytest.mark.parametrize("chunks", [1, 2])
def test_nulls_of_a_dictionary_column_are_gaps(chunks):
    pa = pytest.importorskip("pyarrow")
    dose = pa.chunked_array([pa.array([2.5, None, 7, 2.5]).dictionary_encode()] * chunks)
    table = pa.table({"dose": dose, "age": np.arange(4.0 * chunks)})
    with pytest.raises(ValueError, match="'dose' has an empty cell"):
        einop.svd(table, 1)


def test_dask_tasks_may_have_any_keys():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    task = dask.delayed(np.copy)(STORED, dask_key_name=("day", 1))
    result = einop.svd(da.from_delayed(task, STORED.shape, STORED.dtype), 2)
    assert_allclose(result.s, np.linalg.svd(STORED).S[:2])
