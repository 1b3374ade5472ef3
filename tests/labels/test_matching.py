"""Features match by label whatever holds the labels, and a mismatch says what differs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import importorskip

import einop
from einop import PCA, EinsteinOperator

DATA, NAMES = gaussian((9, 4)), np.array(list("abcd"))


def stations(data, names, **more):
    return xr.DataArray(data, {"name": ("station", names), **more}, ("time", "station"))


def dask_table(data, names):
    importorskip("pyarrow")
    return importorskip("dask.dataframe").from_pandas(pd.DataFrame(data, columns=names), 2)


HOLDERS = {
    "index": lambda data, names: xr.DataArray(data, {"station": names}, ("time", "station")),
    "coordinate": stations,
    "numbered": lambda data, names: stations(data, names, station=np.arange(len(names))),
    "xindex": lambda data, names: stations(data, names).set_xindex("name"),
    "pandas": lambda data, names: pd.DataFrame(data, columns=names),
    "polars": lambda data, names: importorskip("polars").DataFrame(
        data, names.tolist(), orient="row"
    ),
    "dask": dask_table,
}
TABLES = "pandas", "polars", "dask"
PAIRS = [
    (first, second)
    for first in HOLDERS
    for second in HOLDERS
    if first in TABLES or second in TABLES or (first == "index") == (second == "index")
]


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_features_match_by_label(first, second):
    model, order = PCA(2).fit(HOLDERS[first](DATA, NAMES)), [2, 0, 3, 1]
    scores = model.transform(HOLDERS[second](DATA[:, order], NAMES[order]))
    assert_allclose(scores, PCA(2).fit_transform(DATA))
    with pytest.raises(ValueError, match="'d' is absent and 'z' is extra"):
        model.transform(HOLDERS[second](DATA, np.array(list("abcz"))))


@pytest.mark.parametrize("holder", ["index", "pandas"])
def test_a_label_too_many_or_too_few_is_named(holder):
    whole, fewer = HOLDERS[holder](DATA, NAMES), HOLDERS[holder](DATA[:, :3], NAMES[:3])
    with pytest.raises(ValueError, match="'d' is absent"):
        PCA(2).fit(whole).transform(fewer)
    with pytest.raises(ValueError, match="'d' is extra"):
        PCA(2).fit(fewer).transform(whole)


@pytest.mark.parametrize("holder", HOLDERS)
def test_weights_match_by_label(holder):
    weights, data = pd.Series([4.0, 1, 3, 2], list("dacb")), HOLDERS[holder](DATA, NAMES)
    expected = PCA(2, weights=[1, 2, 3, 4]).fit_transform(DATA)
    assert_allclose(PCA(2, weights=weights).fit_transform(data), expected)
    assert_allclose(PCA(2, weights=weights.to_dict()).fit_transform(data), expected)
    with pytest.raises(ValueError, match="'z' is extra"):
        PCA(2, weights=weights.rename({"a": "z"})).fit(data)


def test_a_table_and_a_dataarray_agree_on_which_way_round_they_are():
    field = HOLDERS["index"](DATA, NAMES)
    for first, second in ((field, field.T.to_pandas()), (field.to_pandas(), field.T)):
        assert_allclose(PCA(2).fit(first).transform(second), PCA(2).fit_transform(DATA))


def test_a_series_finds_its_dims_among_several():
    coords = {"y": [10, 20, 30], "x": [1, 2, 3]}
    field = xr.DataArray(gaussian((9, 3, 3)), coords, ("t", "y", "x"))
    along_y = xr.DataArray([3.0, 1, 2], {"y": [30, 10, 20]})
    both = (along_y * field.x).T
    cases = [
        (along_y.to_series(), along_y),
        (along_y.to_series().rename_axis(None), along_y),
        (both.to_series(), both),
        (both.to_pandas(), both),
        (np.array([[1.0, 2, 3]]), field.x),
    ]
    for weights, meant in cases:
        expected = PCA(2).fit(field * meant).singular_values_
        assert_allclose(PCA(2, weights=weights).fit(field).singular_values_, expected)
    for plain in pd.Series([1.0, 2, 3]), [1.0, 2, 3]:
        with pytest.raises(ValueError, match="in several ways"):
            PCA(2, weights=plain).fit(field)


def curvilinear():
    lat, lon = np.mgrid[:3, :4] + gaussian((2, 3, 4)) / 9
    lat[0, 0] = np.nan
    coords = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(gaussian((6, 3, 4)), coords, ("t", "y", "x"))


@given(st.permutations(range(3)), st.permutations(range(4)), st.permutations("tyx"), st.booleans())
def test_a_curvilinear_grid_matches_by_its_coordinates(ys, xs, dims, has_index):
    field = curvilinear().assign_coords({"y": [5, 7, 9]} if has_index else {})
    moved = field.isel(y=ys, x=xs).transpose(*dims)
    model = PCA(2, weights=moved.lon).fit(field)
    assert_allclose(model.transform(moved), PCA(2).fit_transform(field * field.lon), atol=1e-12)
    A, B = (EinsteinOperator(own, cols="t") for own in (field, moved))
    assert not (A - B).to_dense().any()


def test_another_grid_is_refused():
    field = curvilinear()
    with pytest.raises(ValueError, match=r"coordinate 'lon'.*drop_vars"):
        PCA(2).fit(field).transform(field.assign_coords(lon=field.lon + 40))


@pytest.mark.parametrize("holder", ["index", "coordinate", "pandas"])
def test_labels_that_differ_only_in_precision_say_so(holder):
    labels = np.array([0.1, 0.2, 0.3, 0.5])
    model = PCA(2).fit(HOLDERS[holder](DATA, labels.astype("f4")))
    with pytest.raises(ValueError, match=r"only in precision.* 0\.1 "):
        model.transform(HOLDERS[holder](DATA, labels))


@pytest.mark.parametrize("holder", ["index", "coordinate", "pandas"])
def test_repeated_labels_match_only_in_place(holder):
    labels = np.array(list("aabc"))
    model = PCA(2).fit(HOLDERS[holder](DATA, labels))
    assert_allclose(model.transform(HOLDERS[holder](DATA, labels)), PCA(2).fit_transform(DATA))
    with pytest.raises(ValueError, match=r"'a' .*more than once"):
        model.transform(HOLDERS[holder](DATA, labels[::-1]))


@pytest.mark.parametrize("kind", ["NDPointIndex", "RangeIndex"])
def test_indexes_that_are_not_pandas(kind, tmp_path):
    index, field = getattr(importorskip("xarray.indexes"), kind, None), curvilinear()
    if index is None:
        pytest.skip(f"this xarray has no {kind}")
    plain = field = field.assign_coords(lat=field.lat.fillna(0))
    if kind == "RangeIndex":
        field = field.assign_coords(xr.Coordinates.from_xindex(index.arange(0, 2, 0.5, dim="x")))
    else:
        field = field.set_xindex(("lat", "lon"), index)
    model, expected = PCA(5).fit(field), PCA(5).fit_transform(plain)
    assert_allclose(model.transform(field[:, ::-1, ::-1]), expected, atol=1e-12)
    assert_allclose(model.inverse_transform(expected) - field, 0, atol=1e-12)
    assert_allclose(einop.compress(field, 6, rows="t").reconstruct(), plain, atol=1e-12)
    A = EinsteinOperator(field, rows="t")
    assert_allclose((A + A).to_dense(), 2 * plain)
    importorskip("h5netcdf")
    model.save(tmp_path / "a.nc")
    assert_allclose(einop.load(tmp_path / "a.nc").transform(field), expected, atol=1e-12)


@pytest.mark.parametrize("holder", ["coordinate", "pandas", "polars"])
@pytest.mark.parametrize("col_shape", [4, {"station": 4}])
def test_slabs_match_the_first_by_label(holder, col_shape):
    slabs = [HOLDERS[holder](DATA[:5], NAMES), HOLDERS[holder](DATA[5:, ::-1], NAMES[::-1])]
    stream = einop.from_blocks(
        lambda: slabs, row_shape={"time": 9}, col_shape=col_shape, dtype=float
    )
    assert_allclose(stream.to_dense(), DATA)


def test_tables_match_the_declared_labels():
    table, labels = pd.DataFrame(DATA, columns=NAMES)[list("dbca")], {"station": NAMES}
    days = {"time": pd.date_range("2000", periods=9)}
    stream = einop.from_blocks(
        lambda: [table[:2], table[2:]], row_shape=days, col_shape=labels, dtype=float
    )
    assert_allclose(stream.to_dense(), DATA)
    A = EinsteinOperator(lambda x: table.T @ x, row_shape=labels, col_shape=9)
    assert_allclose(A @ np.eye(9), DATA.T)
    assert_allclose(EinsteinOperator(DATA, col_shape=labels).apply(table.iloc[3]), DATA @ DATA[3])


def test_the_advice_on_a_split_names_time():
    with pytest.raises(ValueError, match="cols='valid_time'"):
        einop.svd(curvilinear().rename(t="valid_time"), 1)


@pytest.mark.parametrize("container", [lambda coords: coords, dict])
def test_only_dims_among_coordinates_are_modes(container):
    coords = {"x": range(4), "depth": ("x", range(4)), "level": 5, "y": range(3)}
    field = xr.DataArray(gaussian((4, 3)), coords, ("x", "y"))
    field = field.assign_coords(area=field.x * field.y)
    A = einop.EinsteinOperator(np.negative, hermitian=True, col_shape=container(field.coords))
    xr.testing.assert_identical(A @ field, -field)
