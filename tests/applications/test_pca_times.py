"""When each sample is: from its labels, or not at all."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop
from einop import PCA

NOISE = 0.05 * gaussian((48, 6))
RISING = NOISE + np.arange(48)[:, None] * np.linspace(0.5, 1, 6)
MONTHS = pd.date_range("2000", periods=48, freq="MS")


@pytest.mark.parametrize("held", [np.asarray, pd.DataFrame, xr.DataArray])
@pytest.mark.parametrize("has_gaps", [False, True])
@given(start=st.integers(0, 24), count=st.integers(1, 24))
@settings(max_examples=15)
def test_samples_without_times_must_begin_as_the_fit_did(held, has_gaps, start, count):
    X = np.where(has_gaps & (gaussian((48, 6), seed=1) > 1.8), np.nan, RISING)
    model = PCA(2, detrend=True, missing="impute", whiten=True).fit(held(X[:24]))
    expected = model.transform(xr.DataArray(X, {"time": range(48)}, ("time", "dim_1")))
    assert_allclose(model.transform(held(X)), expected)
    if start:
        with pytest.raises(ValueError, match="have no times"):
            model.transform(held(X[start : start + count]))
        with pytest.raises(ValueError, match="have no times"):
            model.inverse_transform(np.asarray(expected[start : start + count]))
    else:
        assert_allclose(model.transform(held(X[:count])), expected[:count])


def test_the_scores_of_the_fit_are_known_again_after_saving(tmp_path):
    pytest.importorskip("h5netcdf")
    scores = (model := PCA(2, detrend=True)).fit_transform(RISING)
    model.save(tmp_path / "a.nc")
    for kept in [1, 1], [0, 1], [0, 0]:
        assert_allclose(
            einop.load(tmp_path / "a.nc").inverse_transform(scores * kept), RISING, atol=0.2
        )


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%j", "%Y.%m", "%Y%m%d.0"])
@pytest.mark.parametrize("kind", [float, str])
def test_digits_are_dates(form, kind):
    options = {"detrend": True, "anomalies": "quarter"}
    expected = PCA(2, **options).fit(table := pd.DataFrame(RISING, MONTHS)[:40]).transform(table)
    table = pd.DataFrame(RISING, MONTHS.strftime(form).astype(kind))
    assert_allclose(
        PCA(2, **options).fit(table.iloc[:40]).transform(table)[:40], expected, atol=1e-9
    )


@pytest.mark.parametrize("calendar", ["proleptic_gregorian", "360_day"])
def test_the_absolute_time_of_cdo(calendar):
    pytest.importorskip("cftime")
    days = xr.date_range("0850-02-10", periods=48, freq="36h", calendar=calendar, use_cftime=True)
    digits = [int(own.strftime("%Y%m%d")) + own.hour / 24 for own in days]
    time = "time", digits, {"units": "day as %Y%m%d.%f", "calendar": calendar}
    found = PCA(2, detrend=True).fit(xr.DataArray(RISING, {"time": time}, ("time", "x")))
    assert_allclose(found.singular_values_, PCA(2, detrend=True).fit(RISING).singular_values_)


def test_other_numbers_stay_numbers_or_are_refused():
    expected = PCA(2, detrend=True).fit(RISING).transform(RISING)
    for index in 200_001 + np.arange(48), [f"day {n}" for n in range(3, 51)], 1.5 + np.arange(48):
        model = PCA(2, detrend=True).fit(table := pd.DataFrame(RISING, index))
        assert_allclose(model.transform(table.iloc[2:9]), expected[2:9], atol=1e-9)
    spellings = (
        ("%y%m%d", "5D"),
        ("%d%m%Y", "5D"),
        ("%Y%W", "W"),
        ("%H%M", "5min"),
        ("8%y%m15", "MS"),
    )
    for form, step in spellings:
        index = pd.date_range("1991-11-10", periods=48, freq=step).strftime(form).astype(int)
        with pytest.raises(ValueError, match="dates in digits"):
            PCA(2, detrend=True).fit(pd.DataFrame(RISING, index))


HOURS = pd.date_range("2021-11-06", periods=48, freq="h", tz="America/New_York")


@pytest.mark.parametrize(
    "held",
    [
        lambda times: pd.DataFrame(RISING, times),
        lambda times: pd.DataFrame(RISING, [own.isoformat() for own in times]),
        lambda times: xr.DataArray(RISING, {"time": times}, ("time", "x")),
    ],
)
def test_a_line_runs_through_a_change_of_the_clocks(held):
    expected, model = PCA(2, detrend=True).fit_transform(RISING), PCA(2, detrend=True)
    assert_allclose(model.fit_transform(held(HOURS)), expected, atol=1e-8)
    assert_allclose(model.transform(held(HOURS.tz_convert("Asia/Tokyo"))), expected, atol=1e-8)
    with pytest.raises(ValueError, match="no time zone"):
        model.transform(held(HOURS.tz_localize(None)))


def test_the_hour_is_that_of_the_fits_zone():
    table, model = pd.DataFrame(RISING, HOURS), PCA(2, anomalies="hour")
    assert_allclose(
        model.fit_transform(table), model.transform(table.tz_convert("Asia/Tokyo")), atol=1e-9
    )
    model = PCA(2, anomalies="month").fit(pd.DataFrame(RISING, MONTHS.tz_localize("UTC")))
    with pytest.raises(ValueError, match="Asia/Tokyo"):
        model.transform(pd.DataFrame(RISING, MONTHS.tz_localize("Asia/Tokyo")))


def means(share):
    """Each is stamped at this share of its month."""
    ends = MONTHS + pd.DateOffset(months=1)
    time = "time", MONTHS + share * (ends - MONTHS), {"bounds": "ends"}
    variables = {"a": (("time", "x"), RISING), "ends": (("time", "n"), np.c_[MONTHS, ends])}
    return xr.Dataset(variables, {"time": time})


@pytest.mark.parametrize("part", ["month", "season", "year"])
def test_bounds_say_which_month_a_mean_is_of(part):
    expected = (model := PCA(2, anomalies=part)).fit_transform(means(0.5))
    back = model.inverse_transform(expected).a
    for share in 0, 1:
        assert_allclose(scores := model.transform(means(share)), expected, atol=1e-9)
        assert_allclose(model.inverse_transform(scores).a, back)
        assert_allclose(PCA(2, anomalies=part).fit_transform(means(share)), expected, atol=1e-9)
    model.set_output(transform="pandas")
    assert_allclose(model.inverse_transform(model.transform(means(1))).a, back)
    for plain in means(0.5).a, means(0).a.assign_coords(time=MONTHS):
        with pytest.raises(ValueError, match="bounds"):
            PCA(2, anomalies=part).fit(plain).transform(means(1).a)


def test_the_samples_lie_along_time_unless_that_is_in_doubt():
    field = xr.DataArray(gaussian((4, 5, 48)), {"lat": range(4), "lon": range(5), "time": MONTHS})
    for data in field, field.to_dataset(name="a"), einop.EinsteinOperator(field, cols="time"):
        assert PCA(2).fit_transform(data).dims == ("time", "component")
    assert PCA(2).fit_transform(list(field)).dims == ("lat", "component")
    assert PCA(2).fit_transform(field[:, 0].drop_vars("time").rename(time="x")).dims == (
        "lat",
        "component",
    )
    for data in (
        field.drop_vars("time").rename(time="band"),
        field.rename(lat="sample"),
        xr.DataArray(field.values, dims=("y", "x", "band")),
    ):
        with pytest.raises(ValueError, match="sample_dims="):
            PCA(2).fit(data)


def test_a_time_beside_the_sample_dim_is_the_time():
    days = np.r_[:20, 80:108] * 1.0
    field = xr.DataArray(NOISE + days[:, None], {"time": ("obs", days)}, ("obs", "x"))
    assert PCA(1, detrend=True).fit(field).singular_values_[0] < 1
