"""Ordinary tables and pictures, which resemble those that have rules of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import gaussian
from media import centred_values
from PIL import Image

VALUES = gaussian((12, 2))
WHOLE = np.array([3, 9, 1, 12, 7, 7, 2, 5, 11, 3, 8, 4])
PIXELS = np.random.default_rng(0).integers(0, 255, (4, 3, 12, 10), "u1")


def assert_read(report, samples):
    np.testing.assert_allclose(report["singular_values"], centred_values(samples), 1e-6)


@pytest.mark.parametrize(
    ("dates", "heading", "measured"),
    [
        ({"year": range(2000, 2012)}, "mm", WHOLE),
        ({"year": range(2000, 2012)}, "mm", WHOLE + 40),
        ({"year": 2020, "month": 1, "day": 1, "hour": range(12)}, "min", WHOLE),
    ],
)
def test_a_measurement_after_the_date_is_no_part_of_it(run, dates, heading, measured):
    table = pd.DataFrame({**dates, heading: measured, "a": VALUES[:, 0], "b": VALUES[:, 1]})
    table.to_csv("a.csv", index=False)
    assert_read(run("pca a.csv -k 2"), np.c_[measured, VALUES])


@pytest.mark.parametrize(
    "index", [[*range(6), *range(6)], pd.MultiIndex.from_product([range(3), range(4)])]
)
def test_an_index_with_repeats_is_no_feature(run, index):
    pd.DataFrame(VALUES, index, ["a", "b"]).to_csv("a.csv")
    assert_read(run("pca a.csv -k 2"), VALUES)


@pytest.mark.parametrize(("heading", "first"), [("no", WHOLE % 4), ("ID", WHOLE / 7)])
def test_labels_that_may_be_measurements_are_said(run, heading, first):
    pd.DataFrame({heading: first, "a": VALUES[:, 0], "b": VALUES[:, 1]}).to_csv(
        "a.csv", index=False
    )
    run("pca a.csv -k 2")
    assert repr(heading) in run.said
    assert_read(run("pca a.csv -k 2 --labels ''"), np.c_[first, VALUES])


def test_the_features_of_a_model_are_data_in_however_few_rows(run):
    table = pd.DataFrame(gaussian((12, 3)), columns=["reaction_time", "a", "b"])
    table.to_csv("a.csv", index=False)
    table[:2].to_csv("b.csv", index=False)
    run("pca a.csv -k 2 -o model.nc --scores all.csv")
    run("transform model.nc b.csv -o two.csv")
    np.testing.assert_allclose(pd.read_csv("two.csv"), pd.read_csv("all.csv")[:2])


def test_pictures_with_their_channels_first_need_no_split(run):
    tifffile = pytest.importorskip("tifffile")
    Path("cells").mkdir()
    for number, picture in enumerate(PIXELS):
        tifffile.imwrite(f"cells/{number}.tif", picture, imagej=True, metadata={"axes": "CYX"})
    largest = np.linalg.norm(PIXELS.reshape(4, -1).astype(float), 2)
    assert run("svd cells -k 1")["singular_values"] == pytest.approx([largest])
    run("compress cells -k 4 -o c.nc")
    run("decompress c.nc --frame 2 -o f.png")
    with Image.open("f.png") as decoded:
        np.testing.assert_array_equal(decoded, PIXELS[2].transpose(1, 2, 0))


def test_crops_of_all_sizes_get_no_warning(run):
    Path("crops").mkdir()
    for number, picture in enumerate(PIXELS):
        Image.fromarray(picture[0, number:]).save(f"crops/{number}.png")
    assert run("pca crops -k 1")["k"] == 1
    assert not run.said


DAYS = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 8, 16, 24, 32, 40, 72, 80], "h")


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        ({"station": 433, "year": [1990, 1991, 1992, 1999, 2000, 2001, 2007, 2020]}, None),
        ({"": range(8), "year": [1990, 1991, 1992, 1999, 2000, 2001, 2007, 2020]}, None),
        ({"Date": DAYS.strftime("%Y-%m-%d"), "Time": DAYS.strftime("%H:%M")}, DAYS.asi8),
        ({"year": np.repeat([2000, 2001], 4), "month": ["Jan", "Apr", "Jul", "Oct"] * 2}, "spread"),
        (
            {"site": "Oslo", "year": np.repeat([2000, 2001], 4), "month": [1, 4, 7, 10] * 2},
            "spread",
        ),
    ],
)
def test_a_line_runs_along_the_whole_time_among_the_labels(run, labels, times):
    pd.DataFrame({**labels, "a": VALUES[:8, 0], "b": VALUES[:8, 1]}).to_csv("a.csv", index=False)
    report = run("pca a.csv -k 2 --detrend")
    if isinstance(times, str):
        assert "spread over 'year' and 'month'" in report
    else:
        times = np.array(labels["year"] if times is None else times - times[0], float)
        line = np.c_[np.ones(8), (times - times.mean()) / times.std()]
        assert_read(report, VALUES[:8] - line @ np.linalg.lstsq(line, VALUES[:8])[0])


def test_rows_of_units_and_codes_count_in_other_files(run):
    rows = pd.DataFrame(VALUES, [f"s{n}" for n in range(12)]).to_csv(header=False).splitlines()
    Path("a.csv").write_text("\n".join(["id,a,b", ",mm,degC", *rows[:6]]))
    Path("b.csv").write_text("\n".join(["id,a,b", ",mm,degF", *rows[6:]]))
    Path("c.csv").write_text("id,a,b\nnew,3.1,-999\n")
    assert "'units'" in run("pca a.csv b.csv -k 1")
    run("pca a.csv -k 1 -o m.nc")
    assert "'degF'" in run("transform m.nc b.csv -o s.csv")
    assert "--na-values=-999" in run("transform m.nc c.csv -o s.csv")


def test_files_that_number_their_own_rows_are_a_series(run):
    for name, part in ("a", VALUES[:6]), ("b", VALUES[6:]):
        pd.DataFrame(part, columns=["x", "y"]).to_csv(f"{name}.csv")
    assert_read(run("pca a.csv b.csv -k 2"), VALUES)
