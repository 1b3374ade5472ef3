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
        TEXT.encode("utf-8-sig"),
        f"```csv\n{TEXT}```\n",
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
        (TEXT + "Total,-0.25,1210.25\n", "line 5.*Total"),
        (TEXT + "\nSource: the lab\n", "line 6.*note"),
        (TEXT.replace("hue\n", "hue\n,mg,nm\n"), "line 2.*units"),
        *((TEXT.replace("hue\n", f"hue\n{own},-,-\n"), "line 2.*units") for own in ("-", "")),
        (TEXT.replace("\n", ",red\n"), "labels, not data: 'red'"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(read, content, said):
    with pytest.warns(UserWarning, match=said):
        assert_is_the_table(read(content))


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "empty"),
        (TEXT + "Standard deviations\n" + TEXT, "1 cells in line 5"),
        *((TEXT.encode(name), "--encoding") for name in ("cp1252", "utf-16", "utf-16-be")),
        *(
            (f"s,a,b\nx,1,9{own}\ny,2,4{own}\nz,5,3{own}\n", "line 2: '9")
            for own in (".16 mg", " mg", "mg", "%")
        ),
        (
            "s,a,b\nu,1,n.d.\nv,2,n.d.\nw,2,0.5\nx,5,0.7\ny,2,n.d.\nz,2,n.d.\n",
            "'n.d.' in column 'b'",
        ),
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
        ("<0.1,2,3\n4,6,5\n7,9,8\n", "line 1, '<0.1.*--header"),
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
    assert_is_the_table(read(TEXT.encode("utf-16"), encoding="utf-16"))
    assert read("d,a\n01/02/2024,1\n01/03/2024,2\n", date_format="%d/%m/%Y").d.dt.month[1] == 3
    assert read("a,b\n1,2\n3,n.d.\n5,6\n7,9\n", na_values=["n.d."]).isnull().sum() == 1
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
    for header in "a,b\n", "":
        assert read(header + ",2.5\n1.5,3.1\n2.5,0.3\n4.5,1.2\n").isnull().sum() == 1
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


ROWS = "A,6.37,2.7,0.41\nB,0.17,8.13,9.13\nC,6.07,7.29,5.44\nD,9.35,8.16,0.03\n"
NUMBERS = np.array([row.split(",")[1:] for row in ROWS.split()], float)


def relabelled(heading, labels):
    rows = (f"{label}{row[1:]}\n" for label, row in zip(labels, ROWS.split(), strict=True))
    return f"{heading},a,b,c\n" + "".join(rows)


@pytest.mark.parametrize("corner", ["Sample Name", "Specimen", "GeneID", "Run no.", ""])
@pytest.mark.parametrize(
    "above",
    ["", "Instrument,UV-1800,,\n,,,\n", "Instrument,UV-1800\n", "Lamp,D2,,\nSlit,2,,\n"],
)
@pytest.mark.parametrize("header", [None, True])
def test_numbers_beside_a_heading_are_the_header(read, above, corner, header):
    table = read(f"{above}{corner},254,365,280\n{ROWS}", header=header)
    np.testing.assert_array_equal(table, NUMBERS)
    assert table.column.values.tolist() == ["254", "365", "280"]


def test_full_rows_above_a_header_of_numbers(read):
    header = "sample,254,280,365\n"
    np.testing.assert_array_equal(read("Lamp,D2,Operator,Jo\n" + header + ROWS), NUMBERS)
    with pytest.raises(ValueError, match=r"line 1.*--header"):
        read("Dilution,10,10,10\n" + header + ROWS)
    with pytest.raises(ValueError, match=r"line 3.*--header-rows"):
        read("Lamp,D2,Operator,Jo\n\nWine,254,280,365\n" + ROWS)


@pytest.mark.parametrize("above", ["", "Instrument,UV-1800,,\n"])
@pytest.mark.parametrize(
    "first", ["Land,1990,2000,2005", "Peak,181.07,163.06,203.05", "Wine,254,365,280", "Dose,5,1,2"]
)
def test_a_first_row_unlike_the_others_is_asked_about(read, above, first):
    content = f"{above}{first}\n{ROWS}"
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(content)
    np.testing.assert_array_equal(read(content, header=True), NUMBERS)
    with warnings.catch_warnings(action="ignore" if above else "error"):
        assert read(content, header=False).shape == (5, 3)


@pytest.mark.parametrize(
    "top",
    [
        *("blank,0,0,0", "ID-7,1.5,2.5,8.1", "run,4.5,2.5,8.1\nrun,1.5,2.5,8.1"),
        *("name,a,b,c\nsample,1.5,2.5,8.1", "name,Control,,\nZ,1.5,2.5,8.1"),
    ],
)
def test_an_ordinary_first_sample_is_kept(read, top):
    assert len(read(f"{top}\n{ROWS}")) == 4 + 1 + top.startswith("run")


@pytest.mark.parametrize(
    "heading",
    ["SampleID", "sampleid", "Sample No.", "Sample #", "Sample number", "Nr.", "Run", "plot_no"],
)
def test_numbers_that_identify_the_samples(read, heading):
    table = read(relabelled(heading, [101, 104, 107, 120]))
    np.testing.assert_array_equal(table, NUMBERS)
    assert table[heading].values.tolist() == [101, 104, 107, 120]


@pytest.mark.parametrize("heading", ["NO", "Lipid", "Cell number", "Runs", "Heat index"])
def test_measurements_with_a_like_heading_are_data(read, heading):
    assert read(relabelled(heading, [12, 15, 31, 40])).shape == (4, 4)


@pytest.mark.parametrize(("heading", "cells"), [("Messung", "1234"), ("Run", "7194")])
def test_data_that_looks_like_labels_is_asked_about(read, heading, cells):
    with pytest.raises(ValueError, match=f"'{heading}' may be labels or data.*--labels"):
        read(relabelled(heading, cells))
    assert read(relabelled(heading, cells), labels=[]).shape == (4, 4)


@pytest.mark.parametrize("heading", ["year", "Rep", "plot id", "time (h)"])
def test_numbers_that_carry_the_labels_on(read, heading):
    content = relabelled(f"station,{heading}", ["X,2000", "X,2010", "Y,2000", "Y,2010"])
    with pytest.warns(UserWarning, match="labels, not data"):
        table = read(content)
    np.testing.assert_array_equal(table, NUMBERS)
    assert table[heading].values.tolist() == [2000, 2010] * 2


def test_columns_of_the_hour_and_the_minute_belong_to_the_date(read):
    table = read(relabelled("year,month,day,hour,min", [f"2024,1,2,{n},30" for n in range(4)]))
    np.testing.assert_array_equal(table, NUMBERS)
    np.testing.assert_array_equal(table.date, pd.date_range("2024-01-02 0:30", periods=4, freq="h"))


@pytest.mark.parametrize(
    "footer",
    [
        {"Mean": "mean", "SD": "std"},
        {"Average": "mean", "Std. Dev.": "std", "n": "count"},
        {"Min": "min", "Max": "max", "Median": "median"},
        {"SEM": "sem"},
    ],
)
def test_closing_statistics_are_left_out(read, footer):
    rows = pd.DataFrame(NUMBERS).agg(list(footer.values())).set_axis(list(footer)).round(2)
    with pytest.warns(UserWarning, match="summary") as said:
        table = read(relabelled("id", "1234") + ",,,\n" + rows.to_csv(header=False))
    np.testing.assert_array_equal(table, NUMBERS)
    assert len(said) == len(footer)


def test_samples_named_like_statistics_are_kept(read):
    np.testing.assert_array_equal(read(relabelled("who", ["Al", "Max", "SD", "SE"])), NUMBERS)
    np.testing.assert_array_equal(read(relabelled("is", ["x", "y", "average", "z"])), NUMBERS)


def with_rows(rows, labels=None):
    """The twelve samples of MANY, with these further rows at these places."""
    lines = [
        f"{(labels or {}).get(n, f's{n}')},{','.join(map(str, own))}" for n, own in enumerate(MANY)
    ]
    for at, (name, values) in sorted(rows.items(), key=lambda item: (-min(item[0], 12), item[0])):
        lines.insert(at, f"{name},{','.join(f'{own:.2f}' for own in values)}")
    return "name,a,b,c,d\n" + "\n".join(lines)


MANY = np.round(30 + 9 * np.random.default_rng(0).standard_normal((12, 4)), 2)
NORTH, SOUTH = MANY[:5], MANY[5:]


@pytest.mark.parametrize(
    "rows",
    [
        {0: ("Total", MANY.sum(0))},
        {0: ("Mean", MANY.mean(0))},
        {5: ("", NORTH.sum(0))},
        {0: ("All", MANY.sum(0))},
        {12: ("", MANY.mean(0)), 13: ("", MANY.std(0, ddof=1))},
        {12: ("CV (%)", 100 * MANY.std(0, ddof=1) / MANY.mean(0))},
        {12 + n: own for n, own in enumerate(pd.DataFrame(MANY).describe().iterrows())},
        {5: ("Subtotal", NORTH.sum(0)), 12: ("Subtotal", SOUTH.sum(0))},
        {0: ("Total North", NORTH.sum(0)), 5: ("Total South", SOUTH.sum(0))},
        {5: ("North average", NORTH.mean(0)), 12: ("South average", SOUTH.mean(0))},
    ],
)
def test_rows_that_sum_up_others_are_left_out_anywhere(read, rows):
    with pytest.warns(UserWarning, match="summary of others"):
        np.testing.assert_array_equal(read(with_rows(rows)), MANY)


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ({5: ("Subtotal", NORTH.sum(0) + 9)}, "line 7: 'Subtotal'"),
        ({0: ("Detection limit", [0.1, 0.2, 0.1, 0.5])}, "line 2"),
        ({12: ("World", MANY.sum(0))}, "line 14: 'World'"),
        ({12: ("1991-2020 mean", NORTH.mean(0))}, "line 14"),
        ({0: ("lat", [31.5, 28.25, 40, 35])}, "line 2.*--header-rows"),
        ({0: ("y", [5310, 5120, 5233, 5400]), 1: ("x", [410, 395, 402, 388])}, "--header-rows"),
        ({12: ("Longitude", [31.5, 28.25, 40, 35])}, "line 14: 'Longitude'"),
    ],
)
def test_rows_that_may_be_no_samples_are_refused(read, rows, said):
    with pytest.raises(ValueError, match=said):
        read(with_rows(rows))


def test_samples_with_a_statistic_in_their_name_are_kept(read):
    names = {0: "Total protein", 4: "Mean Streets", 11: "Sum of Us"}
    np.testing.assert_array_equal(read(with_rows({}, names)), MANY)


@pytest.mark.parametrize("heading", ["sample_id", "ID", "year", "Plot No."])
@pytest.mark.parametrize("at", [2, 4])
def test_a_column_of_ids_is_labels_anywhere(read, heading, at):
    table = pd.DataFrame(MANY, columns=list("abcd"))
    table.insert(at, heading, 1000 + 37 * np.arange(12) % 100)
    with pytest.warns(UserWarning, match="labels, not data"):
        np.testing.assert_array_equal(read(table.to_csv(index=False)), MANY)


@pytest.mark.parametrize(
    "code", ["-999", "-99.99", "9999", "-9999.0", "1e+20", "-9.9", "-999.25", "-3.4028235e+38"]
)
def test_a_code_for_a_gap_is_declared_or_asked_about(read, code):
    content, expected = with_rows({}).replace(str(MANY[3, 1]), code), MANY.copy()
    expected[3, 1] = np.nan
    with pytest.raises(ValueError, match=r"line 5.*column 'b'.*--na-values"):
        read(content)
    np.testing.assert_array_equal(read(content, na_values=[code]), expected)
    np.testing.assert_array_equal(read(f"# missing value: {code}\n{content}"), expected)
    assert read(content, na_values=[])[3, 1] == float(code)


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("scale", [1, 1e-19])
def test_what_lies_past_the_first_rows(tmp_path, monkeypatch, separator, scale):
    monkeypatch.setattr(tables.text, "_EXACT_BYTES", 0)
    values, path = scale * np.random.default_rng(0).random((2000, 3)), tmp_path / "a.csv.gz"
    lines = [separator.join(f"{own:.40f}" for own in row) for row in values]
    lines[1500:1500] = "", "# a comment"
    path.write_bytes(gzip.compress("\n".join(lines).encode()))
    np.testing.assert_allclose(tables.read(path, tables.Dialect()), values, 0, 1e-15 * scale)
    for extra in 1, 9:
        path.write_bytes(
            gzip.compress("\n".join([*lines, separator.join("123" + "4" * extra)]).encode())
        )
        with pytest.raises(ValueError, match=r"line 2003"):
            tables.read(path, tables.Dialect())


def test_an_empty_row_that_shifts_the_numbers_of_samples_is_said(read):
    with pytest.warns(UserWarning, match="line 3.*numbered"):
        assert len(read("a,b\n1,2\n,\n5,3\n4,4\n")) == 3
    assert len(read("a,b\n,\n1,2\n\n5,3\n4,4\n,\n")) == 3
    assert len(read("a,b\n1,2\n,\n5,3\n,\n4,4\n")) == 3


@pytest.mark.parametrize(
    "form", ["%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%d %b %y", "%m/%d/%y %H:%M"]
)
@pytest.mark.parametrize("start", ["2024-01-12", "1999-12-30"])
def test_dates_with_short_years(read, form, start):
    dates = pd.date_range(start, periods=4)
    np.testing.assert_array_equal(read(relabelled("when", dates.strftime(form))).when, dates)


def test_months_with_short_years(read):
    dates = pd.date_range("2023-11", periods=4, freq="MS")
    np.testing.assert_array_equal(read(relabelled("when", dates.strftime("%b-%y"))).when, dates)


@pytest.mark.parametrize(
    "cells",
    [
        "1/2/24 1/3/24 1/4/24 1/5/24",
        "24/01/13 24/01/14 24/01/15 24/01/16",
        "Jan-13 Jan-14 Jan-15 Jan-16",
        "1/13/24 1/14/24 soon 1/16/24",
        "1/2/2024 1/13/2024 14/1/2024 1/16/2024",
        "1/13/28 1/13/29 1/13/30 1/13/31",
    ],
)
def test_dates_that_stay_text_are_said(read, cells):
    with pytest.warns(UserWarning, match="stay text; give --date-format"):
        assert read(relabelled("when", cells.split())).when.values.tolist() == cells.split()


def test_a_date_format_keeps_the_zone_and_must_fit_every_label(read):
    cells = [f"0{day}/02/2024 00:30+0100" for day in (1, 2, 3, 4)]
    table = read(relabelled("when", cells), date_format="%d/%m/%Y %H:%M%z")
    assert table.when.dt.strftime("%m-%d %H").values.tolist() == [
        f"02-0{n} 00" for n in (1, 2, 3, 4)
    ]
    assert {*table.when_zone.values} == {"UTC+01:00"}
    with pytest.raises(ValueError, match=r"do not all fit --date-format.*soon"):
        read(relabelled("when", [*cells[:3], "soon"]), date_format="%d/%m/%Y %H:%M%z")


def test_parts_of_a_date_that_are_named_as_labels_still_make_one(read):
    text = "year,month,class,x\n2000,11,1,0.5\n2000,12,2,0.7\n2001,1,1,0.1\n"
    table = read(text, labels=["year", "month"])
    assert table.date.dt.month.values.tolist() == [11, 12, 1]
    np.testing.assert_array_equal(table, [[1, 0.5], [2, 0.7], [1, 0.1]])


def test_short_years_run_from_1930(read):
    table = read(relabelled("when", [f"1/13/{year}" for year in (55, 70, 99, 10)]))
    assert table.when.dt.year.values.tolist() == [1955, 1970, 1999, 2010]


def test_a_label_is_never_a_missing_value(read):
    codes = ["DE", "NA", "FR", "US"]
    assert read(relabelled("country", codes)).country.values.tolist() == codes


def test_codes_are_not_dates(read):
    codes = ["1.2.10", "1.2.11", "1.3.10", "2.1.12"]
    assert read(relabelled("part", codes)).part.values.tolist() == codes


def test_times_keep_their_clock_and_their_zone(read):
    times = pd.date_range("2024-03-30", periods=4)
    offsets = ["+01:00", "+01:00", "+02:00", "+02:00"]
    table = read(relabelled("time", times.strftime("%Y-%m-%dT%H:%M") + offsets))
    np.testing.assert_array_equal(table.time, times)
    assert table.time_zone.values.tolist() == [f"UTC{offset}" for offset in offsets]


def test_labels_with_a_decimal_comma(read):
    assert read("time;a;b\n0,5;1,5;2\n10;3;4\n").time.values.tolist() == [0.5, 10]


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        ("1 2 3 4", "5 6a 7 8", ["1", "2", "3", "4", "5", "6a", "7", "8"]),
        (
            "28/01/2024 29/01/2024 30/01/2024 31/01/2024",
            "01/02/2024 02/02/2024 03/02/2024 04/02/2024",
            pd.date_range("2024-01-28", periods=8),
        ),
    ],
)
def test_the_labels_of_a_series_are_read_alike(tmp_path, first, second, labels):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, cells in zip(paths, (first, second), strict=True):
        path.write_text(relabelled("id", cells.split()))
    parts = tables.read_alike(paths, tables.Dialect())
    np.testing.assert_array_equal(np.concatenate([part.id for part in parts]), labels)
    assert parts[0].id.dtype.kind == parts[1].id.dtype.kind


@pytest.mark.parametrize(
    "first",
    [np.linspace(400.3, 900, 12), 73_557 + 7919 * np.arange(12) % 9001, np.repeat([1998, 1999], 6)],
)
def test_an_axis_or_ids_under_any_heading_are_asked_about(read, first):
    with pytest.raises(ValueError, match="'q' may be labels or data"):
        read(pd.DataFrame(MANY, pd.Index(first, name="q"), list("abcd")).to_csv())


def test_a_repeated_header_and_a_sample_commented_out_are_skipped(read):
    lines = with_rows({5: ("#old", MANY[0])}).splitlines()
    np.testing.assert_array_equal(read("\n".join([*lines[:4], lines[0], *lines[4:]])), MANY)


def test_a_word_above_dates_may_be_a_sample(read):
    with pytest.raises(ValueError, match="--header-rows"):
        read(relabelled("visit", ["baseline", *pd.date_range("2020", periods=3).astype(str)]))


def test_a_mark_that_comes_late_is_judged_as_an_early_one(read):
    start = "a;b\n" + "7;2\n3;5\n" * 400
    assert read(start + "1,5;2\n")[-1, 0] == 1.5
    for doubtful in "1,234", "1.234":
        with pytest.raises(ValueError, match="--decimal"):
            read(f"{start}{doubtful};2\n")
