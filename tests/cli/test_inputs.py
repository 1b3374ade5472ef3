"""Series of files, and `--sel`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import gaussian
from hypothesis import given
from hypothesis import strategies as st
from media import centred_values, monthly_field, moving_bars, write_portraits, write_video

import einop
from einop._readers import files, selection, series
from einop._readers.lazy import LazyArray

FIELD = monthly_field()


def assert_values(report, samples):
    np.testing.assert_allclose(report["singular_values"], centred_values(samples), 1e-6)


def test_files_are_ordered_and_aligned_by_label(run, budget):
    Path("in").mkdir()
    FIELD[8:, ::-1].transpose("lon", "time", "lat").to_netcdf("in/a.nc", engine="scipy")
    FIELD[:4].to_netcdf("in/b.nc")
    FIELD[4].to_netcdf("in/c.nc")
    FIELD[5:8].roll(lon=2, roll_coords=True).to_netcdf("in/d.nc")
    for given_as in "in", "in/c.nc in/model.nc in/d.nc in/a.nc in/b.nc":
        assert_values(run(f"pca {given_as} -k 2 --scores in/s.nc -o in/model.nc --force"), FIELD)
    xr.testing.assert_allclose(einop.load("in/model.nc").mean_, FIELD.mean("time"))
    run("compress in -k 12 --cols time -o c.nc")
    xr.testing.assert_allclose(einop.load("c.nc").reconstruct(), FIELD)
    budget(8e-4)
    assert_values(run("pca in -k 2 --sel time=2000-03:2000-10 --sel lat=0:40"), FIELD[2:10, 1:])


@given(
    st.permutations(range(12)),
    st.sets(st.integers(1, 11), min_size=1),
    st.slices(12).filter(lambda cut: (cut.step or 1) > 0),
)
@pytest.mark.filterwarnings("ignore:.*interleaved")
def test_a_series_reads_only_what_is_asked(steps, cuts, wanted):
    read = []

    def member(number, own):
        part = FIELD.isel(time=own).transpose("lat", "time", "lon")

        def fetch(box):
            read.append(number)
            return part.values[box]

        lazy = LazyArray(part.shape, part.dtype, fetch).labelled(part.dims, part.coords, "sst")
        return series.Member(Path(f"{number}.nc"), lazy)

    groups = np.split(steps, sorted(cuts))
    joined = series.joined([member(*own) for own in enumerate(groups)], None)
    assert not read
    if needed := set(range(12)[wanted]):
        xr.testing.assert_equal(joined[:, wanted], FIELD[wanted].transpose(*joined.dims))
        assert set(read) == {number for number, own in enumerate(groups) if needed & set(own)}


CURVED = FIELD.assign_coords(depth=(("lat", "lon"), gaussian((4, 5))))
NO_LEAP = xr.date_range("2001", periods=6, calendar="noleap", use_cftime=True)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (CURVED[5:], "overlap: both have time=2000-06-01"),
        (CURVED[6:, 1:], "'lat': 60.0 is absent"),
        (CURVED[6:].assign_coords(lon=FIELD.lon + 0.5), "'lon'"),
        (CURVED[6:].assign_coords(depth=CURVED.depth + 1), "'depth'"),
        (CURVED[6:].drop_vars("lat"), "'lat' in only one"),
        (CURVED[6:].rename("wind"), "'sst' and 'wind'"),
        (CURVED[6:].rename(lon="x"), "the dims"),
        (CURVED[6:].assign_attrs(units="degC"), "'K' and 'degC'"),
        (CURVED[6:].assign_coords(time=NO_LEAP), "noleap"),
    ],
)
def test_files_that_are_no_series_are_named(run, second, cause):
    CURVED[:6].to_netcdf("a.nc")
    second.to_netcdf("b.nc")
    said = run("pca a.nc b.nc -k 2")
    assert "a.nc and b.nc" in said
    assert cause in said


def test_stations_are_aligned_by_their_names(run):
    names = ("station", list("abcde"))
    table = xr.DataArray(FIELD.values[:, 0], {"time": FIELD.time, "id": names}, ("time", "station"))
    table[:6].to_netcdf("a.nc")
    table[6:, ::-1].to_netcdf("b.nc")
    assert_values(run("pca b.nc a.nc -k 2"), table)


def test_files_that_only_count_their_steps(run):
    samples = pytest.importorskip("iris_sample_data")
    paths = sorted(Path(samples.path, "NEMO").iterdir(), reverse=True)
    joined = files.opened(paths, files.Options())
    assert joined.time_centered.dt.month.values.tolist() == [1, 2, 3]


def test_series_of_other_formats(run):
    matrix = FIELD.values[:, 0]
    frame = pd.DataFrame(matrix, FIELD.indexes["time"], list("abcde"))
    Path("parts").mkdir()
    for name, rows in ("9", slice(5)), ("10", slice(5, None)):
        np.save(f"parts/{name}.npy", matrix[rows])
        scipy.sparse.save_npz(f"{name}.npz", scipy.sparse.csr_array(matrix[rows]))
        frame[rows].sample(frac=1, axis=1, random_state=int(name)).to_csv(f"{name}.csv")
        FIELD[rows, 0].to_zarr(f"{name}.zarr", consolidated=False)
    scores = einop.PCA(2).fit_transform(matrix)
    for given_as in "parts", "9.npz 10.npz", "10.csv 9.csv", "10.zarr 9.zarr":
        run(f"pca {given_as} -k 2 --scores s.csv --force")
        np.testing.assert_allclose(pd.read_csv("s.csv", index_col=0), scores)
    assert "a.npy" in run("pca parts a.npy -k 2")
    assert "twice" in run("pca a.npy a.npy -k 2")


def test_image_files_and_stacks(run):
    tifffile = pytest.importorskip("tifffile")
    stack = gaussian((11, 6, 7), "f4")
    tifffile.imwrite("a.tif", stack[:5])
    tifffile.imwrite("b.tif", stack[5:10])
    tifffile.imwrite("c.tif", stack[10])
    assert_values(run("pca a.tif -k 2"), stack[:5])
    assert_values(run("pca a.tif b.tif -k 2"), stack[:10])
    assert_values(run("pca a.tif b.tif c.tif -k 2 --scores s.csv"), stack)
    assert run("svd a.tif -k 2")["col_shape"] == [5]
    assert run("svd c.tif -k 2")["col_shape"] == [7]
    write_portraits(Path("people"))
    assert run("svd people/s0/0.png people/s1/6.png -k 1")["col_shape"] == [2]
    assert run("svd people -k 1 --sel label=s1")["col_shape"] == [6]


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ("lat=20:40", FIELD[:, 1:3]),
        ("lat=40:20", FIELD[:, 1:3]),
        ("lat=:25", FIELD[:, 2:]),
        ("lat=-90:90", FIELD),
        ("lat=40", FIELD[:, 1]),
        ("lon=10:30 --sel lat=0", FIELD[:, 3, 1:4]),
        ("time=2000", FIELD),
        ("time=1990:2000-06", FIELD[:6]),
        ("time=2000-06:2000-03", FIELD[2:6]),
        ("time=2000-02-01T00:01:2000-06-01T00:00", FIELD[2:6]),
        ("time=2000-09:", FIELD[8:]),
    ],
)
def test_sel(run, wanted, expected):
    FIELD.to_netcdf("a.nc")
    report = run(f"pca a.nc -k 2 --sel {wanted}")
    assert report["feature_shape"] == list(expected.shape[1:])
    assert_values(report, expected)


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ("lat=41", "60.0, 40.0"),
        ("lat=north", "give a number"),
        ("latitude=0", "choose from: time, lat, lon"),
        ("time=1999", "from 2000-01-01 to 2000-12-01"),
        ("time=2000-13", "month"),
        ("time=June", "write dates"),
        ("time=2000-06", "2 samples"),
        ("time", "DIM=VALUE"),
    ],
)
def test_a_bad_sel(run, wanted, cause):
    FIELD.to_netcdf("a.nc")
    assert cause in run(f"pca a.nc -k 1 --sel {wanted}")


@pytest.mark.parametrize(
    ("labels", "wanted", "positions"),
    [
        (np.float32([0.1, 0.2, 0.3, 0.4]), "0.1:0.3", [0, 1, 2]),
        (np.arange(4) * 0.1, "0.3", 3),
        (1e9 + np.arange(4.0), "1000000001", 1),
        ([350, 355, 0, 5], "0:350", [0, 2, 3]),
        (["a", "chr1:5", "c", "d"], "chr1:5", 1),
        (["a", "chr1:5", "cz", "d"], "d:chr1:5", [1, 2, 3]),
        (xr.date_range("0850-02-28", periods=4, calendar="360_day"), "850-02-29:850-02", [1, 2]),
        (xr.date_range("2000", periods=4, freq="12h")[::-1], "2000-01-02", [0, 1]),
    ],
)
def test_labels_of_every_kind(labels, wanted, positions):
    field = xr.DataArray(np.arange(4), {"x": labels}, "x")
    assert selection.selected(field, "x", wanted).values.tolist() == positions


def test_sel_of_a_video_and_of_an_array_without_names(run):
    write_video("in.mkv", video := moving_bars(20, 30, 9))
    assert_values(run("pca in.mkv -k 2 --sel time=2:6"), np.moveaxis(video, -1, 0)[2:7])
    assert run("svd in.mkv -k 2 --sel time=2:6")["col_shape"] == [3, 5]
    assert "no names" in run("pca a.npy -k 1 --sel time=0")


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
def test_single_cell_files(run, budget, mebibytes):
    anndata = pytest.importorskip("anndata")
    budget(mebibytes)
    counts = np.random.default_rng(0).poisson(0.7, (30, 8)).astype(float)
    cells = anndata.AnnData(scipy.sparse.csr_matrix(counts))
    cells.obs_names, cells.var_names = [f"c{n}" for n in range(30)], list("abcdefgh")
    cells.write_h5ad("a.h5ad")
    assert_values(run("pca a.h5ad -k 2 --scores s.csv -o model.nc"), counts)
    run("transform model.nc a.h5ad -o t.csv --sel cell=c3:c9")
    scores, later = (pd.read_csv(name, index_col="cell") for name in ("s.csv", "t.csv"))
    pd.testing.assert_frame_equal(later, scores.loc["c3":"c9"])
    assert_values(run("pca a.h5ad -k 2 --sel gene=b:f"), counts[:, 1:6])
    assert run("svd a.h5ad -k 1")["singular_values"] == [pytest.approx(np.linalg.norm(counts, 2))]
    assert run("compress a.h5ad -k 2 -o c.nc")["shape"] == [30, 8]


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        (["1", "2"], ["3", "4a"], ["1", "2", "3", "4a"]),
        (["01/03/2024", "02/03/2024"], ["13/02/2024", "14/02/2024"], ["2024-02-13", "2024-02-14"]),
    ],
)
def test_the_labels_of_several_tables_are_read_alike(run, first, second, labels):
    for name, own, values in ("a.csv", first, (1, 4)), ("b.csv", second, (2, 9)):
        rows = (f"{label},{value},{value**2}" for label, value in zip(own, values, strict=True))
        Path(name).write_text("\n".join(["id,x,y", *rows]))
    run("pca a.csv b.csv -k 1 --scores s.csv")
    written = [line.split(",")[0] for line in Path("s.csv").read_text().splitlines()[1:]]
    assert written[: len(labels)] == labels
