"""Sample weights, trends, varimax, correlations and North's errors, against explicit forms."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import SOURCES, Stream, gaussian, peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop
from einop import PCA

ATTRIBUTES = "components_", "explained_variance_", "explained_variance_ratio_", "scale_"


def assert_alike(model, expected, names=ATTRIBUTES, atol=1e-8):
    for name in names:
        assert_allclose(getattr(model, name), getattr(expected, name), atol=atol, err_msg=name)


def climate(time, dtype=float):
    """Weather under a far larger trend and seasons; and the design of those, column by column."""
    years = np.array([(own - time[0]).days for own in time]) / 365
    months = np.equal.outer(time.month, range(1, 13))
    weather = gaussian((len(time), 10), dtype) * 0.8 ** np.arange(10)
    values = weather + 280 + 3 * np.outer(years, gaussian(10)) + 20 * months @ gaussian((12, 10))
    return xr.DataArray(values.astype(dtype), {"time": time}, ("time", "x")), years[:, None], months


MONTHS = pd.date_range("1990", periods=90, freq="MS").delete([3, 40, 41, 77])


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False, "scale": True}])
@pytest.mark.parametrize("source", SOURCES)
def test_whole_weights_repeat_the_samples(source, options):
    X, counts = gaussian((14, 9)) * (gaussian((14, 9), seed=2) > 0), np.arange(14) % 4
    X[:, 2], X[:, 5], X[:, 7] = np.nan, 0.3, X[:, 7] + 1e3
    model, expected = PCA(3, **options), PCA(3, **options).fit(X.repeat(counts, 0))
    scores = model.fit_transform(SOURCES[source](X), sample_weight=counts)
    assert_alike(model, expected, (*ATTRIBUTES, "mean_", "explained_variance_error_"), 1e-6)
    assert_allclose(scores, expected.transform(X), atol=1e-6)


def test_weights_match_by_label_and_are_checked():
    field = xr.DataArray(gaussian((6, 2, 5)), {"t": list("abcdef")}, ("t", "member", "x"))
    counts, model = xr.DataArray([1, 2, 3, 1, 5, 2], field.t.coords), PCA(2, sample_dims=[0, 1])
    expected = PCA(2).fit(field.values.repeat(counts, 0).reshape(-1, 5))
    assert_alike(model.fit(field, sample_weight=counts[::-1]), expected)
    assert_alike(model.fit(field, sample_weight=counts.values.repeat(2)), expected)
    bad = (
        (2 - counts, "-1 at t=c"),
        (0, "zero for every"),
        (np.eye(12)[3] / 2, "1 sample"),
        ([1] * 5, "shape"),
    )
    for weights, said in bad:
        with pytest.raises(ValueError, match=said):
            model.fit(field, sample_weight=weights)


def test_weighted_sparse_data_stays_sparse():
    X = scipy.sparse.random_array((4000, 3000), density=0.002, format="csr", random_state=0)
    X = X @ scipy.sparse.diags_array(0.9 ** np.minimum(np.arange(3000), 40))
    counts, model = np.arange(4000) % 3, PCA(2)
    assert peak_bytes(lambda: model.fit(X, sample_weight=counts)) < 4000 * 3000
    assert_alike(model, PCA(2).fit(X[np.arange(4000).repeat(counts)]), atol=1e-7)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("detrend", "part"), [(True, None), (False, "month"), (True, "month")])
def test_trend_and_seasons_are_fitted_jointly_and_used_on_new_samples(detrend, part, calendar):
    time = MONTHS
    if calendar != "standard":
        pytest.importorskip("cftime")
        time = xr.date_range("0001", periods=86, freq="MS", calendar=calendar, use_cftime=True)
    field, years, months = climate(time)
    design = np.hstack([months if part else np.ones((86, 1)), years * detrend])
    baseline = design @ np.linalg.lstsq(design[:60], field.values[:60])[0]
    rest = field.values - baseline
    model = PCA(3, detrend=detrend, anomalies=part, scale=True)
    expected = PCA(3, scale=True).fit(rest[:60])
    assert_allclose(model.fit_transform(field[:60]), expected.transform(rest[:60]), atol=1e-8)
    assert_alike(model, expected)
    assert_allclose(model.mean_, field[:60].mean("time"))
    for new in slice(60, None), 70:
        scores = model.transform(field[new])
        assert_allclose(scores, expected.transform(rest[new]), atol=1e-7)
        whole = baseline[new] + expected.inverse_transform(scores.values)
        assert_allclose(model.inverse_transform(scores), whole)


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("source", SOURCES)
def test_a_weighted_line_in_every_container(source, dtype):
    X = (gaussian((14, 9), dtype) + 50 * np.outer(np.arange(14), gaussian(9))).astype(dtype)
    counts, design = 1 + np.arange(14) % 3, np.vander(np.arange(14), 2)
    rest = X - design @ np.linalg.lstsq(design.repeat(counts, 0), X.repeat(counts, 0))[0]
    model, expected = PCA(0.8, detrend=True), PCA(0.8).fit(rest.repeat(counts, 0))
    scores = model.fit_transform(SOURCES[source](X), sample_weight=counts)
    assert_allclose(scores, expected.transform(rest), atol=1e-3 if dtype == np.float32 else 1e-8)


def test_a_feature_that_is_all_trend_is_not_magnified():
    X = np.column_stack([gaussian((30, 3)), 0.1 * np.arange(30) - 1.45])
    assert not PCA(3, detrend=True, scale=True).fit(X).components_[:, 3].any()


def test_a_trend_takes_one_more_read_and_no_copy(budget):
    stream = Stream(gaussian((200, 30)))
    PCA(2, detrend=True).fit_transform(stream.operator())
    assert stream.reads == 4
    budget(8)
    X = gaussian((200, 10_000))
    assert peak_bytes(lambda: PCA(2, detrend=True).fit(X)) < 0.5 * X.nbytes


def test_tables_have_their_dates_in_the_index():
    field = climate(MONTHS)[0]
    table, expected = field.to_pandas(), PCA(2, anomalies="season").fit_transform(field)
    model = PCA(2, anomalies="season")
    scores = model.fit_transform(table.to_period("M"))
    assert_allclose(scores, expected)
    whole = model.inverse_transform(scores)
    with pytest.raises(ValueError, match="have no times"):
        model.inverse_transform(scores[5:])
    some = model.set_output(transform="pandas").transform(table[5:])
    assert_allclose(model.inverse_transform(some), whole[5:])


def test_a_line_follows_dates_of_any_type_or_says_that_it_has_none():
    table = climate(MONTHS)[0].to_pandas()
    expected = PCA(2, detrend=True).fit(table)
    for index in MONTHS.date, MONTHS.strftime("%Y-%m-%d"), MONTHS.tz_localize("UTC"):
        assert_alike(PCA(2, detrend=True).fit(table.set_axis(index)), expected)
    with pytest.raises(ValueError, match="neither rising numbers nor dates"):
        PCA(2, detrend=True).fit(table.set_axis(MONTHS.strftime("%b of %Y")))


def test_what_a_trend_cannot_do_is_refused():
    field = climate(MONTHS)[0]
    cases = [
        (PCA(2, anomalies="month").fit, field.values, "needs the date"),
        (PCA(2, anomalies="moon").fit, field, "part of the date"),
        (PCA(1, detrend=True, sample_dims=[0, 1]).fit, field.expand_dims(run=2), "one sample dim"),
        (PCA(2, anomalies="year").fit(field[:60]).transform, field[-1], "year 1997"),
        (PCA(2, detrend=True).fit(field).transform, field.assign_coords(time=range(86)), "numbers"),
    ]
    for attempt, data, said in cases:
        with pytest.raises(ValueError, match=said):
            attempt(data)


def test_varimax_agrees_with_xeofs():
    folder = pytest.importorskip("iris_sample_data").path
    sst = xr.load_dataset(f"{folder}/ostia_monthly.nc", engine="h5netcdf").surface_temperature
    area = np.sqrt(np.cos(np.deg2rad(sst.latitude)))
    model = PCA(5, sample_dims="time", weights=area, rotation="varimax")
    scores = model.fit_transform(sst)
    # From EOFRotator of xeofs 3.0.6, with rtol=1e-15.
    shares = [0.40332435, 0.18720467, 0.18511418, 0.09767629, 0.05526972]
    assert_allclose(model.explained_variance_ratio_, shares, atol=1e-4)
    assert_allclose(abs(scores[0]), [45.35571, 12.03187, 62.99238, 39.00195, 15.45743], atol=0.02)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from([float, complex]), st.booleans())
def test_varimax_keeps_the_reconstruction_and_uncorrelated_scores(seed, k, dtype, whiten):
    X = gaussian((30, 8), dtype, seed) @ gaussian((8, 8), dtype, seed + 1)
    X[:, 1], X[:, 4] = np.nan, 7
    model, plain = PCA(k, rotation="varimax", whiten=whiten), PCA(k).fit(X)
    scores, variances = model.fit_transform(X), model.explained_variance_
    assert_allclose(model.transform(X), scores, atol=1e-8)
    assert_allclose(model.inverse_transform(scores), plain.inverse_transform(plain.transform(X)))
    assert_allclose(scores.conj().T @ scores / 29, np.diag(variances ** (not whiten)), atol=1e-8)
    assert (np.diff(variances) <= 0).all()
    loadings = np.delete(model.components_, [1, 4], 1).T * model.singular_values_
    directions = loadings / np.linalg.norm(loadings, axis=1)[:, None]
    turn = np.linalg.qr(np.eye(k) + 1e-3 * gaussian((k, k), dtype)).Q
    best, near = ((np.abs(own) ** 2).var(axis=0).sum() for own in (directions, directions @ turn))
    assert best >= near - 1e-12


def test_varimax_leaves_a_symmetric_minimum_beside_a_component_of_no_variance():
    series = np.linalg.qr(np.column_stack([np.ones(40), gaussian((40, 2))])).Q[:, 1:]
    patterns = np.kron(np.eye(2), np.ones(4)) / 2
    model = PCA(3, rotation="varimax").fit(series @ [[2, 2], [1, -1]] @ patterns)
    overlaps = np.sort(np.abs(model.components_[:2] @ patterns.T))
    assert_allclose(overlaps, [[0.1**0.5, 0.9**0.5]] * 2, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"rotation": "varimax", "scale": True}, {"center": False}])
@pytest.mark.parametrize("source", ["array", "sparse", "stream of columns", "dask"])
def test_correlations_are_pearsons(source, options):
    X = gaussian((14, 9)) * (gaussian((14, 9), seed=2) > -0.5)
    X[:, 2], X[:, 5] = np.nan, 0.3
    model = PCA(3, weights=np.arange(-2.5, 6), **options).fit(X)
    for data in X, X[2:] + 1e5:
        with np.errstate(all="ignore"):
            expected = np.corrcoef(model.transform(data).T, data.T)[:3, 3:]
        expected[:, 5] = np.nan
        assert_allclose(model.correlations(SOURCES[source](data)), expected, atol=1e-8)
        if data is X and model.center:
            assert_allclose(model.correlations(), expected, atol=1e-8)


def test_correlations_with_labels_gaps_and_weights():
    field, counts = climate(MONTHS, complex)[0].assign_coords(x=range(10)), np.arange(86) % 3
    model = PCA(2, detrend=True).fit(field, sample_weight=counts)
    found = model.correlations(field[:, ::-1], counts)
    xr.testing.assert_allclose(found, model.correlations())
    assert found.dims == model.components_.dims
    table = pd.DataFrame(gaussian((30, 6))).mask(gaussian((30, 6), seed=2) > 1.2)
    model = PCA(1, missing="impute").fit(table)
    expected = table.corrwith(pd.Series(model.transform(table)[:, 0]))
    assert_allclose(model.correlations(table)[0], expected)
    with pytest.raises(ValueError, match="needs X"):
        PCA(1, center=False).fit(field).correlations()


def test_norths_errors_are_drawn():
    model = PCA(3).fit(gaussian((50, 6)))
    assert_allclose(model.explained_variance_error_, model.explained_variance_ * 0.2)
    pytest.importorskip("matplotlib").use("agg")
    figure = model.plot("variance")
    bars = np.array(figure.axes[0].collections[0].get_segments())[:, :, 1]
    assert_allclose(bars, np.outer(model.explained_variance_ratio_, [0.8, 1.2]))
    pytest.importorskip("matplotlib.pyplot").close(figure)


@pytest.mark.parametrize("part", ["month", "season", None])
def test_every_option_is_saved(part, tmp_path):
    pytest.importorskip("h5netcdf")
    field = climate(MONTHS)[0].where(gaussian((86, 10), seed=5) < 1.5)
    model = PCA(2, missing="impute", rotation="varimax", detrend=True, anomalies=part)
    model.fit(field, sample_weight=1.5 + np.arange(86) % 2).save(tmp_path / "a.nc")
    loaded = einop.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(model)
    assert_alike(loaded, model, (*ATTRIBUTES, "explained_variance_error_"), 0)
    xr.testing.assert_allclose(loaded.correlations(), model.correlations())
    back = [own.inverse_transform(own.transform(field[50:])) for own in (loaded, model)]
    xr.testing.assert_allclose(*back)


def test_scores_of_some_components_are_matched_by_label():
    field = climate(MONTHS)[0]
    model = PCA(4, whiten=True)
    scores = model.fit_transform(field)
    table = model.set_output(transform="pandas").transform(field)
    for chosen in [3, 1], [2], 2:
        expected = model.inverse_transform(scores * np.isin(range(4), chosen))
        assert_allclose(model.inverse_transform(scores.sel(component=chosen)), expected)
        assert_allclose(model.inverse_transform(table.iloc[:, chosen]), expected)
    for bad in (
        scores.assign_coords(component=[1, 2, 3, 4]),
        scores[:, [1, 1]],
        scores.values[:, :2],
    ):
        with pytest.raises(ValueError, match="label"):
            model.inverse_transform(bad)


@pytest.mark.parametrize("options", [{"n_components": 0.9}, {"n_components": 2, "whiten": True}])
def test_variance_without_centring_is_said_to_include_the_mean(options):
    X = gaussian((30, 5)) + 3
    with pytest.warns(UserWarning, match="not centred"):
        PCA(center=False, **options).fit(X)
    PCA(center=False, **options).fit(X - X.mean(0))


@pytest.mark.parametrize("beside_others", [False, True])
def test_features_that_hardly_vary_in_single_precision_are_scaled(beside_others):
    X = (1e4 * (1 + np.arange(20) / 20) * (1 + 1e-6 * np.eye(90, 20))).astype(np.float32)
    X = np.hstack([X, gaussian((90, 3), np.float32)]) if beside_others else X
    shares = [PCA(3, scale=True).fit(own).explained_variance_ratio_ for own in (X, X.astype(float))]
    assert_allclose(*shares, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-200, 1 / 50, 1 / 3])
def test_fractional_sample_weights_count_in_proportion(unit):
    X, weights = gaussian((60, 8)) * np.arange(1, 9), 0.5 + np.random.default_rng(0).random(60)
    model = PCA(3, whiten=True)
    scores = model.fit_transform(X, sample_weight=unit * weights)
    expected = np.linalg.eigvalsh(np.cov(X.T, aweights=weights))[:-4:-1]
    assert_allclose(model.explained_variance_, expected)
    assert_allclose(np.cov(scores.T, aweights=weights), np.eye(3), atol=1e-9)
    count = weights.sum() ** 2 / (weights @ weights)
    assert_allclose(model.explained_variance_error_, expected * np.sqrt(2 / count))


@pytest.mark.parametrize("unit", [1e-170, 1e170])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("option", ["detrend", "anomalies", "missing", "sample_weight"])
def test_any_unit_gives_the_same_shares(unit, scale, option):
    field = climate(MONTHS)[0]
    field = field.where(gaussian(field.shape, seed=3) < 1.5) if option == "missing" else field
    value = {"detrend": True, "anomalies": "month", "missing": "impute"}.get(option)
    counts = None if value else 1 + np.arange(len(field)) % 3
    models = [PCA(2, scale=scale, **{option: value} if value else {}) for _ in range(2)]
    found = []
    for model, own in zip(models, (1, unit), strict=True):
        scores = model.fit(field * own, sample_weight=counts).transform(field * own)
        found.append([model.inverse_transform(scores) / own, model.correlations(field * own)])
    assert_alike(*models, ["components_", "explained_variance_ratio_"], 1e-6)
    for first, second in zip(*found, strict=True):
        assert_allclose(first, second, atol=1e-5)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_poles_of_no_area_do_not_steer_a_rotation(dtype):
    latitudes = np.deg2rad(np.linspace(-90, 90, 7, dtype=dtype))
    X, weights = gaussian((40, 7, 6)), np.sqrt(np.abs(np.cos(latitudes)))[:, None]
    whole, inner = (
        PCA(4, rotation="varimax", weights=weights[own]).fit(X[:, own])
        for own in (slice(None), slice(1, -1))
    )
    assert_alike(whole, inner, ["explained_variance_ratio_"], 1e-5)


def test_data_in_another_unit_is_refused():
    field = climate(MONTHS)[0].assign_attrs(units="K")
    for held in lambda own: own, lambda own: own.to_dataset(name="t"):
        model = PCA(2).fit(held(field))
        model.transform(held(field.assign_attrs(units="kelvin")))
        with pytest.raises(ValueError, match=r"'K' and the data is in 'degC'"):
            model.transform(held(field.assign_attrs(units="degC")))
