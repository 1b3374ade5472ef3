"""`pca` and `transform`: samples, weights, scores and the report."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian
from media import centred_values, monthly_field, moving_bars, write_portraits, write_video

import einop

FIELD = monthly_field()


def assert_values(report, samples):
    np.testing.assert_allclose(report["singular_values"], centred_values(samples), 1e-6)


def assert_scores(scores, samples):
    flat = np.asarray(samples, float).reshape(len(samples), -1)
    U, s, _ = np.linalg.svd(flat - flat.mean(0), full_matrices=False)
    np.testing.assert_allclose(np.abs(scores), np.abs(U * s)[:, :2], atol=1e-5 * s[0])


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        *((name, None) for name in ("Time", "TIME", "valid_time", "t", "time_counter")),
        ("step", FIELD.time.values),
        ("step", xr.date_range("1860", periods=12, calendar="360_day", use_cftime=True)),
        ("step", ("step", np.arange(12), {"units": "months since 1960-01-01"})),
        ("step", ("step", np.arange(12), {"axis": "T"})),
        ("step", ("step", np.arange(12), {"standard_name": "time"})),
    ],
)
def test_time_is_found(run, name, labels):
    field = FIELD.drop_vars("time").rename(time=name).transpose("lat", name, "lon")
    field.assign_coords({} if labels is None else {name: labels}).to_netcdf("a.nc")
    report = run("pca a.nc -k 2")
    assert report["sample_dims"] == name
    assert_values(report, FIELD)


def test_doubt_about_time_is_refused(run):
    bare = FIELD.drop_vars("time").transpose("lat", ...)
    bare.rename(time="n").to_netcdf("a.nc")
    assert "no dim is their time; choose with --sample-dims" in run("pca a.nc -k 2")
    assert run("pca a.nc -k 2 --sample-dims lat")["feature_shape"] == [12, 5]
    bare.rename(time="year", lon="month").to_netcdf("b.nc")
    assert "'year', 'month' may be" in run("pca b.nc -k 2")


def test_the_printed_report_has_a_row_for_each_component(run):
    FIELD.to_netcdf("a.nc")
    lines = run("pca a.nc -k 3", as_json=False).splitlines()
    assert lines[0].split() == ["sample", "dims", "time", "(12)"]
    rows = np.array([line.split() for line in lines[-3:]], float)
    np.testing.assert_allclose(rows[:, :2].T, [range(3), centred_values(FIELD, 3)], 1e-6)
    assert list(run("pca a.nc -k 3")) == [
        *("sample_dims", "feature_shape", "k"),
        *("singular_values", "explained_variance", "explained_variance_ratio"),
        "explained_variance_error",
    ]


@pytest.mark.parametrize("dims", [("lat",), ("lat", "lon"), ("time", "lon", "lat")])
@pytest.mark.parametrize("units", ["degrees_north", "radians"])
def test_coslat_of_a_variable(run, dims, units):
    angles = np.deg2rad(FIELD.lat) if units == "radians" else FIELD.lat
    latitude = angles.variable.set_dims({dim: FIELD.sizes[dim] for dim in dims})
    latitude.attrs = {"units": units}
    FIELD.to_dataset().drop_vars("lat").assign(XLAT=latitude).to_netcdf("a.nc")
    report = run("pca a.nc -k 2 --coslat XLAT -o model.nc")
    assert_values(report, FIELD * np.sqrt(np.cos(np.deg2rad(FIELD.lat))))
    with xr.open_dataset("model.nc") as saved:
        assert saved.weights.units == "1"
        assert "sst in a.nc" in saved.source


def test_what_is_no_latitude_is_refused(run):
    FIELD.assign_coords(y=("lat", [0, 1, 2, 3], {"units": "km"})).to_netcdf("a.nc")
    assert "not a latitude" in run("pca a.nc -k 2 --coslat y")
    assert "not a latitude" in run("pca a.nc -k 2 --coslat lon")
    assert "choose from: lat" in run("pca a.nc -k 2 --coslat latitude")
    assert "holds the samples" in run("pca a.nc -k 2 --coslat lat --sample-dims lat")


def test_scores_and_transform(run):
    FIELD.transpose("lat", "time", "lon").to_netcdf("a.nc")
    assert run("pca a.nc -k 2 --scores s.csv -o model.nc --plot p.png")["scores"] == "s.csv"
    scores = pd.read_csv("s.csv", index_col="time")
    assert (list(scores), scores.index[1]) == (["pca0", "pca1"], "2000-02-01")
    assert_scores(scores, FIELD)
    xr.Dataset({"sst": FIELD[:, ::-1], "wind": FIELD + 1}).to_netcdf("b.nc")
    run("transform model.nc b.nc -o s.nc --sel time=2000-03:2000-05")
    with xr.open_dataset("s.nc") as written:
        np.testing.assert_allclose(written.scores, scores[2:5])
        np.testing.assert_array_equal(written.time, FIELD.time[2:5])
    FIELD[3].to_netcdf("one.nc")
    for line in "one.nc", "b.nc --sel time=2000-04":
        run(f"transform model.nc {line} -o s.tsv --force")
        pd.testing.assert_frame_equal(pd.read_csv("s.tsv", sep="\t", index_col=0), scores[3:4])


def test_transform_joins_files_along_the_dim_that_is_no_feature(run):
    runs = FIELD.rename(time="member").assign_coords(member=range(12)).transpose("lat", ...)
    runs.isel(member=slice(5)).to_netcdf("a.nc")
    runs.isel(member=slice(5, None)).to_netcdf("b.nc")
    run("pca a.nc b.nc -k 2 --sample-dims member -o model.nc")
    run("transform model.nc b.nc a.nc -o s.csv")
    assert_scores(pd.read_csv("s.csv", index_col="member"), FIELD)


def test_transform_refuses_what_does_not_fit(run):
    FIELD.to_netcdf("a.nc")
    run("pca a.nc -k 2 -o model.nc")
    run("svd a.nc -k 2 --cols time -o triplets.nc")
    FIELD.assign_coords(lon=FIELD.lon + 1).to_netcdf("b.nc")
    FIELD.assign_attrs(units="degC").to_netcdf("c.nc")
    assert "lon" in run("transform model.nc b.nc -o s.csv")
    assert "einop pca -o" in run("transform triplets.nc a.nc -o s.csv")
    assert ".csv, .tsv or .nc" in run("transform model.nc a.nc -o s.xlsx")
    assert "is an input" in run("transform model.nc a.nc -o model.nc --force")
    assert "'degC'" in run("transform model.nc c.nc -o s.csv")


def test_a_table_keeps_its_labels_as_text(run):
    labels = ["=1+1", "+x", "-2+3", "@a", "-5", 'plain, "quoted"']
    frame = pd.DataFrame(gaussian((6, 3)), pd.Index(labels, name="=site"), list("abc"))
    frame.to_csv("a.csv")
    frame[list("cab")].to_csv("b.csv", sep=";", decimal=",")
    run("pca a.csv -k 2 --scores s.csv -o model.nc")
    run("transform model.nc b.csv -o t.csv")
    for name in "s.csv", "t.csv":
        rows = list(csv.reader(Path(name).read_text().splitlines()))
        assert [row[0] for row in rows] == ["'=site", *(f"'{x}" for x in labels[:4]), *labels[4:]]
        assert_scores(np.array([row[1:] for row in rows[1:]], float), frame)


def test_scores_over_two_dims_and_without_names(run):
    FIELD.to_netcdf("a.nc")
    run("pca a.nc -k 2 --sample-dims time,lat --scores s.csv")
    assert_scores(pd.read_csv("s.csv", index_col=["time", "lat"]), FIELD.values.reshape(-1, 5))
    run("pca a.npy -k 2 --sample-dims 1 --scores t.csv -o model.nc")
    run("transform model.nc a.npy -o u.csv")
    for name in "t.csv", "u.csv":
        assert_scores(pd.read_csv(name, index_col="sample"), np.load("a.npy").swapaxes(0, 1))


def test_scores_of_images_and_of_a_video(run, budget):
    write_portraits(Path("people"))
    run("pca people -k 2 --scores s.csv")
    assert pd.read_csv("s.csv", index_col="image").index[0] == "s0/0.png"
    write_video("in.mkv", video := moving_bars(20, 30, 9))
    budget(0.01)
    run("pca in.mkv -k 2 --scores t.csv -o model.nc")
    run("transform model.nc in.mkv -o u.csv")
    for name in "t.csv", "u.csv":
        assert_scores(pd.read_csv(name, index_col="time"), np.moveaxis(video, -1, 0))


def test_a_missing_time_step_has_empty_scores(run):
    FIELD.where(FIELD.time != FIELD.time[3]).to_netcdf("a.nc")
    run("pca a.nc -k 2 --scores s.csv")
    assert "2000-04" in run.said
    assert Path("s.csv").read_text().splitlines()[4] == "2000-04-01,,"


def test_errors_speak_of_the_file_at_hand(run):
    Path("a.csv").write_text("site,ash,hue\nw,1,2\nx,2,\ny,4,0\n")
    said = run("pca a.csv -k 1")
    assert all(part in said for part in ("site=x", "column=hue", "empty cells"))
    assert "fillna" not in said
    gappy = FIELD.copy()
    gappy[3, 1, 2] = np.nan
    gappy.to_netcdf("a.nc")
    for command in "pca", "svd --cols time", "compress --cols time -o c.nc":
        said = run(f"{command} a.nc -k 1")
        assert "time=2000-04-01" in said
        assert "--sel" in said
    said = run("pca a.nc -k 13")
    assert "12 samples" in said
    assert "operator" not in said
    assert "--cols time" in run("compress a.nc -k 2 -o c.nc")


def test_a_model_of_a_dataset_transforms_its_variables(run):
    both = xr.Dataset({"sst": FIELD, "index": FIELD.mean("lon") ** 2})
    both.to_netcdf("a.nc")
    model = einop.PCA(2, sample_dims="time").fit(both)
    model.save("model.nc")
    run("transform model.nc a.nc -o s.csv")
    np.testing.assert_allclose(pd.read_csv("s.csv", index_col="time"), model.transform(both))


def scores_in(name):
    return pd.read_csv(name, index_col=0)


def test_a_selection_acts_on_the_variables_that_have_its_dim(run):
    index = FIELD.mean(["lat", "lon"]) ** 3
    both = xr.Dataset({"sst": FIELD, "zonal": FIELD.mean("lon") ** 2, "index": index})
    both.to_netcdf("a.nc")
    part = both.sel(lon=slice(10, 30), lat=40)
    model = einop.PCA(2, sample_dims="time").fit(part)
    model.save("model.nc")
    run("transform model.nc a.nc --sel lon=10:30 --sel lat=40 --sel time=2000-03: -o s.csv")
    np.testing.assert_allclose(scores_in("s.csv"), model.transform(part)[2:])
    assert "'depth' is neither" in run("transform model.nc a.nc --sel depth=0 -o t.csv")
    assert "sst, zonal, index" in run("transform model.nc a.npy -o t.csv")


def test_the_columns_of_a_table_are_the_variables_of_a_model(run):
    frame = pd.DataFrame(gaussian((6, 3)), pd.Index(list("uvwxyz"), name="site"), list("abc"))
    frame[list("cab")].to_csv("a.csv")
    einop.PCA(2).fit(frame.to_xarray()).save("model.nc")
    assert run("transform model.nc a.csv -o s.csv")["sample_shape"] == [6]
    assert_scores(scores_in("s.csv"), frame)


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_scores_have_the_labels_of_the_input_whatever_the_model_was_fitted_on(run, output):
    frame = pd.DataFrame(gaussian((6, 3)), pd.Index(list("uvwxyz"), name="site"), list("abc"))
    frame.to_csv("a.csv")
    einop.PCA(2).set_output(transform=output).fit(frame).save("model.nc")
    run("transform model.nc a.csv -o s.csv")
    pd.testing.assert_index_equal(scores_in("s.csv").index, frame.index)
    assert_scores(scores_in("s.csv"), frame)


def test_one_sample_may_be_a_vector(run):
    line = FIELD.isel(lat=0, drop=True)
    line.to_netcdf("a.nc")
    line[3].to_netcdf("one.nc")
    np.save("one.npy", line[3].values)
    run("pca a.nc -k 2 -o model.nc --scores s.csv")
    for name, label in ("one.nc", "2000-04-01"), ("one.npy", "one.npy"):
        run(f"transform model.nc {name} -o t.csv --force")
        np.testing.assert_allclose(scores_in("t.csv").loc[label], scores_in("s.csv").iloc[3])


def test_samples_without_labels_keep_their_numbers_through_a_selection(run):
    FIELD.drop_vars("time").to_netcdf("a.nc")
    write_video("in.mkv", moving_bars(20, 30, 9))
    for name, options in ("a.nc", ""), ("in.mkv", "--size 10x12"):
        run(f"pca {name} -k 2 {options} --sel time=3:7 --scores s.csv --force")
        assert list(scores_in("s.csv").index) == [3, 4, 5, 6, 7]
        run(f"pca {name} -k 2 {options} -o model.nc --scores s.csv --force")
        run(f"transform model.nc {name} --sel time=4:5 -o t.csv --force")
        pd.testing.assert_frame_equal(scores_in("t.csv"), scores_in("s.csv")[4:6])


def test_a_selection_between_labels_names_the_nearest(run):
    FIELD.to_netcdf("a.nc")
    assert "the nearest is 40.0" in run("pca a.nc -k 2 --sel lat=35")


def test_the_variables_of_a_model_may_lie_in_files_of_their_own(run):
    both = xr.Dataset({"sst": FIELD, "wind": FIELD.mean("lon") ** 2})
    model = einop.PCA(2, sample_dims="time").fit(both)
    model.save("model.nc")
    Path("archive").mkdir()
    for name, height, steps in ("sst", 0, slice(5)), ("sst", 0, slice(5, 12)), ("wind", 10, None):
        part = both[name][steps] if steps else both[name][::-1, ::-1]
        part.assign_coords(height=height).to_netcdf(f"archive/{name}{part.time.size}.nc")
    run("transform model.nc archive -o s.csv")
    np.testing.assert_allclose(scores_in("s.csv"), model.transform(both))
    assert "no wind" in run("transform model.nc archive/sst5.nc -o t.csv")
    some = "transform model.nc archive/sst5.nc archive/wind12.nc -o t.csv"
    assert "only one of sst and wind has time=2000-" in run(some)
    assert run(f"{some} --sel time=:2000-05")["sample_shape"] == [5]


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("--sel level=200", ""),
        ("", "give --sel level=200"),
        ("--sel level=850", "fitted at level=200, and a.nc is at 850"),
        ("--sel level=200 --variable v", "model is of 'u', and a.nc gives 'v'"),
    ],
)
def test_transform_says_when_the_data_is_not_what_was_fitted(run, options, warning):
    levels = FIELD * xr.DataArray([1, 2], {"level": [200, 850]})
    xr.Dataset({"u": levels, "v": -levels}).to_netcdf("a.nc")
    run("pca a.nc -k 2 --variable u --sel level=200 -o model.nc")
    run(f"transform model.nc a.nc {options} -o s.csv")
    assert warning in run.said
    assert bool(warning) == bool(run.said)
    assert Path("s.csv").exists() == ("level" not in warning)


@pytest.mark.parametrize(("options", "units"), [("", "K"), ("--coslat lat", "K"), ("--scale", "1")])
def test_scores_and_singular_values_have_their_units(run, options, units):
    FIELD.assign_attrs(units="K").to_netcdf("a.nc")
    FIELD.assign_attrs(units="kelvin").to_netcdf("b.nc")
    run(f"pca a.nc -k 2 {options} --scores s.nc -o model.nc")
    run("transform model.nc b.nc -o t.nc")
    assert not run.said
    assert [xr.load_dataset(name).scores.units for name in ("s.nc", "t.nc")] == [units] * 2
    run("svd a.nc -k 2 --cols time -o triplets.nc")
    assert xr.load_dataset("triplets.nc").s.units == "K"
