"""`tucker` leaves out land, and steps that are missing altogether."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from numpy.testing import assert_allclose

import einop

SHAPE, RANKS = (16, 12, 18), (3, 2, 4)
CONTAINERS = {
    "array": np.asarray,
    "masked": np.ma.masked_invalid,
    "dask": lambda array: pytest.importorskip("dask.array").from_array(array, (5, 12, 9)),
    "stream": lambda array: einop.from_blocks(
        lambda: np.split(array, 2), row_shape=SHAPE[:1], col_shape=SHAPE[1:], dtype=array.dtype
    ),
}


def field(noise=0.0, dtype=float):
    factors = [
        gaussian(pair, dtype, seed) for seed, pair in enumerate(zip(SHAPE, RANKS, strict=True))
    ]
    values = np.einsum("abc,ia,jb,kc->ijk", gaussian(RANKS), *factors) + noise * gaussian(SHAPE)
    values[:, 2:7, 4:11] = values[5] = np.nan
    return values.astype(dtype)


def checked_error(values, small):
    whole = np.asarray(small.reconstruct())
    assert (np.isnan(whole) == np.isnan(values)).all()
    error = np.sqrt(np.nansum(abs(whole - values) ** 2) / np.nansum(abs(values) ** 2))
    assert small.relative_error == pytest.approx(
        error, rel=1e-3, abs=30 * float(np.finfo(whole.dtype).eps)
    )
    for factor in map(np.asarray, small.factors):
        assert_allclose(factor.conj().T @ factor, np.eye(len(factor.T)), atol=1e-5)
    return error


@pytest.mark.parametrize("container", CONTAINERS)
def test_land_costs_no_rank(container):
    small = einop.tucker(CONTAINERS[container](field()), RANKS)
    assert small.ranks == RANKS and checked_error(field(), small) < 1e-9


@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("error", [0.2, 1e-2, 1e-8])
def test_the_error_is_met_on_the_sea(error, dtype):
    values = np.moveaxis(field(0.01, dtype), 0, 1)
    assert checked_error(values, einop.tucker(values, error=error)) <= error


def test_land_is_saved_and_is_zero_in_the_operator(tmp_path):
    pytest.importorskip("h5netcdf")
    labelled = xr.DataArray(field(0.01), {"lat": np.arange(12.0)}, ("time", "lat", "lon"))
    einop.tucker(labelled, {"lat": 2, "lon": 4}).save(tmp_path / "a.nc")
    small = einop.load(tmp_path / "a.nc")
    assert small.ranks == (16, 2, 4) and checked_error(labelled.values, small) < 0.01
    assert_allclose(small._frame(3), small.reconstruct()[3])
    dense = np.asarray(small.as_operator(rows="time").to_dense()).reshape(SHAPE)
    assert_allclose(dense, small.reconstruct().fillna(0), atol=1e-9)


def test_scattered_gaps_are_refused():
    values = field()
    values[9, 10, 15] = np.nan
    with pytest.raises(ValueError, match="scattered NaN"):
        einop.tucker(values, 2)
