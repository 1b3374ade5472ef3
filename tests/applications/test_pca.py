import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import Stream, gaussian, labelled_field, peak_bytes, planted

import einop
from einop import PCA

decomposition = pytest.importorskip("sklearn.decomposition")


def data(shape, offset=3.0, dtype=np.float64):
    spectrum = 30 * 0.9 ** np.arange(min(shape))
    return (planted(shape, spectrum, dtype) + offset * gaussian(shape[1])).astype(dtype)


def dask_array(matrix):
    return pytest.importorskip("dask.array").from_array(matrix, (70, 50))


SOURCES = {
    "array": np.asarray,
    "fortran": np.asfortranarray,
    "sparse": scipy.sparse.csr_array,
    "stream of samples": lambda matrix: Stream(matrix).operator(),
    "stream of features": lambda matrix: Stream(matrix, "cols").operator(),
    "dask": dask_array,
}


@pytest.mark.parametrize("route", [None, "compiled"])
@pytest.mark.parametrize("offset", [0.1, 1e8])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("shape", [(200, 120), (120, 200)])
@pytest.mark.parametrize("source", SOURCES)
def test_it_matches_scikit_learn(source, shape, scale, offset, route, request):
    if route:
        request.getfixturevalue(route)
    X = data(shape, offset)
    X[:, 5], X[::2, 6] = 0.1, 0
    X[:, 6] /= offset
    deviation = np.where(np.arange(shape[1]) == 5, 1, X.std(axis=0)) if scale else 1
    standard = (X - X.mean(axis=0)) / deviation
    expected = decomposition.PCA(4, svd_solver="full").fit(standard)

    pca = PCA(4, scale=scale)
    scores = pca.fit_transform(SOURCES[source](X))
    np.testing.assert_allclose(pca.mean_, X.mean(axis=0), rtol=1e-12)
    for name in ("singular_values_", "explained_variance_", "explained_variance_ratio_"):
        np.testing.assert_allclose(getattr(pca, name), getattr(expected, name), rtol=1e-8)
    np.testing.assert_allclose(pca.components_, expected.components_, atol=1e-7)
    np.testing.assert_allclose(scores, expected.transform(standard), atol=1e-5)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("center", [True, False])
def test_weights_and_other_dtypes(center, dtype, source, no_shortcuts):
    X, weights = data((90, 140), 0.1, dtype), np.linspace(0, 2, 140)
    weighted = (X - center * X.mean(axis=0)) * weights
    values = np.linalg.svd(weighted, compute_uv=False)
    pca = PCA(3, center=center, weights=weights)
    scores = pca.fit_transform(SOURCES[source](X))
    assert scores.dtype == pca.components_.dtype == dtype
    np.testing.assert_allclose(np.linalg.norm(scores, axis=0), values[:3], rtol=1e-5)
    shares = values**2 / (values**2).sum()
    np.testing.assert_allclose(pca.explained_variance_ratio_, shares[:3], rtol=1e-5)
    missed = np.linalg.norm((pca.inverse_transform(scores) - X) * weights)
    assert missed == pytest.approx(np.linalg.norm(values[3:]), rel=1e-5)


@pytest.mark.parametrize("source", SOURCES)
def test_a_fraction_of_the_variance(source):
    X = data((200, 120))
    expected = decomposition.PCA(0.97, svd_solver="full").fit(X).n_components_
    assert PCA(0.97).fit(SOURCES[source](X)).n_components_ == expected


@pytest.mark.parametrize("source", SOURCES)
def test_cells_missing_throughout_come_back_as_nan(source):
    X, land = data((20, 60)), np.arange(60) % 7 == 0
    X[:, land] = np.nan
    pca = PCA(20)
    scores = pca.fit_transform(SOURCES[source](X))
    np.testing.assert_allclose(pca.inverse_transform(scores), X, atol=1e-9)
    assert np.isnan(pca.components_[:, land]).all()
    sea = pca.components_[:, ~land]
    np.testing.assert_allclose(sea @ sea.T, np.eye(20), atol=1e-10)


def test_scattered_nans_are_located():
    field = labelled_field("dates")
    pca = PCA(2, sample_dims="t").fit(field)
    field[1, 4, 2] = np.nan
    for attempt in (pca.transform, pca.fit):
        with pytest.raises(ValueError, match=r"y=20.0, x=2 is missing in 1 of 6 samples.*fill"):
            attempt(field)


def test_new_samples_keep_their_own_labels():
    field = labelled_field("dates")
    weights = xr.DataArray([3.0, 1.0, 2.0], {"y": [30.0, 10.0, 20.0]})
    pca = PCA(3, sample_dims="t", weights=weights).fit(field[:, :4])
    new = field[::-1, 4:].transpose("x", "t", "y")
    scores = pca.transform(new)
    expected = xr.dot((new - field[:, :4].mean("t")) * weights, pca.components_, dim=["y", "x"])
    xr.testing.assert_allclose(scores, expected)
    np.testing.assert_allclose(pca.transform(new.isel(t=0)), expected.isel(t=0))
    xr.testing.assert_allclose(pca.inverse_transform(pca.transform(field[:, :4])), field[:, :4])
    with pytest.raises(ValueError, match="dim 'y'"):
        pca.transform(new.assign_coords(y=[1, 2, 3]))


@pytest.mark.parametrize("order", "CF")
def test_several_sample_dims(order):
    X = np.array(gaussian((4, 5, 6, 3)), order=order)
    flat = X.transpose(0, 2, 1, 3).reshape(24, 15)
    for axes, matrix in (([0, 2], flat), ([0, 1], X.reshape(20, 18))):
        pca = PCA(matrix.shape[1], sample_dims=axes)
        np.testing.assert_allclose(pca.inverse_transform(pca.fit_transform(X)), X, atol=1e-10)
        expected = decomposition.PCA().fit(matrix).explained_variance_
        np.testing.assert_allclose(pca.explained_variance_, expected)


def test_no_centred_copy_is_made():
    X = 1e8 + gaussian((40_000, 400))
    assert peak_bytes(lambda: PCA(3).fit(X)) < X.nbytes / 5
    sparse = scipy.sparse.random(20_000, 5_000, 1e-3, "csr", random_state=np.random.default_rng(0))
    assert peak_bytes(lambda: PCA(2).fit(sparse)) < 30e6


@pytest.mark.parametrize("kind", ["pandas", "nullable", "pyarrow", "polars", "dask.dataframe"])
def test_a_single_column_among_doubles_keeps_its_own_rounding(kind):
    z, line = gaussian(240), (288 + 0.01 * np.arange(240)).astype(np.float32)
    table = pd.DataFrame({"a": z, "faint": 1e5 + 1e-4 * z, "line": line})
    if kind == "nullable":
        table = table.astype({"line": "Float32"})
    elif kind != "pandas":
        library = pytest.importorskip(kind)
        table = library.table(table) if kind == "pyarrow" else library.from_pandas(table)
    model = PCA(2, scale=True, detrend=True).fit(table)
    np.testing.assert_allclose(model.explained_variance_ratio_, [1, 0], atol=1e-9)
    np.testing.assert_allclose(model.components_[0], [0.5**0.5, 0.5**0.5, 0], atol=1e-6)


def test_constant_data():
    pca = PCA(2, scale=True).fit(np.full((9, 5), 0.1))
    assert set(pca.explained_variance_ratio_) == {0}


def test_in_a_pipeline():
    from sklearn.base import clone
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import GridSearchCV
    from sklearn.pipeline import make_pipeline

    y = np.arange(60) % 2
    X = gaussian((60, 5, 5)) + 3 * y[:, None, None]
    pipeline = make_pipeline(PCA(1, scale=True), LogisticRegression())
    assert GridSearchCV(pipeline, {"pca__n_components": [1, 2]}).fit(X, y).score(X, y) == 1
    assert make_pipeline(clone(PCA(2))).fit(X).transform(X).shape == (60, 2)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: PCA(2).transform(np.eye(3)), "not fitted"),
        (lambda: PCA(4).fit(np.eye(3)), "n_components=4"),
        (lambda: PCA(1.5).fit(np.eye(3)), "fraction"),
        (lambda: PCA(1).fit(np.ones((1, 3))), "2 samples"),
        (lambda: PCA(1, sample_dims="t").fit(np.eye(3)), "unknown mode name"),
        (lambda: PCA(1, weights=[1, 2]).fit(np.eye(3)), "broadcast"),
        (lambda: PCA(1).fit(np.diag([1, np.inf, 1])), "not finite"),
        (lambda: PCA(1).fit(np.eye(3)).transform(np.eye(4)), "features"),
        (lambda: PCA(1).fit(einop.kron(np.eye(3), np.eye(2)) * 2), "sample_dims|entries"),
    ],
)
def test_bad_input(attempt, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        attempt()


def test_ostia_matches_the_reference():
    folder = pytest.importorskip("iris_sample_data").path
    with xr.open_dataset(f"{folder}/ostia_monthly.nc", engine="h5netcdf") as dataset:
        sst = dataset.surface_temperature
        weights = np.sqrt(np.cos(np.deg2rad(sst.latitude)))
        pca = PCA(5, sample_dims="time", weights=weights).fit(sst)
    expected = [0.58064502, 0.21762832, 0.06952306, 0.04661069, 0.01418213]
    np.testing.assert_allclose(pca.explained_variance_ratio_, expected, rtol=2e-6)


def test_the_columns_of_a_table_match_by_name(tmp_path):
    table = pd.DataFrame(gaussian((30, 4)), columns=list("abcd"))
    weights = pd.Series([4.0, 3.0, 2.0, 1.0], list("dcba"))
    expected = einop.PCA(2, weights=[1, 2, 3, 4]).fit_transform(table.to_numpy())
    einop.PCA(2, weights=weights).fit(table).save(tmp_path / "model.nc")
    model = einop.load(tmp_path / "model.nc")
    np.testing.assert_allclose(model.transform(table[list("cadb")]), expected)
    np.testing.assert_allclose(model.transform(table.iloc[3, ::-1]), expected[3])
    with pytest.raises(ValueError, match="labels"):
        model.transform(table.rename(columns={"a": "z"}))


def test_a_reconstruction_keeps_its_name_and_units():
    field = xr.DataArray(gaussian((9, 4)), dims=("t", "x"), name="sst", attrs={"units": "K"})
    model = einop.PCA(2).fit(field)
    restored = model.inverse_transform(model.transform(field))
    assert (restored.name, restored.units, model.n_features_in_) == ("sst", "K", 4)


def test_a_masked_dask_array():
    da = pytest.importorskip("dask.array")
    data = np.random.default_rng(0).integers(100, size=(40, 6))
    data[:, 3] = -999
    masked = da.ma.masked_equal(da.from_array(data, chunks=(15, 4)), -999)
    kept = np.delete(data, 3, axis=1)
    expected = np.linalg.svd(kept - kept.mean(axis=0), compute_uv=False)[:2]
    np.testing.assert_allclose(einop.PCA(2).fit(masked).singular_values_, expected)
    with pytest.raises(ValueError, match="scattered"):
        einop.PCA(2).fit(da.ma.masked_equal(masked, data[0, 0]))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("kind", ["dense", "sparse", "dask"])
def test_extreme_units_leave_the_shares_alone(kind, scale, unit):
    data = np.maximum(gaussian((40, 6)), 0)
    wrap = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}.get(kind)
    wrap = wrap or pytest.importorskip("dask.array").from_array
    centred = (data - data.mean(axis=0)) / (data.std(axis=0) if scale else 1)
    squares = np.linalg.svd(centred, compute_uv=False) ** 2
    model = einop.PCA(2, scale=scale).fit(wrap(unit * data))
    np.testing.assert_allclose(model.explained_variance_ratio_, squares[:2] / squares.sum())
