"""`--sel` where the labels are not quite what the user types."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from einop._readers import selection

MONTHS = pd.date_range("2015", periods=4, freq="MS")


def positions(labels, wanted, name="time", units=None, **beside):
    coords = {key: (name, own) for key, own in beside.items()}
    coords[name] = name, labels, {"units": units} if units else {}
    field = xr.DataArray(np.arange(len(labels)), coords, name)
    return selection.selected(field, name, wanted, [name]).values.tolist()


@pytest.mark.parametrize(
    ("units", "counts", "wanted", "expected"),
    [
        ("months since 1960-01-01", np.arange(30) + 0.5, "1961", range(12, 24)),
        ("months since 1960-07-01", np.arange(30), ":1961-02", range(8)),
        ("months since 1960-01-01", np.arange(30), "12:", range(12, 30)),
        ("months since 1850-1-1", np.arange(2400.0), "1990-01:2000-12", range(1680, 1812)),
        ("months since 1850-1-1", np.arange(2400.0), "1990.0:2000.0", range(1990, 2001)),
        ("years since 2000-01-01", np.float32(np.arange(30) / 12), "2001-02", [13]),
    ],
)
def test_counts_of_months_are_selected_by_date(units, counts, wanted, expected):
    assert positions(counts, wanted, units=units) == list(expected)


@pytest.mark.parametrize(
    ("units", "wanted", "said"),
    [
        ("months since 1850-01-01", "1990:2000", "months since 1850-01-01.*1990-01:2000-12"),
        ("months since 1850-01-01", "1990-01-15:", "count months"),
        ("months since 1850-01-01", "1700-01", "nothing matches.*months since 1850"),
        ("days since the start", "1990:2000", "cannot be read as dates.*days since the start"),
    ],
)
def test_what_may_be_years_or_counts_is_refused(units, wanted, said):
    with pytest.raises(ValueError, match=said):
        positions(np.arange(2400.0), wanted, units=units)


def test_a_counter_is_selected_by_the_dates_beside_it():
    assert positions(np.zeros(4), "2015-01:2015-02", "time_counter", centre=MONTHS) == [0, 1]
    assert positions(np.zeros(4), "2015", "time_counter", centre=MONTHS) == [0, 1, 2, 3]
    assert positions(np.arange(4), "1:2", "time_counter", centre=MONTHS) == [1, 2]
    with pytest.raises(ValueError, match="dates run from 2015-01-01"):
        positions(np.zeros(4), ":2014", "time_counter", centre=MONTHS)


@pytest.mark.parametrize(("name", "step"), [("latitude", 5 / 9), ("lat", 0.01), ("y", 5 / 9)])
def test_part_of_a_grid_keeps_the_rounding_of_the_whole(name, step):
    labels = np.float32(np.arange(-2, 3) * step + 7.6e-6)
    assert positions(labels, "0", name) == [2]
    assert positions(labels, f"{-step}:0", name) == [1, 2]
    with pytest.raises(ValueError, match="nearest"):
        positions(labels, f"{step / 50}", name)


@pytest.mark.parametrize(
    ("labels", "wanted", "expected"),
    [
        (["400", "410", "420", "1000"], "400:415", [0, 1]),
        (["420", "90", "410"], "400:", [0, 2]),
        (["400.0", "410.0"], "410", [1]),
        (["0,5", "1,0", "10,0"], "0.7:10", [1, 2]),
        (["0,5", "1,0", "10,0"], "0,5:2", [0, 1]),
        (["1.1", "1.2", "1.10"], "1.1:1.2", [0, 1]),
        (["s9", "s10", "s11"], "s10:", [1, 2]),
        (["z", "a", "b", "y"], "a:b", [1, 2]),
    ],
)
def test_text(labels, wanted, expected):
    assert positions(labels, wanted, "column") == expected


@pytest.mark.parametrize(
    ("wanted", "expected"), [("a:d", [1, 2]), ("d:", [2, 3]), ("b:c", range(4))]
)
def test_a_range_of_text_out_of_order_is_said(wanted, expected):
    with pytest.warns(UserWarning, match="not in order"):
        assert positions(list("badc"), wanted, "site") == list(expected)


def test_a_spreadsheets_dates_are_put_in_order(run):
    for month in 1, 2:
        rows = (f"{month}/{day}/24,{day % 3},{day * month}\n" for day in (13, 14, 15))
        Path(f"{month}.csv").write_text("date,a,b\n" + "".join(rows))
    run("pca 2.csv 1.csv -k 1 --sel date=2024-01-15:2024-02-14 --scores s.csv")
    assert list(pd.read_csv("s.csv").date) == ["2024-01-15", "2024-02-13", "2024-02-14"]
    assert "write dates as in" in run("pca 2.csv 1.csv -k 1 --sel date=1/13/24:2/15/24")
