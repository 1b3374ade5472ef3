"""Gaps: `missing="impute"` against planted fields, and `missing="drop"` against deleting rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr
from helpers import SOURCES, Stream, gaussian, peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop
from einop import PCA
from einop._applications.pca import settling


def cloudy(share, noise=0.01, shape=(120, 300), rank=4, dtype=float, seed=0, blobs=False):
    """A field of low rank about a large mean, the same with noise and gaps, and where those are."""
    series = gaussian((shape[0], rank), dtype, seed) * 5 * 0.6 ** np.arange(rank)
    truth = series @ gaussian((rank, shape[1]), dtype, seed + 1) + 280 + np.arange(shape[1]) / 50
    cover = gaussian(shape, seed=seed + 2)
    if blobs:
        cover = scipy.ndimage.gaussian_filter1d(cover, shape[1] / 30, mode="wrap")
    gaps = cover < np.quantile(cover, share)
    seen = np.where(gaps, np.nan, truth + noise * gaussian(shape, dtype, seed + 3))
    return truth, seen.astype(dtype), gaps


def error_in_gaps(model, truth, seen, gaps):
    filled = model.inverse_transform(model.transform(seen))
    return np.sqrt(np.mean(np.abs(filled - truth)[gaps] ** 2))


@pytest.mark.parametrize(
    ("share", "k", "case", "options"),
    [
        (0.05, 4, {}, {}),
        (0.6, 4, {}, {}),
        (0.6, 6, {}, {}),
        (0.5, 4, {"blobs": True}, {}),
        (0.4, 4, {"noise": 1e-7}, {"scale": True}),
        (0.4, 4, {"dtype": np.float32}, {"whiten": True, "weights": np.arange(1, 301)}),
        (0.4, 4, {"dtype": complex}, {"rotation": "varimax"}),
        (0.4, 5, {}, {"center": False}),
        (0.4, 0.999, {}, {}),
    ],
)
def test_gaps_are_filled_to_the_noise_in_old_samples_and_new(share, k, case, options):
    truth, seen, gaps = cloudy(share, shape=(160, 300), **case)
    model = PCA(k, missing="impute", **options).fit(seen[:120])
    assert model.n_components_ == max(k, 4)
    for part in slice(120), slice(120, None):
        assert error_in_gaps(model, truth[part], seen[part], gaps[part]) < case.get("noise", 0.01)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(0, 2), st.floats(0.05, 0.5))
def test_a_field_without_noise_is_recovered(seed, rank, spare, share):
    truth, seen, gaps = cloudy(share, 0, (50, 60), rank, seed=seed)
    model = PCA(rank + spare, missing="impute").fit(seen)
    assert error_in_gaps(model, truth, seen, gaps) < 1e-5


def test_the_mean_the_scale_and_the_shares_are_those_of_the_whole_field():
    truth, seen, _ = cloudy(0.5, noise=1)
    whole = PCA(4, scale=True).fit(truth + gaussian(truth.shape, seed=3))
    model = PCA(4, scale=True, missing="impute").fit(seen)
    naive = np.abs(np.nanmean(seen, 0) - whole.mean_).mean()
    assert np.abs(model.mean_ - whole.mean_).mean() < naive / 4
    assert np.abs(model.scale_ / whole.scale_ - 1).mean() < 0.03
    assert_allclose(model.explained_variance_ratio_, whole.explained_variance_ratio_, atol=0.005)


@pytest.mark.parametrize("source", SOURCES)
def test_every_container_gives_the_same_model_and_land_stays_land(source, budget):
    _, seen, _ = cloudy(0.2, shape=(14, 10), rank=1)
    seen[:, 3] = np.nan
    expected = PCA(1, missing="impute", detrend=True).fit(seen)
    model = PCA(1, missing="impute", detrend=True)
    budget(0.003)  # so that the equations are solved in several bands
    scores = model.fit_transform(SOURCES[source](seen))
    assert_allclose(scores, expected.transform(seen), atol=1e-7)
    assert (np.isnan(model.inverse_transform(np.asarray(scores))) == (np.arange(10) == 3)).all()


def test_scores_are_those_of_the_likeliest_fill_or_nan_where_entries_are_too_few():
    _, seen, gaps = cloudy(0.3, noise=1, shape=(40, 20))
    model = PCA(3, missing="impute", scale=True).fit(seen)
    seen[1, 2:], seen[2] = np.nan, model.mean_ + 1
    with pytest.warns(UserWarning, match=r"1 of 40 samples is too incomplete .*\(1,\)") as caught:
        scores = model.transform(seen)
    assert caught[0].filename == __file__ and np.isnan(scores[1]).all()
    deviations, there = (seen - model.mean_) / model.scale_, ~gaps[0]
    shares, basis = model.explained_variance_ratio_, model.components_.T
    noise = (1 - shares.sum()) * 39 / 36 / 17
    covariance = basis * (shares - noise) @ basis.T + noise * np.eye(20)
    likeliest = covariance[:, there] @ np.linalg.solve(
        covariance[there][:, there], deviations[0, there]
    )
    assert_allclose(scores[0], likeliest @ basis)
    assert_allclose(scores[2], model.components_ @ deviations[2])
    seen[0, there.argmax()] = np.inf
    for attempt in model.transform, model.fit:
        with pytest.raises(ValueError, match="infinite"):
            attempt(seen)


def test_a_feature_with_too_few_entries_is_left_out():
    _, seen, _ = cloudy(0.2, shape=(40, 30))
    seen[3:, 7] = np.nan
    for k in 4, 0.9999:
        with pytest.warns(UserWarning, match=r"1 of the features.*\(7,\)"):
            model = PCA(k, missing="impute").fit(seen)
        filled = model.inverse_transform(model.transform(seen))
        assert np.array_equal(np.isnan(filled).any(axis=0), np.arange(30) == 7)


@pytest.mark.parametrize("options", [{}, {"rotation": "varimax"}, {"whiten": True, "scale": True}])
@pytest.mark.parametrize("seen", [8, 20, 60])
def test_few_entries_fill_a_sample_no_worse_than_the_mean(options, seen):
    cells = np.linspace(0, 1, 200)
    truth = 20 + 3 * gaussian((100, 4)) @ np.cos(np.outer(range(4), 2 * cells))
    measured = truth + 0.1 * gaussian((100, 200), seed=1)
    model = PCA(4, missing="impute", **options).fit(measured[:80])
    measured[80:, seen:] = np.nan
    with warnings.catch_warnings(action="ignore"):
        error = model.inverse_transform(model.transform(measured[80:])) - truth[80:]
    assert np.sqrt(np.nansum(error**2)) < np.linalg.norm(model.mean_ - truth[80:])


@pytest.mark.parametrize("link", ["none", "a feature", "a sample", "two samples", "enough"])
def test_groups_are_bridged_only_by_enough_in_common(link):
    truth = 20 + 4 * gaussian((100, 2)) @ gaussian((2, 40), seed=1)
    seen, shared = truth.copy(), {"a feature": 1, "enough": 6}.get(link, 0)
    seen[:50, : 20 - shared] = seen[50 + {"a sample": 1, "two samples": 2}.get(link, 0) :, 20:] = (
        np.nan
    )
    model = PCA(2, missing="impute")
    if link == "enough":
        with warnings.catch_warnings(action="ignore"):
            assert_allclose(model.inverse_transform(model.fit_transform(seen)), truth, atol=0.05)
    else:
        with pytest.raises(ValueError, match="in common"):
            model.fit(seen)


def seasonal(periods, freq, cells):
    time = pd.date_range("2001", periods=periods, freq=freq)
    cycle = 10 * np.cos(2 * np.pi * (time.month.values - 7) / 12)[:, None]
    values = 15 + cycle + gaussian((periods, 2)) @ gaussian((2, cells), seed=1)
    return xr.DataArray(values, {"time": time}, ("time", "cell"))


def test_a_month_that_a_cell_never_shows_stays_unknown(tmp_path):
    truth = seasonal(120, "MS", 30)
    is_dark = truth.time.dt.month.isin([12, 1]) & (truth.cell < 5)
    seen = truth.where(~is_dark & (gaussian(truth.shape, seed=2) < 1.3))
    model = PCA(2, missing="impute", anomalies="month").fit(seen)
    for data in seen, truth:  # an entry with no mean for its month is one more gap
        filled = model.inverse_transform(model.transform(data))
        assert_allclose(filled, truth.where(~is_dark), atol=1e-5)


def test_a_slope_from_a_short_stretch_is_not_extrapolated():
    truth = seasonal(120, "MS", 30) + np.arange(120)[:, None] / 10
    seen = truth.where((truth.cell != 4) | (truth.time < truth.time[10]))
    with pytest.warns(UserWarning, match="too short a time.*cell=4"):
        model = PCA(3, missing="impute", detrend=True).fit(seen)
    filled = model.inverse_transform(model.transform(seen))
    assert_allclose(filled, truth.where(truth.cell != 4), atol=1e-8)


def test_a_mean_for_each_day_takes_no_matrix_of_samples_by_days(budget):
    budget(4)
    time = pd.date_range("2001", periods=7000)
    weather = gaussian((7000, 2)) @ gaussian((2, 30), seed=1)
    truth = xr.DataArray(
        weather + np.sin(time.day_of_year.values)[:, None], {"time": time}, ("time", "cell")
    )
    seen = truth.where(gaussian(truth.shape, seed=2) < 1.3)
    model = PCA(2, missing="impute", anomalies="dayofyear")
    assert peak_bytes(lambda: model.fit(seen)) < 7000 * 366 * 8 / 2
    assert float(model.explained_variance_ratio_.sum()) > 1 - 1e-9


def test_weights_count_samples_with_gaps_too():
    _, seen, _ = cloudy(0.3, noise=0.3, shape=(40, 30))
    counts = np.arange(40) % 4
    weighted = PCA(3, missing="impute").fit(seen, sample_weight=counts)
    repeated = PCA(3, missing="impute").fit(seen.repeat(counts, 0))
    for name in "mean_", "components_", "explained_variance_":
        assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-7)


def test_a_dataset_with_seasons_and_a_broken_sensor():
    truth, seen, gaps = cloudy(0.3, shape=(120, 80), rank=2)
    time = xr.date_range("2000", periods=120, freq="MS")
    cycle = np.outer(np.cos(time.month), gaussian(80)) * 30
    seen[40:70, 60:], gaps[40:70, 60:] = np.nan, True
    whole = xr.DataArray(seen + cycle, {"time": time}, ("time", "x"))
    both = xr.Dataset({"a": whole[:, :60], "b": whole[:, 60:].rename(x="y")})
    model = PCA(2, missing="impute", anomalies="month")
    filled = model.inverse_transform(model.fit_transform(both))
    assert (np.hstack([filled.a, filled.b]) - truth - cycle)[gaps].std() < 0.01


def test_no_filled_copy_is_made_and_the_reads_are_few(budget):
    _, seen, _ = cloudy(0.3, shape=(600, 3000), rank=2)
    stream = Stream(seen[:100, :200].copy())
    PCA(2, missing="impute").fit(stream.operator())
    assert stream.reads <= 30
    budget(8)
    assert peak_bytes(lambda: PCA(2, missing="impute").fit(seen)) < 0.6 * seen.nbytes


def test_it_shows_progress_and_says_if_it_does_not_settle(monkeypatch, capsys):
    monkeypatch.setattr(settling, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(settling, "_FEW_ROUNDS", 1)
    model = PCA(4, missing="impute")
    model._progress = True
    with pytest.warns(einop.ConvergenceWarning, match="not settled") as caught:
        model.fit(cloudy(0.5, shape=(40, 30))[1])
    assert caught[0].filename == __file__ and "impute [" in capsys.readouterr().err


@pytest.mark.parametrize("missing", ["impute", "drop"])
def test_whole_data_gives_the_plain_model(missing):
    X = gaussian((20, 8))
    assert_allclose(PCA(3, missing=missing).fit_transform(X), PCA(3).fit_transform(X))


@pytest.mark.parametrize("source", SOURCES)
def test_drop_leaves_out_land_and_then_samples_with_gaps(source):
    X = gaussian((14, 9))
    X[:, 3] = X[2, 5] = X[9, 0] = np.nan
    rest, model = np.delete(np.delete(X, 3, 1), [2, 9], 0), PCA(2, missing="drop")
    with pytest.warns(UserWarning, match="2 of 14 samples are incomplete"):
        first = model.fit_transform(SOURCES[source](X))
    for scores in first, model.transform(SOURCES[source](X)):
        assert np.isnan(scores[[2, 9]]).all()
        assert_allclose(np.delete(scores, [2, 9], 0), PCA(2).fit_transform(rest), atol=1e-9)


def test_refusals_name_the_way_out():
    X = np.where(np.eye(6), np.nan, gaussian((6, 6)))
    for missing, said in ("raise", 'missing="impute"'), ("drop", "leaves 0"), ("mean", "one of"):
        with pytest.raises(ValueError, match=said):
            PCA(2, missing=missing).fit(X)


@settings(max_examples=10)
@given(seed=st.integers(0, 29), kind=st.sampled_from(["networks", "band", "corner"]))
@pytest.mark.slow
def test_blocks_of_gaps_do_not_trap_the_fit(seed, kind):
    i, j = np.ogrid[:120, :30]
    gaps = {
        "networks": ((i < 58) & (j >= 15)) | ((i >= 88) & (j < 15)),
        "band": abs(i / 120 - j / 30) > 0.3,
        "corner": (i < 84) & (j < 20),
    }[kind]
    truth = (gaussian((120, 3), seed=seed) * [3, 2, 1]) @ gaussian((3, 30), seed=seed + 99)
    seen = np.where(gaps, np.nan, truth + 0.05 * gaussian(truth.shape, seed=7))
    for k in 3, 0.995:
        assert error_in_gaps(model := PCA(k, missing="impute").fit(seen), truth, seen, gaps) < 0.1
        assert model.n_components_ == 3


@pytest.mark.parametrize("seed", range(144, 148))
def test_weak_components_are_carried_across_a_few_shared_features(seed):
    rng, (i, j) = np.random.default_rng(seed), np.ogrid[:120, :30]
    truth = (rng.normal(size=(120, 5)) * [9, 3, 1, 0.5, 0.3]) @ rng.normal(size=(5, 30))
    gaps = np.where(i < 60, j >= 19, j < 11)
    seen = np.where(gaps, np.nan, truth + 0.05 * rng.normal(size=truth.shape))
    assert error_in_gaps(PCA(5, missing="impute").fit(seen), truth, seen, gaps) < 0.4
