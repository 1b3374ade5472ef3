"""Dask arrays that come out otherwise in each pass."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian

import einop

da = pytest.importorskip("dask.array")

DATA = gaussian((240, 80)) * np.geomspace(10, 1, 80)
SOLVERS = {
    "svd": lambda A: einop.svd(A, 2),
    "wide": lambda A: einop.svd(A.T, 2),
    "ritz": lambda A: einop.svd(A, 2, method="ritz"),
    "exact": lambda A: einop.svd(A, 2, method="exact"),
    "smallest": lambda A: einop.svd(A, 2, which="smallest"),
    "stack": lambda A: einop.svd(einop.hstack([einop.EinsteinOperator(A), DATA]), 2),
    "norm": einop.norm,
    "cond": einop.cond,
    "lstsq": lambda A: einop.lstsq(A, DATA[:, 0]),
    "pca": einop.PCA(2).fit_transform,
}
LAYOUTS = {
    "rows": ((120, 80), np.asarray),
    "tiles": ((120, 40), np.asarray),
    "sparse": ((120, 80), scipy.sparse.csr_array),
}


def shuffling(chunks, kind):
    rngs = map(np.random.default_rng, itertools.count())
    array = da.from_array(DATA, chunks)
    return array.map_blocks(lambda x: kind(next(rngs).permutation(x)), meta=kind(DATA[:0, :0]))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_shuffled_rows_are_refused(solver, layout):
    with pytest.raises(ValueError, match="changed between passes"):
        SOLVERS[solver](shuffling(*LAYOUTS[layout]))


def test_a_steady_array_may_be_tiled_otherwise_in_each_pass():
    data = (280 + DATA * np.geomspace(1e-6, 1e3, 80)).astype("f4")
    result = einop.svd(da.from_array(data, (30, 25)).map_blocks(np.copy), 2, tol=0)
    np.testing.assert_allclose(result.s, np.linalg.svdvals(data.astype(float))[:2], rtol=1e-5)
