"""NetCDF, HDF5 and Zarr, against the netCDF4 library and the values that were written."""

import bz2
import gc
import gzip
import sys
import tempfile
import warnings

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from hypothesis import given, settings
from hypothesis import strategies as st
from media import monthly_field

import einop
from einop._readers import files

netcdf4 = pytest.importorskip("netCDF4")
h5py = pytest.importorskip("h5py")
MATRIX = gaussian((6, 4))


def read(path, variable=None):
    return files.read(path, variable, None)


def write(path, numbers, attrs, layout="NETCDF4"):
    attrs = dict(attrs)
    with netcdf4.Dataset(path, "w", format=layout) as file:
        dims = [file.createDimension(*own) for own in zip("yx", numbers.shape, strict=True)]
        variable = file.createVariable("v", numbers.dtype, dims, fill_value=attrs.pop("fill", None))
        variable.set_auto_maskandscale(False)
        variable[:] = numbers
        variable.setncatts(attrs)
    return path


@st.composite
def stored_variables(draw):
    """Numbers that include every special one, and attributes that are drawn from them."""
    code = draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]))
    is_float = code[0] == "f"
    ends = [-1e30, 1e30, np.nan, 0.1, 0.9] if is_float else [np.iinfo(code).min, np.iinfo(code).max]
    signed = [] if code[0] == "u" else [-100, -6, -1]
    pool = np.array([0, 1, 2, 7, 100, netcdf4.default_fillvals[code], *ends, *signed], code)
    one = st.sampled_from(list(pool))
    two = st.tuples(one, one).map(np.sort)
    real = draw(st.sampled_from([np.float32, np.float64]))
    optional = {
        "fill": one,
        "missing_value": one | two,
        "valid_range": two,
        "valid_min": one,
        "valid_max": one,
        "scale_factor": st.sampled_from([1, 0.01, -0.5]).map(real),
        "add_offset": st.sampled_from([0, 273]).map(real),
        "_Unsigned": st.sampled_from(["true", "false"]),
    }
    attrs = draw(st.fixed_dictionaries({}, optional=optional))
    is_classic = code in ("i1", "i2", "i4", "f4", "f8") and draw(st.booleans())
    return np.stack([pool, pool[::-1]]), attrs, "NETCDF3_CLASSIC" if is_classic else "NETCDF4"


@settings(max_examples=80)
@given(stored_variables())
def test_values_and_masks_are_those_of_netcdf4(tmp_path_factory, case):
    path = write(tmp_path_factory.mktemp("cf") / "a.nc", *case)
    with warnings.catch_warnings(action="ignore"), netcdf4.Dataset(path) as file:
        try:
            expected = np.ma.filled(file["v"][:].astype(float), np.nan)
        except TypeError:  # it fails to give an unsigned byte a fill value
            return
        np.testing.assert_allclose(read(path), expected, rtol=1e-6, atol=1e-4)


@pytest.mark.filterwarnings("ignore:1 values of")
def test_float_limits_of_packed_integers(tmp_path):
    """Packed, as netCDF4 takes them, unless that leaves little: NCEP gives them in kelvin."""
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(477.66)}
    numbers = np.int16([[-22766, -17766], [-20766, 2234]])
    path = write(tmp_path / "a.nc", numbers, {**packing, "valid_range": np.float32([150, 400])})
    np.testing.assert_allclose(read(path), [[250, 300], [270, np.nan]], 1e-6)
    path = write(tmp_path / "b.nc", numbers, {**packing, "valid_range": np.float32([-3e4, 0])})
    np.testing.assert_allclose(read(path), [[250, 300], [270, np.nan]], 1e-6)


def test_integers_stay_integers_unless_one_is_missing(tmp_path):
    assert read(write(tmp_path / "a.nc", np.uint16([[1, 2], [3, 4]]), {})).dtype == np.uint16
    assert read(write(tmp_path / "b.nc", np.uint16([[1, 2], [3, 65535]]), {})).count() == 3


def test_a_saturated_pixel_in_plain_hdf5_is_data(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["frames"] = np.uint16([[1, 2], [3, 65535]])
    assert read(tmp_path / "a.h5").max() == 65535


def test_text_for_a_missing_value(tmp_path):
    path = write(tmp_path / "a.nc", np.float32([[1, -999], [2, 3]]), {})
    with netcdf4.Dataset(path, "a") as file:
        file["v"].setncattr("missing_value", "-999")
        for name in "other", "y":
            file.createVariable(name, "f4", "y")[:] = 5, 6
            file[name].setncattr("missing_value", "N/A")
    field = read(path)
    np.testing.assert_array_equal(field, [[1, np.nan], [2, 3]])
    np.testing.assert_array_equal(field.y, [5, 6])


@pytest.mark.parametrize("mebibytes", [256, 1e-5])
@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_one_dim_used_twice(tmp_path, budget, layout, mebibytes):
    budget(mebibytes)
    with netcdf4.Dataset(tmp_path / "a.nc", "w", format=layout) as file:
        file.createDimension("n", 4)
        file.createVariable("n", "i4", "n")[:] = 5, 6, 7, 8
        file.createVariable("cov", "f8", ("n", "n"))[:] = MATRIX[:4]
    field = read(tmp_path / "a.nc")
    assert field.n_col.values.tolist() == [5, 6, 7, 8]
    np.testing.assert_array_equal(field[1:, :2], MATRIX[1:4, :2])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(("suffix", "pack"), [("gz", gzip.compress), ("bz2", bz2.compress)])
def test_compressed_netcdf(tmp_path, monkeypatch, engine, suffix, pack):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monthly_field().to_netcdf(tmp_path / "a.nc", engine=engine)
    packed, path = pack((tmp_path / "a.nc").read_bytes()), tmp_path / f"a.nc.{suffix}"
    path.write_bytes(packed)
    xr.testing.assert_identical(read(path), monthly_field())
    path.write_bytes(packed[:-50])
    with pytest.raises(ValueError, match=f"a.nc.{suffix}.*cut off"):
        read(path)
    gc.collect()
    assert not list(scratch.iterdir())


def test_datasets_in_groups_are_listed_and_a_mistyped_group_is_no_damage(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["entry/data/frames"], file["entry/title"] = MATRIX, "run 1"
        file["entry/data/log"] = np.zeros(3, [("at", "f8"), ("what", "S4")])
    np.testing.assert_array_equal(read(path, "/entry/data/frames"), MATRIX)
    for variable in None, "entyr/data/frames", "entry/data/frame", "entry/data", "frames":
        with pytest.raises(ValueError, match=r"from: entry/data/frames$") as caught:
            read(path, variable)
        assert "damaged" not in str(caught.value)
    with pytest.raises(ValueError, match="not numeric"):
        read(path, "entry/title")


def test_a_group_inherits_coordinates_and_characters_make_names(tmp_path):
    with netcdf4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in ("time", 6), ("station", 4), ("length", 2):
            file.createDimension(name, size)
        file.createVariable("time", "i4", "time")[:] = range(6)
        file["time"].units = "days since 2000-01-01"
        names = np.array([list(name) for name in ("ab", "cd", "ef", "g ")], "S1")
        file.createVariable("name", "S1", ("station", "length"))[:] = names
        file.createVariable("ocean/v", "f8", ("time", "station"))[:] = MATRIX
        file["ocean/v"].coordinates = "name"
    field = read(tmp_path / "a.nc", "ocean/v")
    assert field.time[-1] == np.datetime64("2000-01-06")
    assert field["name"].values.tolist() == ["ab", "cd", "ef", "g"]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_groups(tmp_path, version):
    zarr, path = pytest.importorskip("zarr"), tmp_path / "a.zarr"
    field = monthly_field().where(lambda own: own.lon > 0)
    packing = {"sst": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -9999}}
    field.to_zarr(
        path, group="ocean/top", encoding=packing, consolidated=False, zarr_format=version
    )
    zarr.open_group(path, path="plain", zarr_format=version)["m"] = MATRIX
    xr.testing.assert_allclose(read(path, "ocean/top/sst"), field, atol=1e-3)
    np.testing.assert_array_equal(read(path, "plain/m"), MATRIX)
    for variable in None, "ocaen/top/sst":
        with pytest.raises(ValueError, match="from: ocean/top/sst, plain/m"):
            read(path, variable)


def test_a_large_variable_is_masked_slab_by_slab(tmp_path, budget):
    budget(1e-4)
    numbers = np.arange(60, dtype="i2").reshape(6, 10) ** 2
    attrs = {"valid_range": np.int16([0, 4000]), "scale_factor": 0.5}
    field = read(write(tmp_path / "a.nc", numbers, attrs))
    assert not field.variable._in_memory
    np.testing.assert_allclose(einop.svd(field, 1).s, np.linalg.norm(numbers / 2, 2))


@pytest.mark.skipif(sys.platform == "win32", reason="its file names have no colons")
def test_no_name_is_taken_for_a_url(tmp_path):
    monthly_field().to_netcdf(tmp_path / "a.nc")
    monthly_field().to_zarr(tmp_path / "a.zarr", consolidated=False)
    for suffix in "nc", "zarr":
        path = (tmp_path / f"a.{suffix}").rename(tmp_path / f"run::1.{suffix}")
        xr.testing.assert_identical(read(path), monthly_field())


def test_a_time_step_that_was_never_written_leaves_the_others_their_dates(tmp_path):
    with netcdf4.Dataset(write(tmp_path / "a.nc", MATRIX, {}), "a") as file:
        file.createVariable("y", "f8", "y")[:5] = range(5)
        file["y"].units = "days since 2000-01-01"
    assert read(tmp_path / "a.nc").y.dt.day.fillna(0).values.tolist() == [1, 2, 3, 4, 5, 0]


def test_references_are_not_carried_out_of_their_file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = MATRIX
        file["x"].attrs.update(parent=file.ref, units="V")
    einop.compress(read(tmp_path / "a.h5"), 4).save(tmp_path / "small.nc")
    np.testing.assert_allclose(einop.load(tmp_path / "small.nc").reconstruct(), MATRIX)
