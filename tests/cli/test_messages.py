"""Errors and warnings that fit the input at hand."""

from pathlib import Path

import numpy as np
import pytest
from media import monthly_field

import einop

FIELD = monthly_field()


@pytest.mark.parametrize("mebibytes", [256, 8e-4])
@pytest.mark.parametrize("has_land", [False, True])
@pytest.mark.parametrize("command", ["svd", "compress -o c.nc"])
def test_infinity_is_located(run, budget, command, has_land, mebibytes):
    budget(mebibytes)
    field = FIELD.where((FIELD.lon != 0) | (not has_land))
    field[3, 2, 1], field[7, 0, 2] = np.inf, -np.inf
    field.to_netcdf("a.nc")
    said = run(f"{command} a.nc -k 2 --cols time")
    assert all(part in said for part in ("infinite", "lat=20.0, lon=10.0", "time=2000-04-01"))


@pytest.mark.parametrize(
    ("options", "can_split", "has_time"),
    [
        ("--sel time=2000-04", False, False),
        ("--cols time", False, False),
        ("--cols lat", True, True),
    ],
)
def test_another_split_is_advised_only_where_it_could_help(run, options, can_split, has_time):
    field = FIELD.copy()
    field[3, 2, 1] = np.nan
    field.to_netcdf("a.nc")
    said = run(f"svd a.nc -k 1 {options}")
    assert ("change the split" in said, "time alone" in said) == (can_split, has_time)


def test_a_dim_that_an_option_names_outlasts_a_selection(run):
    FIELD.to_netcdf("a.nc")
    assert "--sel time=2000-04 leaves one" in run("svd a.nc -k 2 --cols time --sel time=2000-04")
    assert run("svd a.nc -k 2 --cols time,lat --sel lat=20")["col_shape"] == [12, 1]
    assert run("tucker a.nc --ranks time=1,lat=2 --sel time=2000-04 -o t.nc")["ranks"] == [1, 2, 5]


def test_latitudes_in_doubt(run):
    FIELD.assign_coords(
        radians=("lat", np.deg2rad(FIELD.lat.values)),
        narrow=("lat", [1.5, 1, 0.5, 0], {"units": "degrees_north"}),
        holed=("lat", [60, np.nan, 20, 0]),
    ).to_netcdf("a.nc")
    assert "units = 'radians'" in run("pca a.nc -k 1 --coslat radians")
    run("pca a.nc -k 1 --coslat narrow")
    assert not run.said
    assert "--coslat is not finite at lat=40" in run("pca a.nc -k 1 --coslat holed")


def test_inputs_that_hold_no_samples(run):
    FIELD[:, 0, 0].to_netcdf("line.nc")
    assert "--variable" not in run("pca line.nc -k 1")
    FIELD[:1].expand_dims(member=6, axis=1).to_netcdf("step.nc")
    assert "--sample-dims from: member" in run("pca step.nc -k 1")
    Path("a.xlsx").write_bytes(b"PK")
    assert "save it as CSV" in run("pca a.xlsx -k 1")


def test_an_argument_is_named_as_its_user_gave_it(run):
    assert "--tol is relative" in run("svd a.npy -k 1 --cols 1 --tol 2")
    assert "-k 9 is too large" in run("svd a.npy -k 9 --cols 1")
    assert "give --which smallest" in run("svd a.npy -k 1 --cols 1 --method harmonic")
    with pytest.raises(ValueError, match="k=9 is too large"):
        einop.svd(np.eye(3), 9)
