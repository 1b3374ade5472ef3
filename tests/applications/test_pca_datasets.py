"""Multivariate EOFs: the variables of a Dataset make one sample vector."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import gaussian, peak_bytes
from numpy.testing import assert_allclose

import einop
from einop import PCA
from einop._applications.pca import plots as pca_plots


def dataset():
    coords = {
        "time": pd.date_range("2000", periods=8, freq="MS"),
        "lat": ("lat", [0.0, 30, 60], {"units": "degrees_north"}),
        "site": list("ab"),
    }
    sst = 280 + gaussian((8, 3, 4))
    sst[:, 1, 2] = np.nan
    variables = {
        "sst": (("time", "lat", "lon"), sst, {"units": "K"}),
        "rain mm/day": (("site", "time"), gaussian((2, 8), np.float32, seed=2)),
        "index": ("time", np.arange(8) ** 2),
    }
    return xr.Dataset(variables, coords)


def flat(data, leading="time"):
    parts = [own.transpose(leading, ...).values for own in data.data_vars.values()]
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def assert_close(found, expected):
    xr.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("held", ["memory", "dask", "file"])
@pytest.mark.parametrize("options", [{"n_components": 3}, {"n_components": 0.8, "scale": True}])
def test_it_is_the_pca_of_the_variables_side_by_side(options, held, tmp_path):
    data = dataset().rename({"rain mm/day": "rain"})
    expected = PCA(**options).fit(flat(data))
    if held == "dask":
        data = pytest.importorskip("dask") and data.chunk(time=3)
    if held == "file":
        data.to_netcdf(tmp_path / "a.nc", engine=pytest.importorskip("h5netcdf").__name__)
        data = xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf", cache=False)
    with data:
        model = PCA(**options, sample_dims="time")
        for scores in (model.fit_transform(data), model.transform(data)):
            assert_allclose(scores, expected.transform(flat(data)), atol=1e-5)
            xr.testing.assert_equal(scores.time, data.time)
    assert_allclose(flat(model.components_, "component"), expected.components_, atol=1e-5)
    assert_allclose(model.explained_variance_ratio_, expected.explained_variance_ratio_, 1e-5)
    assert model.n_features_in_ == 15


WEIGHTS = {"sst": np.cos(np.deg2rad(dataset().lat)), "rain mm/day": 2, "index": 0.1}


@pytest.mark.parametrize("weights", [None, 2.0, WEIGHTS, xr.Dataset(WEIGHTS)])
def test_datasets_come_back_through_a_file(weights, tmp_path):
    pytest.importorskip("h5netcdf")
    data = dataset()
    model = PCA(7, sample_dims="time", weights=weights, whiten=True).fit(data)
    model.save(tmp_path / "a.nc")
    loaded = einop.load(tmp_path / "a.nc")
    for name in ("components_", "mean_", "scale_"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(model, name))
    assert_close(loaded.mean_, data.mean("time"))
    shuffled = data[["index", "sst", "rain mm/day"]].isel(lat=[2, 0, 1], site=[1, 0]).transpose()
    scores = loaded.transform(shuffled)
    assert_close(scores, loaded.fit_transform(data))
    assert_close(loaded.inverse_transform(scores), data)
    assert_close(loaded.inverse_transform(scores.values), data.drop_vars("time"))
    assert_close(loaded.inverse_transform(loaded.transform(data.isel(time=2))), data.isel(time=2))
    assert loaded.inverse_transform(scores).sst.units == "K"
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as stored:
        assert all(own.attrs.get("units") != "degrees_north" for own in stored.data_vars.values())


def test_each_variable_has_its_own_weights():
    data = dataset()
    expected = PCA(3, sample_dims="time").fit(data * xr.Dataset(WEIGHTS)).singular_values_
    found = PCA(3, sample_dims="time", weights=WEIGHTS).fit(data).singular_values_
    assert_allclose(found, expected, rtol=1e-6)


def test_bounds_and_projections_are_not_data():
    data = dataset()[["sst", "index"]].assign(crs=0, bounds=(("time", "end"), np.ones((8, 2))))
    data.time.attrs["bounds"], data.sst.attrs["grid_mapping"] = "bounds", "crs"
    assert list(PCA(2).fit(data).mean_) == ["sst", "index"]


def test_awkward_variables(tmp_path):
    pytest.importorskip("h5netcdf")
    names, values = [1, "1", "component", "é/"], [*gaussian((3, 9, 2)), gaussian((9, 2), complex)]
    data = xr.Dataset({name: (("t", "x"), own) for name, own in zip(names, values, strict=True)})
    PCA(3).fit(data).save(tmp_path / "a.nc")
    model, expected = einop.load(tmp_path / "a.nc"), PCA(3).fit(np.hstack(values))
    assert list(model.components_) == names
    for new in (data, data.real):
        scores = (flat(new, "t") - expected.mean_) @ expected.components_.conj().T
        assert_allclose(model.transform(new), scores)


def test_no_copy_is_made():
    data = xr.Dataset({name: (("t", name + "x"), gaussian((60, 60_000))) for name in "uv"})
    assert peak_bytes(lambda: PCA(2).fit(data)) < data.nbytes / 2


def fitted():
    return PCA(2, sample_dims="time").fit(dataset())


def with_a_gap():
    data = dataset()
    data["rain mm/day"][:, 3] = np.nan
    return data


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: fitted().fit(dataset().assign(depth=("lat", [1, 2, 3]))), "'depth' lacks"),
        (lambda: fitted().fit(dataset().assign(note=("time", list("abcdefgh")))), "'note' is not"),
        (lambda: fitted().fit(with_a_gap()), "'rain mm/day', site=a .*time=2000-04"),
        (lambda: fitted().transform(dataset().drop_vars("sst")), "lacks the variables 'sst'"),
        (lambda: fitted().transform(dataset().assign(u=dataset().sst)), "extra variables 'u'"),
        (lambda: fitted().transform(dataset().sst), "give a Dataset"),
        (lambda: fitted().transform(dataset().assign_coords(site=list("az"))), "'z' is extra"),
        (lambda: fitted().set_params(weights={"sst": 1}).fit(dataset()), "weights lacks"),
        (lambda: fitted().set_params(weights=WEIGHTS["sst"]).fit(dataset()), "its own weights"),
    ],
)
def test_bad_input(attempt, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        attempt()


def test_patterns_are_labelled():
    tensors, titles = pca_plots.patterns(fitted())
    assert (tensors[3].dims, titles[3][:16]) == (("lat", "lon"), "sst, component 1")
    table = pd.DataFrame(gaussian((9, 3)), columns=["ash", "hue", "ph"])
    for data in (table, table.to_xarray()):
        assert list(pca_plots.patterns(PCA(1).fit(data))[0][0].feature) == ["ash", "hue", "ph"]


def test_the_advice_names_a_dim_that_every_variable_has():
    data = xr.Dataset({"u": (("lat", "time"), np.eye(3)), "index": ("time", np.arange(3.0))})
    with pytest.raises(ValueError, match="sample_dims='time'"):
        einop.PCA(1, sample_dims=0).fit(data)


def test_scores_have_one_order_where_the_variables_differ_in_theirs():
    rng = np.random.default_rng(0)
    data = xr.Dataset(
        {"a": (("t", "m"), rng.random((4, 5))), "b": (("m", "t", "x"), rng.random((5, 4, 3)))}
    )
    model = PCA(4, sample_dims=("t", "m"))
    xr.testing.assert_allclose(model.fit_transform(data), model.transform(data))
    xr.testing.assert_allclose(model.inverse_transform(model.transform(data).values), data)


@pytest.mark.parametrize("shape", [(60, 6000), (6000, 60)])
@pytest.mark.parametrize("mean", [0, 1e4])
def test_variables_of_mixed_precision_past_the_budget(shape, mean, monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "1")
    rng = np.random.default_rng(0)
    single = (mean + rng.standard_normal(shape) / np.arange(1, shape[1] + 1)).astype("f4")
    precise = rng.standard_normal((shape[0], 5)) / 100
    data = xr.Dataset({"a": (("t", "x"), single), "b": (("t", "y"), precise)})
    matrix = np.hstack([single, precise])
    expected = np.linalg.svd(matrix - matrix.mean(0), compute_uv=False)[:3]
    found = einop.PCA(3, sample_dims="t").fit(data).singular_values_
    np.testing.assert_allclose(found, expected, rtol=1e-5)
