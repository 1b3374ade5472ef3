"""What a file says of its own numbers: empty pixels, header rows, row numbers and longitudes."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian
from media import centred_values, monthly_field
from numpy.testing import assert_allclose

import einop

SCENES = np.rint(1000 + 100 * gaussian((5, 8, 9, 4))).astype(np.int16)
GEOTIFF = (34735, "H", 4, (1, 1, 0, 0), True)


def write_raster(path, pixels, nodata=None, planar=False, tags=(), **options):
    tags = [GEOTIFF, *tags, *([] if nodata is None else [(42113, "s", 0, nodata, True)])]
    if pixels.ndim == 3:
        options["planarconfig"] = "separate" if planar else "contig"
        pixels = np.moveaxis(pixels, -1, 0) if planar else pixels
    write = pytest.importorskip("tifffile").imwrite
    write(path, pixels, extratags=tags, metadata=None, **{"photometric": "minisblack", **options})


def assert_values(report, samples):
    assert_allclose(report["singular_values"], centred_values(samples), 1e-4)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("mark", ["-9999", "-3.40282e+38", "nan", "alpha"])
def test_empty_pixels_of_a_raster_are_no_samples(run, mark, planar):
    pixels = SCENES[0].astype(np.int16 if mark in ("-9999", "alpha") else np.float32)
    pixels[:2] = 0 if mark == "alpha" else np.finfo("f4").min if "e" in mark else float(mark)
    if mark == "alpha":
        write_raster("a.tif", pixels, None, planar, extrasamples=[0, 0, 2])
    else:
        write_raster("a.tif", pixels, mark, planar)
    bands = pixels[2:, :, : 3 if mark == "alpha" else 4]
    assert_values(run("pca a.tif -k 2 --sample-dims height,width"), bands.reshape(54, -1))
    assert ("alpha band" in run.said) == (mark == "alpha")


@pytest.mark.parametrize("kind", ["page", "file", "alpha"])
def test_masks_of_a_folder_of_rasters(run, kind):
    tifffile, scenes = pytest.importorskip("tifffile"), SCENES[..., 0].astype(np.uint16)
    valid = np.arange(72).reshape(8, 9) % 5 > 0
    Path("scenes").mkdir()
    for number, scene in enumerate(scenes):
        with tifffile.TiffWriter(path := f"scenes/{number}.tif") as file:
            pixels = np.dstack([scene, valid.astype(np.uint16)]) if kind == "alpha" else scene
            extra = {"extrasamples": [2]} if kind == "alpha" else {}
            file.write(pixels, photometric="minisblack", metadata=None, **extra)
            if kind == "page":
                file.write(valid, photometric="mask", subfiletype=4, metadata=None)
        if kind == "file":
            tifffile.imwrite(f"{path}.msk", 255 * valid.astype(np.uint8))
    assert_values(run("pca scenes -k 2"), scenes[:, valid])


@pytest.mark.parametrize("bands", [0, slice(2), slice(4)])
@pytest.mark.parametrize("nodata", [None, "0"])
def test_a_folder_of_rasters_is_a_series(run, bands, nodata):
    scenes = SCENES[..., bands].copy()
    scenes[:, 0] = 0
    Path("scenes").mkdir()
    for number, scene in enumerate(scenes, 8):
        write_raster(f"scenes/{number}.tif", scene, nodata)
    assert_values(run("pca scenes -k 2 -o m.nc --scores s.csv"), scenes)
    assert np.isnan(einop.load("m.nc").mean_[0]).all() == bool(nodata)
    run("transform m.nc scenes/9.tif -o t.csv")
    assert_allclose(pd.read_csv("t.csv").pca0, pd.read_csv("s.csv").pca0[1], 1e-4)


def test_a_zarr_store_with_a_plain_fill_value_keeps_its_names(run):
    group, values = pytest.importorskip("zarr").open_group("a.zarr"), gaussian((9, 5))
    values[:, 1] = -1
    attrs = {"_FillValue": -1.0}
    create = functools.partial(group.create_array, dtype="f8")
    create("a", shape=(9, 5), dimension_names=("time", "x"), attributes=attrs)[:] = values
    create("time", shape=(9,), dimension_names=["time"])[:] = np.arange(10.0, 19)
    assert_values(run("pca a.zarr -k 2 --sel time=12: -o m.nc"), values[2:])
    assert np.isnan(einop.load("m.nc").mean_[1])


@pytest.mark.parametrize(
    "casts",
    [
        pd.Index(list("abcdefghijkl")),
        pd.Index(list("abcdefghijkl"), name="cast"),
        pd.RangeIndex(12),
        pd.date_range("2000", periods=12, name="time"),
    ],
)
@pytest.mark.parametrize(
    "levels",
    [
        (["salinity"], [10, 20, 50, 100, 200, 500]),
        (["A", "B", "C"], [2019, 2020]),
        (["before", "after"], ["height", "mass", "girth"]),
        (["x", "y"], ["p", "q"], ["left", "right"]),
        (["s"], ["a", "b"], [1, 2, 3]),
        ([2001, 2002], ["a", "b", "c"]),
    ],
)
def test_several_header_rows_name_the_columns_together(run, levels, casts):
    columns = pd.MultiIndex.from_product(levels)
    table = pd.DataFrame(gaussian((12, len(columns))), casts, columns)
    table.to_csv("a.csv")
    table.iloc[:, ::-1].to_csv("b.csv")
    assert_values(run("pca a.csv -k 2 -o m.nc --scores s.csv"), table)
    assert einop.load("m.nc").feature_names_in_[-1] == " ".join(map(str, columns[-1]))
    run(f"transform m.nc b.csv -o t.csv --header-rows {len(levels)}")
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), pd.read_csv("s.csv"))


@pytest.mark.parametrize("stations", [[], [list("abcd")]])
def test_coordinates_above_dated_rows_are_header_rows(run, stations):
    levels = [*stations, [51.2, 48.1, 40.3, 48.1], [1.2, -3.1, 10.3, 5.5]]
    columns = pd.MultiIndex.from_arrays(levels, names=["station", "lat", "lon"][-len(levels) :])
    table = pd.DataFrame(gaussian((12, 4)), pd.date_range("2000", periods=12), columns)
    table.to_csv("a.csv")
    assert_values(run("pca a.csv -k 2"), table)


def test_a_group_may_be_named_once_as_in_a_spreadsheet(run):
    rows = "\n".join(f"t{n}," + ",".join(map(str, row)) for n, row in enumerate(gaussian((9, 4))))
    Path("a.csv").write_text(f",before,,after,\ntree,height,mass,height,mass\n{rows}")
    run("pca a.csv -k 1 -o m.nc")
    assert einop.load("m.nc").feature_names_in_[1::2].tolist() == ["before mass", "after mass"]


def test_a_first_sample_is_kept_under_repeated_names_or_with_a_word(run):
    table = pd.DataFrame(gaussian((12, 6)), list("abcdefghijkl"), ["control", "treated"] * 3)
    table.to_csv("a.csv")
    assert_values(run("pca a.csv -k 2"), table)
    assert not run.said
    table.columns, table.iloc[0] = list("uvwxyz"), range(400, 460, 10)
    table.to_csv("b.csv")
    assert "--header-rows" in run("pca b.csv -k 2")
    assert_values(run("pca b.csv -k 2 --header-rows 2"), table[1:])
    assert_values(run("pca b.csv -k 2 --header-rows 1"), table)
    assert not run.said


@pytest.mark.parametrize("heading", ["rownames", "...1", "FID", "level_0", "X", "Column1"])
@pytest.mark.parametrize("numbers", [np.arange(1, 13) ** 2, np.arange(12) * 5 % 12])
def test_row_numbers_are_labels_or_asked_about(run, heading, numbers):
    table = pd.DataFrame(gaussian((12, 3)), pd.Index(numbers, name=heading), list("abc"))
    table.to_csv("a.csv")
    report = run("pca a.csv -k 2")
    if heading in ("X", "Column1"):
        assert f"{heading!r} may be labels or data" in report
        report = run(f"pca a.csv -k 2 --labels {heading}")
    assert_values(report, table)


GLOBE, PACIFIC = np.arange(-180, 180, 30), [-180, -150, -120, -90, 90, 120, 150]


@pytest.mark.parametrize(
    ("grid", "wanted", "kept"),
    [
        (GLOBE, "120:-120", [120, 150, -180, -150, -120]),
        (GLOBE, "120:240", [120, 150, -180, -150, -120]),
        (GLOBE, "-30:30", [-30, 0, 30]),
        (GLOBE, "0:360", np.roll(GLOBE, 6)),
        (GLOBE, "120:", [120, 150]),
        (GLOBE + 180, "300:30", [300, 330, 0, 30]),
        (GLOBE + 180, "-60:30", [300, 330, 0, 30]),
        (GLOBE[::-1], "-30:30", [30, 0, -30]),
        (PACIFIC, "120:-150", [120, 150, -180, -150]),
        (np.arange(100, 200, 10), "160:140", [140, 150, 160]),
        (np.arange(100, 200, 10), "300:120", [100, 110, 120]),
    ],
)
def test_longitudes_run_eastward(run, grid, wanted, kept):
    field = xr.DataArray(gaussian((6, len(grid))), {"lon": grid}, ("time", "lon"), name="a")
    field.to_netcdf("a.nc")
    assert_values(run(f"pca a.nc -k 2 --sel lon={wanted} -o m.nc"), field.sel(lon=kept))
    assert einop.load("m.nc").mean_.lon.values.tolist() == list(kept)
    assert ("to go eastward" in run.said) == (wanted == "160:140")


def test_a_falling_range_of_falling_longitudes_is_asked_about(run):
    xr.DataArray(gaussian((6, 12)), {"lon": GLOBE[::-1]}, ("time", "lon")).to_netcdf("a.nc")
    assert "may mean -80:120; to go eastward, write 120:280" in run(
        "pca a.nc -k 1 --sel lon=120:-80"
    )


def gdal(*items):
    lines = (f'<Item sample="{n}" role="{role}">{value}</Item>' for n, role, value in items)
    return 42112, "s", 0, f"<GDALMetadata>{''.join(lines)}</GDALMetadata>", True


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("beside", [False, True])
def test_each_band_has_its_own_scale_and_nodata(run, budget, mebibytes, planar, beside):
    budget(mebibytes)
    pixels, scales = SCENES[0].copy(), [1e-2, 1, 3, 1]
    pixels[:2] = -1, -2, -3, -4
    own = "<Scale>{}</Scale><Offset>5</Offset>" * beside
    bands = (
        f'<PAMRasterBand band="{n}"><NoDataValue>-{n}.0E+00</NoDataValue>{own.format(scale)}'
        "</PAMRasterBand>"
        for n, scale in enumerate(scales, 1)
    )
    Path("a.tif.aux.xml").write_text(f"<PAMDataset>{''.join(bands)}</PAMDataset>")
    tags = [] if beside else [gdal((0, "scale", 0.01), (2, "scale", 3), (2, "offset", 5))]
    write_raster("a.tif", pixels, None, planar, tags)
    values = pixels[2:].reshape(54, 4) * scales
    assert_values(run("pca a.tif -k 2 --sample-dims height,width"), values)
    assert_values(run("pca a.tif -k 2 --sample-dims height,width --sel channel=2:"), values[:, 2:])


@pytest.mark.parametrize("bands", [0, slice(2)])
def test_rasters_are_a_series_only_on_one_grid(run, bands):
    Path("scenes").mkdir()
    for number, scene in enumerate(SCENES[..., bands]):
        corner = 33922, "d", 6, (0, 0, 0, 5e5 + 30 * (number == 4), 4e6, 0), True
        tags = corner, gdal((0, "scale", 1 + number), (1 * (bands != 0), "scale", 1 + number))
        write_raster(f"scenes/{number}.tif", scene, tags=tags)
    assert "scenes/4.tif are not on one grid" in run("pca scenes -k 2")
    values = (SCENES[..., bands].T * np.arange(1, 6)).T
    assert_values(run("pca scenes -k 2 --size 8x9"), values)
    Path("scenes/4.tif").rename("other.tif")
    assert_values(run("pca scenes -k 2 -o m.nc"), values[:4])
    assert run("transform m.nc scenes/1.tif -o t.csv")["k"] == 2
    assert "warp it to the model's grid" in run("transform m.nc other.tif -o u.csv")


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_mean_stamped_at_its_end_lies_in_its_own_month(run, calendar):
    edges = xr.date_range("2001", periods=37, freq="MS", calendar=calendar, use_cftime=True).values
    values = gaussian((36, 5))
    variables = {
        "a": (("time", "x"), values),
        "ends": (("time", "n"), np.c_[edges[:-1], edges[1:]]),
    }
    dataset = xr.Dataset(variables, {"time": ("time", edges[1:], {"bounds": "ends"})})
    dataset.time.encoding["units"] = "days since 2000-01-01"
    dataset.to_netcdf("a.nc")
    assert_values(run("pca a.nc -k 2 --sel time=2002"), values[12:24])
    dataset.a.attrs["cell_methods"] = "time: point"
    dataset.to_netcdf("b.nc")
    assert_values(run("pca b.nc -k 2 --sel time=2002"), values[11:23])


def test_the_options_of_pca(run):
    field = monthly_field().isel(time=np.arange(60) % 12) + gaussian((60, 1, 1)) * gaussian(5)
    field = field.assign_coords(time=pd.date_range("2000", periods=60, freq="MS"))
    field[7, 1, 2], counts = np.nan, field.time.dt.days_in_month
    xr.Dataset({"a": field, "days": counts}).to_netcdf("a.nc")
    assert "--missing impute" in run("pca a.nc -k 1")
    flags = "--missing impute --detrend --anomalies month --rotation varimax --sample-weight days"
    report = run(f"pca a.nc -k 1 {flags} -o m.nc --scores s.csv --correlations r.nc --progress")
    assert "impute [" in run.said
    model = einop.PCA(1, missing="impute", detrend=True, anomalies="month")
    scores = model.fit_transform(field, sample_weight=counts)
    assert_allclose(report["explained_variance_error"], model.explained_variance_error_, 1e-6)
    assert_allclose(xr.load_dataarray("r.nc")[..., 0], model.correlations()[0], atol=1e-6)
    run("transform m.nc a.nc --sel time=2000-08 -o t.csv")
    assert_allclose(pd.read_csv("t.csv").pca0, scores[7], 1e-6)


def test_a_column_of_counts_and_a_table_of_correlations(run):
    table = pd.DataFrame(gaussian((9, 3)), columns=list("abc")).assign(n=[1, 2, 4] * 3)
    table.to_csv("a.csv", index=False)
    repeated = table.loc[table.index.repeat(table.n), :"c"]
    assert_values(run("pca a.csv -k 2 --sample-weight n --correlations r.csv"), repeated)
    expected = einop.PCA(2).fit(repeated).correlations(repeated)
    assert_allclose(pd.read_csv("r.csv", index_col=0).loc[list("abc")], expected.T)
    run("pca a.csv -k 2 --sample-weight n -o m.nc --scores s.csv")
    run("transform m.nc a.csv -o t.csv")
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), pd.read_csv("s.csv"))
    assert "no column" in run("pca a.csv -k 2 --sample-weight m")


def test_uncentred_variance_is_explained_once(run):
    for k in 2, 0.9:
        run(f"pca a.npy -k {k} --no-center --correlations r.csv --force")
        assert run.said.count("not centred") == 1
