"""The labels and the attributes in a file of scores."""

from argparse import Namespace
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from media import monthly_field

import einop
from einop._cli import scores

FIELD = monthly_field()


def labels_in(name):
    return [line.rsplit(",", 1)[0] for line in Path(name).read_text().splitlines()]


@pytest.mark.parametrize(
    ("labels", "options", "written"),
    [
        ("site,rep X,1 X,2 Y,1", "--labels site,rep", None),
        ("site,rep X,1 X,2 Y,1", "--labels rep,site", "rep,site 1,X 2,X 1,Y"),
        ("Date,Time 2024-01-01,10:00 2024-01-02,11:00 2024-01-03,10:00", "", None),
        (
            "time 2024-01-01T00:00+01:00 2024-01-02T00:00+01:00 2025-01-01T00:00+01:00",
            "--sel time=2024",
            "time,time_zone 2024-01-01,UTC+01:00 2024-01-02,UTC+01:00",
        ),
    ],
)
def test_every_label_of_a_table_is_written(run, labels, options, written):
    rows = zip(labels.split(), ["a,b", "1,5", "4,2", "3,9"], strict=True)
    Path("a.csv").write_text("".join(f"{label},{numbers}\n" for label, numbers in rows))
    run(f"pca a.csv -k 1 {options} --scores s.csv -o model.nc")
    run(f"transform model.nc a.csv {options} -o t.csv")
    assert labels_in("s.csv") == labels_in("t.csv") == (written or labels).split()


def test_other_coordinates_are_written_only_to_tell_rows_apart(run):
    field = FIELD[:3].drop_vars("time").rename(time="case")
    for name, cases in ("same", [7, 7, 8]), ("apart", [6, 7, 8]):
        field.assign_coords(case=cases, depth=("case", [1, 2, 1])).to_netcdf(f"{name}.nc")
        run(f"pca {name}.nc -k 1 --scores {name}.csv")
    assert labels_in("same.csv") == ["case,depth", "7,1", "7,2", "8,1"]
    assert labels_in("apart.csv") == ["case", "6", "7", "8"]


def test_one_step_of_a_counter_has_its_date_as_in_the_fit(run):
    for step in range(3):
        one = FIELD[[step]].assign_coords(centre=("time", FIELD.time.values[[step]]), time=[0.0])
        one.rename(time="time_counter").to_netcdf(f"{step}.nc")
    run("pca 0.nc 1.nc 2.nc -k 1 --scores s.csv -o model.nc")
    run("transform model.nc 1.nc -o t.csv")
    assert labels_in("t.csv") == ["time_counter", "2000-02-01"]
    pd.testing.assert_frame_equal(
        *(pd.read_csv(f"{n}.csv", index_col=0).loc[["2000-02-01"]] for n in "st")
    )


def test_netcdf_scores_describe_themselves(tmp_path):
    time = "time", FIELD.time.values[:2], {"bounds": "time_bnds", "axis": "T"}
    found = xr.DataArray([[1.0], [2.0]], {"time": time, "component": [0]})
    args = Namespace(input=[Path("a.nc")], progress=False, force=False)
    model = einop.PCA(1).fit(FIELD.assign_attrs(units="K"))
    scores.write(args, tmp_path / "s.nc", found, model, "a.nc")
    with xr.open_dataset(tmp_path / "s.nc", decode_cf=False) as written:
        assert "component" in written.component.long_name
        assert (written.scores.units, written.time.axis) == ("K", "T")
        assert "bounds" not in written.time.attrs
    assert "bounds" in found.time.attrs
