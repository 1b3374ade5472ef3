"""Random PCAs against explicit least squares and LAPACK: `python tests/pca_campaign.py 0 2000`."""

import os
import sys
import traceback
from unittest import mock

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from helpers import SOURCES, gaussian
from numpy.testing import assert_allclose

import einop


class Store:
    def __init__(self, array, chunks):
        self.array, self.chunks = array, chunks
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, key):
        return self.array[key].copy()


def held(rng, X, time):
    """`X` in some container; one with dates, if there is a `time`."""
    if time is not None:
        field = xr.DataArray(X, {"time": time}, ("time", "x"))
        halves = {"a": field[:, :3], "b": field[:, 3:].rename(x="y")}
        return [field, field.to_pandas(), xr.Dataset(halves)][rng.integers(3)]
    others = {
        "fortran": np.asfortranarray,
        "masked": np.ma.masked_invalid,
        "csc": scipy.sparse.csc_array,
        "store": lambda X: Store(X, tuple(rng.choice([1, 4, size]) for size in X.shape)),
    }
    return rng.choice(list((SOURCES | others).values()))(X)


def check(seed):
    rng = np.random.default_rng(seed)
    n, p, rank = 2 * rng.integers(18, 30), rng.integers(20, 45), rng.integers(1, 4)
    dtype = rng.choice([np.float64, np.float64, np.complex128, np.float32])
    wide, tol = np.result_type(dtype, float), 2e-3 if dtype == np.float32 else 1e-6
    detrend, seasons, scale, whiten, rotates, has_gaps, has_counts = rng.random(7) < 0.4
    center = bool(detrend or seasons or rng.random() < 0.8)
    time = pd.date_range("2001", periods=n, freq="QS") if seasons else None
    steps = (time - time[0]).days if seasons else np.arange(n)
    groups = np.equal.outer(time.quarter, [1, 2, 3, 4]) if seasons else np.ones((n, int(center)))
    design = np.column_stack([groups, *[steps / steps[-1]] * int(detrend)])
    signal = gaussian((n, rank), wide, seed) * 0.6 ** np.arange(rank) @ gaussian((rank, p), wide)
    X = signal + 10 * design @ gaussian((design.shape[1], p), wide, seed + 1)
    X = (X + (0 if has_gaps else 0.02) * gaussian((n, p), wide, seed + 2)).astype(dtype)
    counts = rng.choice(4, n, p=[0.1, 0.5, 0.2, 0.2]) if has_counts else np.ones(n, int)
    weights, sea = rng.uniform(0.5, 2, p), rng.random(p) > 0.1 * rng.integers(2)

    fit = np.linalg.lstsq(design.repeat(counts, 0), X.astype(wide).repeat(counts, 0))[0]
    rest = (X - design @ fit)[:, sea]
    factor = weights[sea] / (rest.repeat(counts, 0).std(axis=0) if scale else 1)
    _, values, right = np.linalg.svd((rest * factor).repeat(counts, 0), full_matrices=False)
    best = X[:, sea] - rest + rest * factor @ right[:rank].conj().T @ right[:rank] / factor

    seen = np.where(sea & ~(has_gaps & (rng.random((n, p)) < 0.15)), X, np.nan)
    data = held(rng, seen, time)
    is_dataset = isinstance(data, xr.Dataset)
    model = einop.PCA(
        rank,
        center=center,
        scale=scale,
        whiten=whiten and center,
        weights={"a": weights[:3], "b": weights[3:]} if is_dataset else weights,
        missing="impute" if has_gaps else "raise",
        rotation="varimax" if rotates else None,
        detrend=detrend,
        anomalies="quarter" if seasons else None,
    ).set_output(transform="pandas" if isinstance(data, pd.DataFrame) else "default")
    with mock.patch.dict(os.environ, EINOP_BUDGET_MIB=rng.choice(["256", "256", "0.01"])):
        scores = model.fit_transform(data, sample_weight=counts if has_counts else None)
    share = (values[:rank] ** 2).sum() / (values**2).sum()
    assert_allclose(float(model.explained_variance_ratio_.sum()), share, tol)
    total = (values[:rank] ** 2).sum() / (counts.sum() - 1)
    assert_allclose(float(model.explained_variance_.sum()), total, tol)
    back = model.inverse_transform(scores)
    back = np.hstack([back.a, back.b]) if is_dataset else np.asarray(back)
    assert_allclose(back[:, sea], best, atol=10 * tol)
    assert np.isnan(back[:, ~sea]).all()


if __name__ == "__main__":
    failures = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check(seed)
        except Exception:
            failures += 1
            print(f"seed {seed}: {traceback.format_exc(limit=-2)}", flush=True)
    print(f"{failures} failed")
    sys.exit(bool(failures))
