"""Arrays and labels of every sort: whole for `load`, and intelligible to other readers."""

import datetime
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import LABELS, gaussian, labelled_field
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from einop._storage import blocks, codecs, netcdf
from einop._support import memory

pytest.importorskip("h5netcdf")
cftime = pytest.importorskip("cftime")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nc"


@pytest.fixture
def netcdf4():
    with warnings.catch_warnings(action="ignore"):  # of the NumPy that it was built with
        return pytest.importorskip("netCDF4")


def round_trip(path, **arrays):
    netcdf.write(path, netcdf.Contents("test", arrays, {}))
    return netcdf.read(path).arrays


DTYPES = hnp.floating_dtypes() | hnp.complex_number_dtypes() | hnp.integer_dtypes()
DTYPES |= hnp.datetime64_dtypes() | hnp.timedelta64_dtypes() | hnp.boolean_dtypes()
DTYPES |= hnp.unicode_string_dtypes() | hnp.byte_string_dtypes()


@given(hnp.arrays(DTYPES, hnp.array_shapes(min_dims=0, min_side=0, max_side=3)))
def test_any_array_comes_back_bit_for_bit(tmp_path_factory, array):
    back = round_trip(tmp_path_factory.getbasetemp() / "any.nc", a=array.T)["a"].T
    assert (back.dtype, back.shape) == (array.dtype, array.shape)
    if array.dtype.kind in "fc":
        array, back = (np.stack([own.real, own.imag]) for own in (array, back))
        np.testing.assert_array_equal(back, array)
    else:
        assert back.tobytes() == array.tobytes()


@given(st.lists(st.lists(st.integers(0, 40), min_size=1, max_size=3), max_size=3), st.data())
def test_blocks_cover_an_array_once(chunks, data):
    shape = tuple(map(sum, chunks))
    entries = data.draw(st.integers(1, 500))
    assert np.prod(blocks.within(shape, entries)) <= entries
    seen = np.zeros(shape, int)
    for region in blocks.regions(chunks):
        seen[region] += 1
    assert (seen == 1).all()


@pytest.mark.parametrize("last", ["b", np.nan])
def test_numpys_text_of_any_length(path, last):
    names = np.array(["a", last], np.dtypes.StringDType(na_object=np.nan))
    back = round_trip(path, a=names)["a"]
    assert (back.dtype, str(back)) == (names.dtype, str(names))


def test_dims_of_no_length(path, netcdf4):
    empty = labelled_field("strings", complex).isel(t=slice(0))
    dates = labelled_field("zoned dates").isel(t=slice(0))
    back = round_trip(path, a=empty, b=dates, c=np.ones((0, 0)))
    xr.testing.assert_identical(back["a"], empty)
    xr.testing.assert_identical(back["b"], dates)
    with netcdf4.Dataset(path) as file:
        assert (file["a"][:].shape, back["c"].shape) == ((3, 0, 4, 2), (0, 0))


def _nearest(field):
    field = field.assign_coords(depth=field.area**2)
    return field.set_xindex(["area", "depth"], xr.indexes.NDPointIndex)


def _range(field):
    index = xr.indexes.RangeIndex.arange(0.1, 0.45, 0.1, dim="x")
    return field.assign_coords(xr.Coordinates.from_xindex(index))


INDEXED = {
    "NDPointIndex": _nearest,
    "RangeIndex": _range,
    "PandasIndex": lambda field: field.assign_coords(code=("x", list("abcd"))).set_xindex("code"),
    "Index": lambda field: field.drop_indexes("y"),
}


@pytest.mark.parametrize("kind", INDEXED)
def test_indexes_are_restored(path, kind):
    if not hasattr(xr.indexes, kind):
        pytest.skip(f"this xarray has no {kind}")
    field = INDEXED[kind](labelled_field("multiindex"))
    back = round_trip(path, a=field, b=field)["b"]
    xr.testing.assert_identical(back, field)
    kinds = [{key: type(own) for key, own in array.xindexes.items()} for array in (back, field)]
    assert kinds[0] == kinds[1]


def test_an_index_of_the_users_own_leaves_its_labels(path):
    class Own(xr.Index):
        @classmethod
        def from_variables(cls, variables, options):
            return cls()

    field = labelled_field("dates")
    xr.testing.assert_identical(round_trip(path, a=field.set_xindex("area", Own))["a"], field)


LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://"}
EAST = datetime.timezone(datetime.timedelta(hours=2))
DATES = {
    "before Gregory": (np.array(["1500-03-01"], "M8[s]"), "1500-03-01 00:00:00"),
    "milliseconds": (np.array(["2001-02-03T04:05:06.007"], "M8[ns]"), "2001-02-03 04:05:06.007"),
    "nanoseconds": (np.array([1_000_001_001], "M8[ns]"), "1970-01-01 00:00:01.000001"),
    "missing": (np.array(["2000-01-01T06", "NaT"], "M8[ns]"), "2000-01-01 06:00:00"),
    "zoned": (pd.date_range("2000", periods=2, tz="Europe/Paris"), "1999-12-31 23:00:00"),
    "offset": (pd.date_range("2000", periods=2, tz=EAST), "1999-12-31 22:00:00"),
    "periods": (pd.period_range("2000-02", periods=2, freq="M"), "2000-02-01 00:00:00"),
    "days": (np.array([datetime.date(1999, 5, 6)]), "1999-05-06 00:00:00"),
    "360 days": (np.array([cftime.Datetime360Day(1, 2, 30, 12)]), "0001-02-30 12:00:00"),
    "julian": (np.array([cftime.DatetimeJulian(1900, 2, 29)]), "1900-02-29 00:00:00"),
}


@pytest.mark.parametrize("kind", DATES)
def test_any_cf_reader_decodes_the_dates(path, netcdf4, kind):
    dates, first = DATES[kind]
    array = xr.DataArray(np.ones(len(dates)), {"t": dates}, "t")
    back = round_trip(path, a=array)["a"]
    xr.testing.assert_identical(back, array)
    assert back.t.dtype == array.t.dtype
    with netcdf4.Dataset(path) as file:
        read = netcdf4.num2date(file["t"][:], file["t"].units, file["t"].calendar)
    assert str(read[0]).startswith(first)
    assert np.ma.is_masked(read) == (kind == "missing")
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        plain = xr.load_dataset(path, engine="h5netcdf")
    assert str(plain.t.values[0]).replace("T", " ").startswith(first)


@pytest.mark.parametrize("unit", ["Y", "M", "W", "10s"])
def test_units_that_cf_lacks(unit):
    dates = np.array([-3, 40], f"M8[{unit}]")
    encoded = codecs.encode(dates)
    read = cftime.num2date(encoded.values, encoded.attrs["units"], encoded.attrs["calendar"])
    np.testing.assert_array_equal(np.array([own.isoformat() for own in read], "M8[s]"), dates)


@pytest.mark.parametrize("unit", ["D", "min", "us"])
def test_xarray_decodes_the_durations(path, unit):
    lags = pd.to_timedelta([1, -2, None], unit=unit)
    round_trip(path, a=xr.DataArray(np.ones(3), {"lag": lags}, "lag"))
    np.testing.assert_array_equal(xr.load_dataset(path, engine="h5netcdf").lag, lags)


@pytest.mark.parametrize("scheduler", ["sync", "threads", "cluster"])
def test_lazy_arrays_are_written_in_one_computation(path, scheduler, monkeypatch, request):
    da, dask = pytest.importorskip("dask.array"), pytest.importorskip("dask")
    if scheduler == "cluster":
        options = {"processes": False, "n_workers": 1, "dashboard_address": None}
        scheduler = pytest.importorskip("distributed").Client(**options, **LOOPBACK)
        request.addfinalizer(scheduler.close)
    log = path.with_name("log")

    def counted(chunk):
        with log.open("a") as file:
            file.write("x")
        return chunk

    values = gaussian((9, 7, 3), np.complex64)
    shared = da.from_array(values, ((4, 0, 5), (3, 3, 1), 3))
    shared = shared.map_blocks(counted, meta=values[:0, :0, :0])
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 200)
    with dask.config.set(scheduler=scheduler):
        signs = xr.DataArray(shared.real > 0)
        back = round_trip(path, a=shared, b=signs, twice=signs, empty=shared[:0])
        assert 6 <= len(log.read_text()) <= shared.npartitions
        monkeypatch.setattr(memory, "limit", lambda: 100)
        np.testing.assert_array_equal(netcdf.read(path).arrays["a"].compute(), values, strict=True)
    np.testing.assert_array_equal(back["a"], values, strict=True)
    np.testing.assert_array_equal(back["b"], values.real > 0)


def test_a_failed_computation_writes_nothing(path):
    da = pytest.importorskip("dask.array")
    with pytest.raises(ZeroDivisionError):
        round_trip(path, a=da.ones(9, chunks=3).map_blocks(lambda _: 1 / 0, dtype=float))
    assert not list(path.parent.iterdir())


@pytest.mark.parametrize("labels", LABELS)
def test_a_plain_dataset_opens_in_netcdf4(path, netcdf4, labels):
    field = labelled_field(labels).where(lambda own: own > -1)
    netcdf.write_dataset(path, field.to_dataset(name="a"))
    plain = xr.load_dataarray(path, engine="netcdf4")
    np.testing.assert_array_equal(plain, field)
    assert set(plain.coords) == set(field.coords) - {"t" if labels == "multiindex" else None}
    xr.testing.assert_identical(plain.area, field.area)
    if labels in ("strings", "dates", "durations", "categories", "360 days", "no leap"):
        np.testing.assert_array_equal(plain.t, field.t)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32, np.complex128])
def test_a_plain_dataset_keeps_its_dtype(path, dtype):
    array = xr.DataArray(np.eye(3, dtype=dtype), name="a")
    netcdf.write_dataset(path, array.to_dataset())
    np.testing.assert_array_equal(xr.load_dataarray(path, engine="h5netcdf"), array, strict=True)


def test_names_and_attributes_that_netcdf_forbids_are_mended(path, netcdf4):
    dims = "speed m/s", "speed m_s", 7, "", ".", "a\0\n\udc80 ", "é" * 300
    attrs = {"NAME": "x", "a/b": True, 3: None, "flags": ["a", "b"], "grid": np.eye(2), "e": []}
    attrs |= {"_FillValue": "none", "big": 10**30, "units": "m\0", "range": (1, 2.5)}
    coords = {"speed m/s": [1, 2], "site name": ((7,), ["a", "b"]), "site_name": 3}
    array = xr.DataArray(gaussian((2,) * len(dims)), coords, dims, attrs=attrs)
    netcdf.write_dataset(path, xr.Dataset({"u/v": array}, attrs={"CLASS": 1}))
    plain = xr.load_dataset(path, engine="netcdf4")
    np.testing.assert_array_equal(plain["u_v"], array)
    assert plain["u_v"].dims[:3] == ("speed m_s_", "speed m_s", "7")
    assert (plain["u_v"].long_name, plain["u_v"].NAME_, plain.CLASS_) == ("u/v", "x", 1)
    assert set(plain.coords) == {"speed m_s_", "site_name_", "site_name"}
    assert list(itertools.chain(plain["u_v"].flags, plain["u_v"].range)) == ["a", "b", 1, 2.5]
