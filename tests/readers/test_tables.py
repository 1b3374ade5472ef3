"""CSV and TSV as people save them."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from einop._readers import tables

TEXT = "site,Zürich,hue\nA,1.5,1200.25\nB,-2.25,7\nC,0.5,3\n"
VALUES = [[1.5, 1200.25], [-2.25, 7], [0.5, 3]]
GERMAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, **dialect):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return tables.read(tmp_path / "a.csv", tables.Dialect(**dialect))

    return written_and_read


def assert_is_the_table(table):
    np.testing.assert_array_equal(table, VALUES)
    assert table.site.values.tolist() == ["A", "B", "C"]
    assert table.column.values.tolist() == ["Zürich", "hue"]


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        gzip.compress(TEXT.encode(), mtime=0),
        *(TEXT.replace(",", separator) for separator in ("\t", ";", "|", ", ", "   ")),
        *(TEXT.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n# note\n")),
        GERMAN,
        GERMAN.replace(";", " "),
        GERMAN.replace("1200", "1.200"),
        GERMAN.replace("1200", "1\u202f200"),
        "sep=;\n" + GERMAN,
        TEXT.replace("1200.25", '"1,200.25"'),
        TEXT.replace("1.5", "15D-1"),
        *(TEXT.replace("-2.25", negative) for negative in ("−2.25", "(2.25)", "2.25-")),
        "Wines of 2020\n" + TEXT,
        "Wines, red and white\n\n" + TEXT,
        "Wines,,\nRows,3,\n,,\n" + TEXT,
        "Made by,the lab,in May\n\n" + TEXT,
        ",colour,colour\n" + TEXT,
        "# " + TEXT,
    ],
)
def test_the_same_table(read, content):
    assert_is_the_table(read(content))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (TEXT.encode("cp1252"), "cp1252.*Zürich.*--encoding"),
        (TEXT + "Total,-0.25,1210.25\n", "line 5.*Total"),
        (TEXT + "\nSource: the lab\n", "line 6.*note"),
        (TEXT.replace("hue\n", "hue\n,mg,nm\n"), "line 2.*units"),
        (TEXT.replace("hue\n", "hue\n-,-,-\n"), "line 2.*units"),
        (TEXT.replace("\n", ",red\n"), "text.*'red'"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(read, content, said):
    with pytest.warns(UserWarning, match=said):
        assert_is_the_table(read(content))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "empty"),
        ("a,b,c\n", "no rows of numbers"),
        (b"PK\3\4\0\0", "not a text table"),
        (TEXT.replace("1.5", "ca. 1.5"), "line 2: 'ca. 1.5' in column 'Zürich'"),
        (TEXT.replace("7", "#DIV/0!"), "line 3.*'hue'"),
        (TEXT.replace("7", "inf"), "line 3.*infinite"),
        (TEXT.replace("7", "7,8"), "4 cells in line 3"),
        (TEXT.replace(",7", ""), "2 cells in line 3"),
        (GERMAN.replace("0,5", "0.5"), "line 4.*decimal mark"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names.*4 cells"),
        ("a,b\n1,5,2\n3,5,4\n", "2 names.*3 cells"),
        ("<0.1,2,3\n4,6,5\n7,9,8\n", "'<0.1' among the numbers of line 1"),
        ("a,b\n5%,2\n7%,4\n", "line 2: '5%'"),
        ("a;b\n1,234;2\n5;6\n", "line 2: '1,234'.*--decimal"),
        ("a;b\n1.234;2\n5;6\n", "line 2: '1.234'.*--decimal"),
        ("country,1990,1991,1992\nx,5,2,3\ny,1,7,2\n", "--header"),
        ("0,1,2\n0.5,0.2,0.3\n0.1,0.7,0.2\n", "--header"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(read, content, said):
    with pytest.raises(ValueError, match=said):
        read(content)


def test_options_settle_what_the_file_leaves_open(read):
    assert read("a;b\n1,234;2\n5;6\n", decimal=",")[0, 0] == 1.234
    assert read("a;b\n1,234;2\n5;6\n", decimal=".")[0, 0] == 1234
    assert read("Łódź,b\n1,2\n".encode("cp1250"), encoding="cp1250").column[0] == "Łódź"
    assert read("0,1,2\n5,2,3\n1,7,2\n", header=True).shape == (2, 3)
    assert read("0,1,2\n5,2,3\n1,7,2\n", header=False).shape == (3, 3)
    assert read("year,b\n1,2\n3,4\n", labels=[]).shape == (2, 2)
    assert read("a,plot,b\n1,7,2\n3,8,4\n", labels=["plot"])["plot"].values.tolist() == [7, 8]


@pytest.mark.parametrize(
    ("content", "dim", "labels"),
    [
        (",0,1\n0,5,2\n1,3,4\n", "sample", [0, 1]),
        ('"a","b"\n"1",5,2\n"2",3,4\n', "sample", [1, 2]),
        ("sample,400,410\nx,5,2\ny,3,4\n", "sample", ["x", "y"]),
        ("x,5,2\ny,3,4\n", "sample", ["x", "y"]),
        ("Year,a,b\n1990,5,2\n1991,3,4\n", "Year", [1990, 1991]),
        ("time (s),a,b\n0.5,5,2\n1.5,3,4\n", "time (s)", [0.5, 1.5]),
        ("ID,a,b\n007,5,2\n008,3,4\n", "ID", ["007", "008"]),
        ("T,b\n5,2\n3,4\n", "sample", [0, 1]),
        ("5 2\n3 4\n", "sample", [0, 1]),
    ],
)
def test_the_first_column(read, content, dim, labels):
    table = read(content)
    np.testing.assert_array_equal(table, [[5, 2], [3, 4]])
    assert (table.dims[0], table[dim].values.tolist()) == (dim, labels)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y %H:%M", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%SZ"]
)
def test_dates(read, form):
    dates = pd.to_datetime(["2024-01-02", "2024-02-13"])
    table = read("when,a,b\n" + "".join(f"{date:{form}},1,2\n" for date in dates))
    np.testing.assert_array_equal(table.when, dates)


def test_columns_of_the_year_and_the_month_are_one_date(read):
    table = read("Year,Month,a,b\n1999,12,5,2\n2000,1,3,4\n")
    np.testing.assert_array_equal(table, [[5, 2], [3, 4]])
    np.testing.assert_array_equal(table.date, pd.to_datetime(["1999-12-01", "2000-01-01"]))


def test_dates_that_could_be_read_in_two_ways_stay_text(read):
    with pytest.warns(UserWarning, match="day or the month"):
        assert read("date,a,b\n01/02/2024,1,2\n01/03/2024,3,4\n").date[0] == "01/02/2024"


def test_empty_cells_are_missing(read):
    table = read("site,a,b\nw,,\nx,NA,2\ny,3,\nz,5,6\nzz,,\n")
    np.testing.assert_array_equal(table.isnull(), [[1, 1], [1, 0], [0, 1], [0, 0], [1, 1]])


@given(
    shape=st.tuples(st.integers(2, 8), st.integers(2, 5)),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,", "|."]),
    labels=st.sampled_from([None, "a, b {}", 'say "{}"', "{}; x", "line\n{}"]),
    seed=st.integers(0, 99),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, shape, marks, labels, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("table") / "a.csv"
    values = rng.standard_normal(shape) * 10.0 ** rng.integers(-9, 9, shape[1])
    index = labels and [labels.format(row) for row in range(shape[0])]
    frame = pd.DataFrame(values, index, [f"x {at}" for at in range(shape[1])])
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=bool(labels))
    with warnings.catch_warnings(action="error"):
        table = tables.read(path, tables.Dialect())
    np.testing.assert_array_equal(table, values)
    assert table.column.values.tolist() == list(frame.columns)
    assert table.sample.values.tolist() == list(frame.index)
