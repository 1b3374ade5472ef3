"""Which files join as one series, which do not, and what that costs."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian
from media import centred_values, monthly_field

import einop
from einop._labels import units
from einop._readers import files, series
from einop._readers.lazy import LazyArray

FIELD = monthly_field()


def folder(*parts):
    Path("in").mkdir()
    for number, part in enumerate(parts):
        part.to_netcdf(f"in/{number}.nc")


def assert_values(report, samples):
    np.testing.assert_allclose(report["singular_values"], centred_values(samples), 1e-6)


def with_text_dates(field, name="Times", form="%Y-%m-%d_%H:%M:%S"):
    text = field.time.dt.strftime(form).values.astype("S")
    return xr.Dataset({"T2": (("Time", "y", "x"), field.values), name: ("Time", text)})


@pytest.mark.parametrize(
    ("name", "form"), [("Times", "%Y-%m-%d_%H:%M:%S"), ("xtime", "%Y-%m-%dT%H:%MZ   ")]
)
def test_dates_in_text_order_the_files(run, name, form):
    folder(*(with_text_dates(part, name, form) for part in (FIELD[6:], FIELD[:6])))
    assert_values(run(f"pca in -k 2 --sel {name}=2000-03:2000-09 --scores s.csv"), FIELD[2:9])
    assert list(pd.read_csv("s.csv").Time) == [f"2000-0{month}-01" for month in range(3, 10)]
    shutil.copy("in/0.nc", "in/copy.nc")
    assert "overlap: both have Time=2000-07-01" in run("pca in -k 2")


def test_dates_in_text_may_be_of_any_year(run):
    folder(
        with_text_dates(FIELD[6:], form="0001-%m-%d"), with_text_dates(FIELD[:6], form="0001-%m-%d")
    )
    run("pca in -k 2 --scores s.csv")
    assert pd.read_csv("s.csv").Time[1] == "0001-02-01"


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("p", {"units": "hPa"}),
        ("a", {"standard_name": "air_pressure"}),
        ("level", {}),
        ("depth", {}),
    ],
)
def test_levels_are_no_series_in_time(run, name, attrs):
    folder(
        FIELD[:6].assign_coords({name: ((), 850, attrs)}),
        FIELD[6:].assign_coords({name: ((), 500, attrs)}),
    )
    assert f"{name}=850 and {name}=500" in run("pca in -k 2")


@pytest.mark.parametrize(("name", "is_said"), [("member", True), ("forecast_period", False)])
def test_other_scalars_that_differ(run, name, is_said):
    folder(FIELD[:6].assign_coords({name: 1}), FIELD[6:].assign_coords({name: 2}))
    assert_values(run("pca in -k 2"), FIELD)
    assert (f"{name}=1 and {name}=2" in run.said) == is_said


def with_places(field, shift=0.0, dtype=float, dims=("y", "x")):
    north = xr.Variable(("y", "x"), np.linspace(0, 50, 20).reshape(4, 5) + shift).astype(dtype)
    sizes = dict(zip(("time", "y", "x"), field.shape, strict=True))
    north = north.set_dims({dim: sizes[dim] for dim in dims})
    data = (tuple(sizes), field.values)
    variables = {
        "T": data,
        "long_wave": data,
        "phi": (dims, north.data, {"units": "degrees_north"}),
    }
    return xr.Dataset(variables, {"time": field.time})


@pytest.mark.parametrize("dims", [("y", "x"), ("time", "y", "x")])
def test_places_that_are_variables_are_the_grid(run, dims):
    folder(with_places(FIELD[:6], dims=dims), with_places(FIELD[6:], dtype="f4", dims=dims))
    assert_values(run("pca in -k 2 --variable T -o m.nc"), FIELD)
    assert list(einop.load("m.nc").mean_.coords) == ["phi"]
    with_places(FIELD[6:], 30, dims=dims).to_netcdf("moved.nc")
    assert "'phi' is not the same" in run("pca in/0.nc moved.nc -k 2 --variable T")


def test_files_of_one_period_are_said_to_interleave(run):
    folder(FIELD[:8], FIELD[4:].assign_coords(time=FIELD.time[4:] + np.timedelta64(15, "D")))
    run("pca in -k 2")
    assert "0.nc and in/1.nc cover the same period" in run.said


@pytest.mark.parametrize(
    ("first", "second", "are_same"),
    [
        ("K", "kelvin", True),
        ("degC", "degrees Celsius", True),
        ("m/s", "meters s**-1", True),
        ("kg m-2 s-1", "kg/m^2/s", True),
        ("hPa", "millibars", True),
        ("K", "degC", False),
        ("mm", "Mm", False),
        ("m s-1", "ms-1", False),
        ("kg/kg", "g/kg", False),
        ("kg/kg", "mol/mol", False),
        ("1e-3 m", "m", False),
        ("months since 2000-01-01", "months since 2001-01-01", False),
    ],
)
def test_spellings_of_units(first, second, are_same):
    assert units.are_same(first, second) == are_same


def test_spelling_and_precision_do_not_part_a_series(run):
    field = FIELD.assign_coords(lat=FIELD.lat + 0.1, height=1.1)
    single = field.assign_coords(lat=field.lat.astype("f4"), height=np.float32(1.1))
    folder(field[:6], single[6:, ::-1].assign_attrs(units="kelvin"))
    assert_values(run("pca in -k 2"), FIELD)
    assert not run.said
    field[6:].assign_coords(lat=field.lat + 1e-9).to_netcdf("near.nc")
    assert "only in precision" in run("pca in/0.nc near.nc -k 2")


@pytest.mark.parametrize("cuts", [[slice(12)], [slice(5, 12), slice(5)], range(12)])
def test_the_members_of_an_ensemble(run, cuts):
    runs = xr.concat([FIELD, FIELD**2], pd.Index([1, 2], name="member"))
    folder(*(runs[member, cut] for member in (1, 0) for cut in cuts))
    samples = runs.values.reshape(24, -1)
    assert_values(run("pca in -k 2 --sample-dims member,time --scores s.csv -o m.nc"), samples)
    run("transform m.nc in -o t.csv")
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), pd.read_csv("s.csv"))
    assert list(pd.read_csv("s.csv").member) == [1] * 12 + [2] * 12
    (largest,) = run("svd in -k 1 --cols member,time")["singular_values"]
    assert largest == pytest.approx(np.linalg.norm(samples, 2))
    assert "member,time as --sample-dims" in run("pca in -k 2")


@pytest.mark.parametrize("has_names", [True, False])
def test_a_long_series_is_read_in_few_openings(budget, has_names):
    values, openings = gaussian((40, 30, 50)), []
    budget(values.nbytes / 3 / 2**20)

    def member(step):
        def fetch(box):
            openings.append(step)
            return values[step : step + 1][box]

        lazy = LazyArray((1, 30, 50), values.dtype, fetch)
        data = lazy.labelled(("time", "y", "x"), {"time": [step]}) if has_names else lazy
        return series.Member(Path(f"{step}.nc"), data)

    result = einop.svd(series.joined(list(map(member, range(40))), None), 1, rows=(1, 2))
    np.testing.assert_allclose(result.s, np.linalg.norm(values.reshape(40, -1), 2))
    assert openings.count(0) <= 4 * result.passes


def test_a_result_says_what_its_folder_held(run):
    folder(FIELD[:6], FIELD[6:])
    run("svd in -k 1 --cols time -o r.nc")
    with xr.open_dataset("r.nc") as saved:
        assert saved.source == "sst in in (2 files, 2000-01-01 to 2000-12-01)"


def test_a_decoded_file_stands_alone(run):
    field = FIELD.assign_attrs(grid_mapping="crs", cell_measures="area: area").copy()
    field.time.attrs["bounds"] = "time_bnds"
    einop.compress(field, 2, cols="time").save("c.nc")
    folder(FIELD)
    run("decompress c.nc -o in/d.nc")
    with xr.open_dataset("in/d.nc", decode_cf=False) as decoded:
        assert decoded.sst.attrs.keys() == {"units", "_FillValue"}
        assert "bounds" not in decoded.time.attrs
    assert_values(run("pca in -k 2"), FIELD)
    assert "left out in/d.nc" in run.said
    Path("in/0.nc").unlink()
    assert files.members([Path("in")], None) == [Path("in/d.nc")]
