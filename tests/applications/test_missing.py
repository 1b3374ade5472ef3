"""Land, samples that are missing altogether, and features that are constant but for rounding."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import SOURCES, Stream, gaussian
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop
from einop import PCA
from einop._applications.common.land import svd_with_land


def with_holes(rows, cols, dtype=np.float64):
    """A matrix with NaN in these rows and columns, and the rest of it."""
    matrix = gaussian((14, 9), dtype)
    matrix[list(rows)] = matrix[:, list(cols)] = np.nan
    return matrix, np.delete(np.delete(matrix, list(rows), 0), list(cols), 1)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("source", SOURCES)
def test_a_sample_that_is_missing_altogether_is_left_out(source, dtype):
    X, rest = with_holes([0, 8], [3], dtype)
    expected, model = PCA(3, scale=True, whiten=True).fit(rest), PCA(3, scale=True, whiten=True)
    with pytest.warns(UserWarning, match=r"2 of 14 samples .*\(0,\); .*\(8,\)") as caught:
        first = model.fit_transform(SOURCES[source](X))
    assert caught[0].filename == __file__
    assert_allclose(model.explained_variance_, expected.explained_variance_)
    for scores in (first, model.transform(SOURCES[source](X))):
        assert np.isnan(scores[[0, 8]]).all()
        assert_allclose(np.delete(scores, [0, 8], 0), expected.transform(rest), atol=1e-9)
    X[5, 6] = np.nan
    for attempt in (model.transform, model.fit):
        with pytest.raises(ValueError, match=r"\(6,\) is missing in 1 of 12"):
            attempt(SOURCES[source](X))


def test_missing_samples_and_cells_are_named():
    days = pd.date_range("2000-01-01", periods=14)
    table = pd.DataFrame(with_holes([3], [])[0], days, list("abcdefghi"))
    for data in (table, xr.DataArray(table), table.to_xarray()):
        with pytest.warns(UserWarning, match="2000-01-04"):
            PCA(2).fit(data)
    table.loc[days[6], "e"] = np.nan
    with pytest.raises(ValueError, match=r"column 'e' .*2000-01-07"):
        PCA(2).fit(table)
    for job in (einop.svd, einop.compress):
        with pytest.raises(ValueError, match="column 'e'"):
            job(table[4:], 2)
    with pytest.raises(ValueError, match="NaN everywhere"):
        PCA(2).fit(table * np.nan)
    with pytest.raises(ValueError, match="infinite"):
        PCA(2).fit(table.dropna()).transform(table.fillna(np.inf))


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("holes", [([2, 3], []), ([], [0]), ([13], [4, 8])])
@pytest.mark.parametrize("source", SOURCES)
def test_svd_leaves_out_land(source, holes, which):
    matrix, rest = with_holes(*holes)
    result = svd_with_land(SOURCES[source](matrix), min(rest.shape), which=which)
    assert_allclose(np.sort(result.s)[::-1], np.linalg.svd(rest, compute_uv=False))
    assert_allclose(result.reconstruct(), matrix, atol=1e-9)
    small = einop.compress(SOURCES[source](matrix), 2)
    error = np.sqrt(np.nansum((small.reconstruct() - matrix) ** 2)) / np.linalg.norm(rest)
    assert small.relative_error == pytest.approx(error)


@pytest.mark.parametrize("chunks", [(1, 90), (140, 1), (140, 30), (20, 20)])
def test_land_in_a_file_that_is_past_the_budget(chunks, budget, tmp_path):
    matrix = np.kron(with_holes([2], [7, 8])[0], np.ones((10, 10))) + gaussian((140, 90)) / 99
    rest = matrix[np.isfinite(matrix[:, 0])][:, :70]
    values = np.linalg.svd(rest, compute_uv=False)
    budget(0.01)
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        stored = file.create_dataset("a", data=matrix, chunks=chunks)
        small = einop.compress(stored, 3)
        with pytest.warns(UserWarning, match="10 of 140"):
            model = PCA(3, center=False).fit(stored)
    assert_allclose([small.s, model.singular_values_], [values[:3]] * 2)
    assert small.relative_error == pytest.approx(np.linalg.norm(values[3:]) / np.linalg.norm(rest))


def test_a_run_with_land_resumes_from_its_checkpoint(tmp_path):
    pytest.importorskip("h5netcdf")
    matrix = gaussian((80, 60))
    matrix[3], options = np.nan, {"method": "ritz", "checkpoint": tmp_path / "state.nc"}
    svd_with_land(matrix, 2, callback=lambda step: step.restarts > 0, basis_size=8, **options)
    assert options["checkpoint"].exists()
    expected = np.linalg.svd(np.delete(matrix, 3, 0), compute_uv=False)[:2]
    assert_allclose(svd_with_land(matrix, 2, basis_size=8, **options).s, expected)


def test_complete_data_is_read_no_more_often():
    plain, wary = Stream(gaussian((40, 9))), Stream(gaussian((40, 9)))
    assert_allclose(svd_with_land(wary.operator(), 2).s, einop.svd(plain.operator(), 2).s)
    assert wary.reads == plain.reads


@given(st.sets(st.integers(0, 13), max_size=9), st.sets(st.integers(0, 8), max_size=5))
def test_compress_measures_its_error_on_the_sea(rows, cols):
    matrix, rest = with_holes(rows, cols)
    small = einop.compress(matrix, error=0.5)
    decoded = small.reconstruct()
    np.testing.assert_array_equal(np.isnan(decoded), np.isnan(matrix))
    error = np.sqrt(np.nansum((decoded - matrix) ** 2)) / np.linalg.norm(rest)
    assert small.relative_error == pytest.approx(error, abs=1e-12)
    assert small.k == len(einop.svd(rest, error=0.5).s)


def ocean():
    field = xr.DataArray(gaussian((6, 4, 5)), {"lat": [0, 10, 20, 30]}, ("time", "lat", "lon"))
    return field.where((field.lat != 10) | (field.lon > 1)).rename("sst")


@pytest.mark.parametrize("held", ["memory", "past the budget", "dask"])
@pytest.mark.parametrize("split", [{"cols": "time"}, {"rows": "time"}])
def test_a_field_with_land_keeps_its_labels(split, held, budget, tmp_path):
    field = pytest.importorskip("dask") and ocean().chunk(2) if held == "dask" else ocean()
    if held == "past the budget":
        budget(0.0005)
    result = svd_with_land(field, 6, **split)
    xr.testing.assert_allclose(result.reconstruct().transpose(*field.dims), field)
    pytest.importorskip("h5netcdf")
    einop.compress(field, 6, **split).save(tmp_path / "a.nc")
    xr.testing.assert_allclose(einop.load(tmp_path / "a.nc").frame(2), field[2])


@pytest.mark.parametrize("job", [svd_with_land, einop.compress])
def test_gaps_that_are_not_land_are_located(job):
    with pytest.raises(
        ValueError, match=r"scattered NaN.*12.*lat=10.*time=0, lon=0.*change the split"
    ):
        job(ocean(), 2, rows="lat")


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("level", [1e-30, 1, 1e20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scale_leaves_a_feature_alone_that_is_constant_but_for_rounding(dtype, level, source):
    X, constant = gaussian((14, 4), dtype), np.full(14, level, dtype)
    constant[::3], constant[1::4] = (
        np.nextafter(constant[0], 0),
        constant[0] + np.spacing(constant[0]),
    )
    model = PCA(3, scale=True).fit(SOURCES[source](np.c_[X, constant]))
    expected = PCA(3, scale=True).fit(X).explained_variance_ratio_
    assert_allclose(model.explained_variance_ratio_, expected, rtol=1e-4)
    assert model.scale_[-1] == 1


@pytest.mark.parametrize(
    ("dtype", "offset"), [("f8", 1e13), ("f4", 1e5), ("f2", 300), ("i8", 2**52)]
)
def test_scale_magnifies_a_small_variation_that_is_real(dtype, offset):
    steps = np.arange(12)[:, None] % [3, 4]
    assert_allclose(PCA(1, scale=True).fit((offset + steps).astype(dtype)).scale_, steps.std(0))
