"""What ends up where on the page."""

import io
import itertools
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import LABELS, gaussian, labelled_field

import einop
from einop._plots import figures

pyplot = pytest.importorskip("matplotlib.pyplot")
LATITUDE = np.array([-60.0, -20, 20, 60])


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


def drawn(tensor):
    return figures.patterns([tensor], ["a"]).axes[0]


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def corner_of_the_peak(axes):
    """Whether the greatest value is drawn in the upper half, and whether in the right one."""
    (mesh,) = axes.collections
    row, col = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    middle = mesh.get_coordinates()[row : row + 2, col : col + 2].mean(axis=(0, 1))
    right, up = axes.transLimits.transform(middle) > 0.5
    return bool(up), bool(right)


def grid(kind):
    """A field that peaks in the north-east, across the date line or Greenwich."""
    values = np.add.outer(np.arange(4.0), np.arange(5))
    east = np.array([150.0, 165, 180, -165, -150])
    if kind == "regular":
        return xr.DataArray(values, {"lat": LATITUDE, "lon": (east + 180) % 360})
    if kind == "by units":
        coords = {
            "a": ("a", LATITUDE, {"units": "degreeN"}),
            "b": ("b", east, {"units": "degree_E"}),
        }
        return xr.DataArray(values, coords, ("a", "b"))
    lat, lon = LATITUDE[:, None] + np.arange(5), east + np.arange(4)[:, None]
    if kind == "land left out":
        lat[1, 1] = lon[1, 1] = np.nan
    if kind == "folded":
        lat[2] = lat[1] - 1
    coords = {"nav_lat": (("j", "i"), lat), "nav_lon": (("j", "i"), lon)}
    field = xr.DataArray(values, coords, ("j", "i"))
    return field.drop_vars("nav_lon") if kind == "latitude alone" else field


@pytest.mark.parametrize(
    "kind", ["regular", "by units", "curved", "land left out", "folded", "latitude alone"]
)
def test_north_is_up_and_east_is_right_however_the_grid_is_stored(kind):
    for rows, cols in itertools.product([1, -1], repeat=2):
        field = grid(kind)[::rows, :: 1 if kind == "latitude alone" else cols]
        axes = drawn(field if rows == cols else field.T)
        assert corner_of_the_peak(axes) == (True, True)
        assert not axes.yaxis_inverted()
        assert np.ptp(axes.get_xlim()) < 90
        if kind != "folded":
            assert axes.get_ylim()[0] < -55 < 55 < axes.get_ylim()[1]


def test_a_stacked_map_is_a_map_and_scattered_places_are_dots():
    assert corner_of_the_peak(drawn(grid("regular").stack(cell=["lon", "lat"]))) == (True, True)
    places = gaussian((50, 2))
    coords = {"lon": ("cell", places[:, 0]), "lat": ("cell", places[:, 1])}
    dots = drawn(xr.DataArray(gaussian(50), coords, "cell")).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), places)


@pytest.mark.parametrize(
    ("attrs", "is_up"), [({"units": "hPa"}, False), ({"positive": "down"}, False), ({}, True)]
)
def test_levels_are_vertical(attrs, is_up):
    section = grid("regular").rename(lon="level").assign_coords(level=("level", range(5), attrs))
    assert corner_of_the_peak(drawn(section)) == (is_up, True)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_three_levels_are_not_colours(axis):
    field = grid("regular").expand_dims({"level": [850, 500, 200]}, axis)
    for axes in drawn(field), figures.images([("a", field)]).axes[0]:
        assert corner_of_the_peak(axes) == (True, True)
        assert "level = 850" in axes.get_title()


def test_channels_are_colours_with_the_first_row_on_top():
    pixels = gaussian((4, 5, 3))
    for tensor in pixels, xr.DataArray(pixels, dims=("height", "width", "channel")).T:
        axes = drawn(tensor)
        np.testing.assert_allclose(axes.images[0].get_array(), 0.5 + pixels / 2 / abs(pixels).max())
        assert axes.yaxis_inverted()


@pytest.mark.parametrize(
    ("calendar", "step"), [("360_day", "YS"), ("noleap", "MS"), ("julian", "6h")]
)
def test_model_calendars_show_years(calendar, step):
    pytest.importorskip("cftime")
    dates = xr.date_range("1860", periods=8, freq=step, calendar=calendar, use_cftime=True)
    assert any("186" in own for own in ticks(drawn(xr.DataArray(gaussian(8), {"t": dates})).xaxis))


@pytest.mark.parametrize("labels", LABELS)
def test_every_kind_of_label_draws(labels):
    field = labelled_field(labels, complex)
    figure = figures.patterns([field[0]], "a", [field[0, :, 0]])
    figure.set_layout_engine("none")  # most of the time that drawing takes
    figure.draw_without_rendering()
    assert " of 6" in drawn(field).get_title()
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), field[0, :, 0].real)
    assert figure.axes[0].get_title() == "a\nreal part"


def test_a_series_runs_in_order_of_time():
    dates = np.array(["0001", "2500", "1200"], "M8[s]")
    line = drawn(xr.DataArray([1, 3, 2], {"time": dates})).lines[0]
    np.testing.assert_allclose(line.get_xydata(), [[1, 1], [1200, 2], [2500, 3]], atol=0.01)


def test_dates_stand_in_for_a_counter_that_repeats():
    coords = {"counter": [0, 0, 0], "centre": ("counter", pd.date_range("2000", periods=3))}
    assert drawn(xr.DataArray([1, 3, 2], coords, "counter")).get_xlabel() == "centre"


def test_loadings_are_named():
    table = pd.DataFrame(gaussian((9, 3)), columns=["ash", "hue", "ph"])
    model = einop.PCA(1).fit(table)
    axes = model.plot().axes[0]
    assert ticks(axes.xaxis) == list(table)
    np.testing.assert_allclose([bar.get_height() for bar in axes.patches], model.components_[0])


def test_a_single_loading_keeps_its_name():
    assert ticks(drawn(xr.DataArray([0.5], {"feature": ["nino"]})).xaxis) == ["nino"]


def test_of_many_names_the_largest_are_shown():
    genes = xr.DataArray(np.arange(500) - 400, {"gene": [f"g{own}" for own in range(500)]})
    assert ticks(drawn(genes).xaxis) == [f"g{own}" for own in range(40)]


@pytest.mark.parametrize("wrap", [lambda own: own, np.asarray, np.ma.masked_invalid])
def test_frames_in_kelvin_with_land_share_a_scale_and_fill_it(wrap):
    field = (280 + grid("regular")).where(lambda own: own != 283)
    axes = figures.images([("a", wrap(field)), ("b", wrap(field + 1))]).axes[0]
    shown = (axes.images or axes.collections)[0]
    assert (shown.get_clim(), np.ma.count_masked(shown.get_array())) == ((280, 288), 4)


def test_a_plain_original_is_drawn_like_its_labelled_copies():
    field = grid("regular")
    figure = figures.images([("original", field.values), ("copy", field)])
    assert corner_of_the_peak(figure.axes[0]) == (True, True)


def test_users_text_stays_text():
    text = "a\x01$\\frac$\x1b\udc80<"
    field = xr.DataArray(gaussian((2, 3, 2)), {text: [text, "b"]}, (text, text * 2, text * 3))
    field[text].attrs["units"] = text
    for figure in (
        figures.patterns([field, field[:, 0, 0]], [text] * 2, [field[:, 0, 0]] * 2),
        figures.images([(text, field.rename(text))]),
    ):
        figure.savefig(svg := io.BytesIO(), format="svg")
        assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")


def test_nothing_to_show_is_no_error():
    gaps = np.full((3, 4), np.nan)
    for figure in (
        figures.spectrum(np.ones(0), "s"),
        figures.convergence([]),
        figures.convergence([(1, np.ones(2)), (2, np.ones(0))]),
        figures.patterns([], []),
        figures.patterns([gaps, np.zeros((1, 1)), grid("curved") * np.nan], "abc"),
        figures.images([("a", gaps)]),
    ):
        figure.set_layout_engine("none")
        figure.savefig(png := io.BytesIO(), dpi=20)
        assert png.getvalue().startswith(b"\x89PNG")


def test_lazy_tensors_are_computed_together():
    da, dask = pytest.importorskip("dask.array"), pytest.importorskip("dask")
    graphs = []

    def counting(graph, keys, **options):
        graphs.append(graph)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        figures.patterns(list(da.ones((3, 4, 5))), "abc")
    assert len(graphs) == 1


@pytest.mark.parametrize("form", ["{}", "{}.5", "{},5"])
def test_headings_that_are_numbers_are_a_scale(form):
    wavelengths = 400 + 2 * np.arange(200)
    spectrum = xr.DataArray(gaussian((200,)), {"column": list(map(form.format, wavelengths))})
    axes = drawn(spectrum)
    assert not axes.patches
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), wavelengths + 0.5 * (form != "{}"))


@pytest.mark.parametrize("names", [["007", "012", "130"], ["400", "410", "pH"], ["1", "2", "inf"]])
def test_codes_and_mixed_headings_stay_names(names):
    assert len(drawn(xr.DataArray(gaussian((3,)), {"column": names})).patches) == 3


def painted_widths(axes):
    (mesh,) = axes.collections
    return np.diff(mesh.get_coordinates()[0, :, 0])[~np.ma.getmaskarray(mesh.get_array())[0]]


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize(
    "east", [np.r_[0:21:5, 160:200:5], np.r_[0:21:5, 30:50:5], np.r_[0:21:5, 80, 160:200:5]]
)
def test_a_gap_in_a_map_stays_empty(east, is_curved):
    field = xr.DataArray(gaussian((4, len(east))), {"lat": LATITUDE, "lon": east})
    if is_curved:
        grids = xr.broadcast(field.lat, field.lon)
        coords = {own.name: (("j", "i"), own.values) for own in grids}
        field = xr.DataArray(field.values, coords, ("j", "i"))
    np.testing.assert_allclose(painted_widths(drawn(field)), np.full(len(east), 5))


@pytest.mark.parametrize("east", [[1, 2, 4, 8, 16, 32, 64], [0, 1, 2, 3, 4, 7, 10, 13, 16]])
def test_an_uneven_grid_has_no_gaps(east):
    axes = drawn(xr.DataArray(gaussian((4, len(east))), {"lat": LATITUDE, "lon": east}))
    assert axes.collections[0].get_array().shape == (4, len(east))


def test_a_gap_in_time_stays_empty():
    days = xr.date_range("2000", periods=30)[np.r_[:5, 25:30]]
    axes = drawn(xr.DataArray(gaussian((4, 10)), {"lat": LATITUDE, "time": days}))
    np.testing.assert_allclose(painted_widths(axes), np.ones(10))
