"""What scikit-learn expects of a transformer."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import Stream, gaussian, planted
from numpy.testing import assert_allclose

import einop
from einop import PCA

checks = pytest.importorskip("sklearn.utils.estimator_checks")

TABLE = pd.DataFrame(gaussian((12, 4)), list("mnopqrstuvwx"), list("abcd"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"whiten": True, "scale": True}])
def test_scikit_learns_own_checks(options):
    results = checks.check_estimator(PCA(2, **options), on_fail=None)
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    # It wants two things refused that PCA takes: complex data, and one sample as a vector.
    assert failed == {"check_complex_data", "check_fit2d_predict1d"}


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_scikit_learns_checks_of_names_and_tables(check):
    getattr(checks, check)("PCA", PCA(2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_whitening(dtype):
    from sklearn.decomposition import PCA as Reference

    X, new = gaussian((30, 6), dtype), gaussian((4, 6), dtype, seed=2)
    model, expected = PCA(3, whiten=True), Reference(3, whiten=True, svd_solver="full")
    assert_allclose(model.fit_transform(X), expected.fit_transform(X), atol=1e-4, strict=True)
    scores = model.transform(new)
    assert_allclose(scores, expected.transform(new), atol=1e-4, strict=True)
    assert_allclose(model.inverse_transform(scores), expected.inverse_transform(scores), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_whitening_does_not_magnify_a_component_of_no_variance(unit):
    X = unit * planted((20, 5), [3, 2])
    scores = PCA(4, whiten=True).fit(X).transform(X)
    assert_allclose(scores.std(axis=0, ddof=1), [1, 1, 0, 0], atol=1e-9)


def test_fit_transform_reads_no_more_than_fit():
    alone, with_scores = Stream(gaussian((90, 12))), Stream(gaussian((90, 12)))
    model = PCA(3).fit(alone.operator())
    assert_allclose(PCA(3).fit_transform(with_scores.operator()), model.transform(alone.matrix))
    assert with_scores.reads == alone.reads


def test_feature_names():
    model = PCA(2).fit(TABLE)
    assert model.feature_names_in_.tolist() == list("abcd")
    assert model.get_feature_names_out().tolist() == ["pca0", "pca1"]
    assert list(PCA(2).fit(xr.DataArray(TABLE)).feature_names_in_) == list("abcd")
    for unnamed in (TABLE.to_numpy(), TABLE.set_axis(range(4), axis=1)):
        assert not hasattr(model.fit(unnamed), "feature_names_in_")


def test_tables_come_out_of_a_pipeline_and_go_back():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline

    pipeline = clone(make_pipeline(PCA(4, whiten=True)).set_output(transform="pandas"))
    scores = pipeline.fit_transform(TABLE)
    assert (list(scores.index), list(scores)[1]) == (list(TABLE.index), "pca1")
    assert_allclose(pipeline.inverse_transform(scores.iloc[:, ::-1]), TABLE)
    with pytest.raises(ValueError, match="pandas"):
        PCA(2).set_output(transform="xarray")


def test_a_table_of_scores_has_a_row_for_each_sample():
    field = xr.DataArray(gaussian((2, 3, 5)), {"year": [1990, 1991]}, ("year", "month", "x"))
    model = PCA(2, sample_dims=["year", "month"])
    expected = model.fit_transform(field)
    table = model.set_output(transform="pandas").transform(field)
    assert_allclose(table.loc[1991, 2], expected.sel(year=1991, month=2))
    assert model.transform(field[0, 0]).shape == (1, 2)


def test_settings_survive_saving_and_pickling(tmp_path):
    pytest.importorskip("h5netcdf")
    weights = pd.Series([4.0, 3.0, 2.0, 1.0], list("dcba"))
    model = PCA(2, whiten=True, weights=weights).set_output(transform="pandas").fit(TABLE)
    model.save(tmp_path / "a.nc")
    for again in (einop.load(tmp_path / "a.nc"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(again.transform(TABLE), model.transform(TABLE))
        pd.testing.assert_frame_equal(again.fit_transform(TABLE), model.transform(TABLE))


@pytest.mark.parametrize("model", [PCA(2), einop.FaceRecognizer(2)])
def test_scikit_learn_recognises_the_unfitted_error(model):
    from sklearn.exceptions import NotFittedError

    with pytest.raises(NotFittedError, match="call fit"):
        (getattr(model, "transform", None) or model.predict)(TABLE)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("offset", [0, 280, 1e5])
@pytest.mark.parametrize("shape", [(12, 50), (150, 4000)])
def test_whitening_does_not_magnify_what_rounding_leaves_of_the_mean(shape, offset, dtype):
    X = (np.random.default_rng(0).standard_normal(shape) + offset).astype(dtype)
    model = PCA(len(X), whiten=True).fit(X)
    np.testing.assert_allclose(model.transform(X)[:, :-1].std(0, ddof=1), 1, 1e-4)
    assert abs(model.transform(X[0] + 0.1)[-1]) < 1


def test_whitening_serves_single_precision_features_in_unlike_units():
    X = (np.random.default_rng(0).standard_normal((200, 3)) * [1e6, 1, 0.5]).astype(np.float32)
    np.testing.assert_allclose(PCA(3, whiten=True).fit_transform(X).std(0, ddof=1), 1, 1e-3)


def test_fit_transform_goes_through_the_methods_of_a_subclass():
    class OfSizes(PCA):
        def fit(self, X, y=None):
            return super().fit(np.abs(X))

        def transform(self, X):
            return super().transform(np.abs(X))

    X = np.random.default_rng(0).standard_normal((20, 4))
    np.testing.assert_allclose(OfSizes(2).fit_transform(X), PCA(2).fit_transform(np.abs(X)))


def test_a_range_of_sample_dims_is_saved(tmp_path):
    pytest.importorskip("h5netcdf")
    X = np.random.default_rng(0).standard_normal((5, 4, 3))
    model = PCA(2, sample_dims=range(2)).fit(X)
    model.save(tmp_path / "a.nc")
    np.testing.assert_array_equal(einop.load(tmp_path / "a.nc").transform(X), model.transform(X))
