"""A container's own marks for what is missing, by the rule that files follow."""

import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from numpy.testing import assert_allclose

import einop
from einop._readers import files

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
    with pytest.raises(ValueError, match="may be packed or not"):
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


@pytest.mark.parametrize("how", [{}, {"chunks": {}}, {"decode_cf": False}, {"cache": False}, None])
@pytest.mark.parametrize(
    ("dtype", "attrs", "odd"),
    [
        ("f8", {}, None),
        ("f4", {"valid_range": np.float32([0, 900])}, -5),
        ("i2", {}, None),
        ("f4", {"missing_value": np.float64(-999.9)}, -999.9),
        ("i2", {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, -2),
        ("i2", {"scale_factor": 0.1, "add_offset": 200.0}, None),
        (
            "i2",
            {"scale_factor": 0.1, "valid_max": np.int16(900), "missing_value": np.int16(-1)},
            999,
        ),
        ("i2", {"scale_factor": 0.1, "valid_range": np.float32([0.05, 90.05])}, 999),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(outside its valid range|cannot be safely cast)")
def test_a_variable_from_a_file_has_the_marks_of_that_file(tmp_path, how, dtype, attrs, odd):
    stored = np.rint(500 + 50 * gaussian((9, 5)))
    pytest.importorskip("dask")
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        dims = file.createDimension("time", 11), file.createDimension("x", 5)
        variable = file.createVariable("v", dtype, dims)
        variable[:9] = stored
        if odd:
            variable[9] = odd
        variable.setncatts(attrs)
    with (
        xr.open_dataarray(tmp_path / "a.nc", **how or {}) as field,
        pytest.warns(UserWarning, match="2 of 11 samples"),
    ):
        model = einop.PCA(2).fit(field.load() if how is None else field)
    expected = np.linalg.svd((stored - stored.mean(axis=0)) * attrs.get("scale_factor", 1)).S
    assert_allclose(model.singular_values_, expected[:2], 1e-5)


@pytest.mark.parametrize("fill", [-9999, 0, 1])
@pytest.mark.parametrize("form", ["h5", "zarr", "labelled zarr", "dask zarr"])
def test_a_chosen_fill_value_marks_what_was_never_written(tmp_path, form, fill):
    values, path = np.full((11, 5), float(fill)), tmp_path / f"a.{form.split()[-1]}"
    values[:9] = gaussian((9, 5))
    if form == "h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file.create_dataset("v", (11, 5), "f8", fillvalue=fill)[:9] = values[:9]
        source = pytest.importorskip("h5py").File(path)["v"]
    else:
        names = {"dimension_names": ("time", "x")} if "labelled" in form else {}
        group = pytest.importorskip("zarr").open_group(path)
        source = group.create_array("v", shape=(11, 5), dtype="f8", fill_value=fill, **names)
        source[:9] = values[:9]
        source = xr.open_zarr(path, chunks=None, consolidated=False).v if names else source
        source = (
            pytest.importorskip("dask.array").from_zarr(source)[:, ::-1]
            if "dask" in form
            else source
        )
    kept = values[:9] if fill == -9999 else values
    for own in source, files.read(path, None, None):
        with warnings.catch_warnings(action="ignore"):
            found = einop.PCA(2).fit(own).singular_values_
        assert_allclose(found, np.linalg.svd(kept - kept.mean(axis=0)).S[:2])


@pytest.mark.filterwarnings("ignore:.*outside its valid range")
def test_limits_that_a_change_in_place_has_outdated_are_refused(tmp_path):
    pytest.importorskip("h5netcdf")
    xr.DataArray(5 + gaussian((20, 9)), attrs={"valid_min": 0}).to_netcdf(tmp_path / "a.nc")
    field = xr.load_dataarray(tmp_path / "a.nc")
    field -= 5
    with pytest.raises(ValueError, match="may be stale"):
        einop.PCA(2, missing="impute").fit(field)
