"""Operators with known spectra, and the checks that every result must pass."""

import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial
import xarray as xr

import einop

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason=f"no reference data in {SHARED}")


def gaussian(shape, dtype=np.float64, seed=1):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def planted(shape, values, dtype=np.float64, seed=1):
    """A matrix with these singular values, and zeros after them."""
    wide = np.result_type(dtype, np.float64)
    left = np.linalg.qr(gaussian((shape[0], len(values)), wide, seed)).Q
    right = np.linalg.qr(gaussian((shape[1], len(values)), wide, seed + 1000)).Q
    return ((left * values) @ right.conj().T).astype(dtype)


def hidden(matrix, **options):
    """`matrix` behind two callables."""
    adjoint = matrix.conj().T
    shapes = {"row_shape": matrix.shape[:1], "col_shape": matrix.shape[1:]}
    return einop.EinsteinOperator(
        lambda x: matrix @ x, adjoint=lambda y: adjoint @ y, dtype=matrix.dtype, **shapes, **options
    )


def counting(matrix, **options):
    """`matrix` behind one callable, and a list of the number of vectors in each call."""
    calls, (rows, cols) = [], matrix.shape

    def function(x):
        calls.append(x.size // cols)
        return matrix @ x

    shapes = {"row_shape": rows, "col_shape": cols}
    return einop.EinsteinOperator(function, dtype=matrix.dtype, **shapes, **options), calls


class Stream:
    """A matrix as slabs of uneven size, which counts its reads."""

    def __init__(self, matrix, along="rows", pieces=5):
        self.matrix, self.along, self.pieces, self.reads = matrix, along, pieces, 0

    def __call__(self):
        self.reads += 1
        axis = int(self.along == "cols")
        cuts = (np.linspace(0, 1, self.pieces + 1)[1:-1] ** 2 * self.matrix.shape[axis]).astype(int)
        yield from np.split(self.matrix, cuts, axis)

    def operator(self):
        rows, cols = self.matrix.shape
        return einop.from_blocks(
            self, row_shape=(rows,), col_shape=(cols,), dtype=self.matrix.dtype, along=self.along
        )


SOURCES = {
    "array": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "stream of rows": lambda matrix: Stream(matrix).operator(),
    "stream of columns": lambda matrix: Stream(matrix, "cols").operator(),
    "dask": lambda matrix: pytest.importorskip("dask.array").from_array(matrix, (7, 5)),
    "sparse dask": lambda matrix: SOURCES["dask"](matrix).map_blocks(scipy.sparse.csr_array),
    "sparse stream": lambda matrix: einop.from_blocks(
        lambda: [scipy.sparse.csr_array(own) for own in np.split(matrix, 2)],
        row_shape=len(matrix),
        col_shape=matrix.shape[1],
        dtype=matrix.dtype,
    ),
}


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def second_difference(n):
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")


def laplacian(n):
    """The Dirichlet Laplacian on an n x n x n grid, and its values in ascending order."""
    line = second_difference(n)
    matrix = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")
    own = 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    return matrix, np.sort(np.add.outer(np.add.outer(own, own), own).ravel())


def grid_laplacian(shape, decades=0, seed=0, ends="held"):
    """With a random weight of so many decades either way on each edge. Or "free" or "periodic"."""
    rng, total = np.random.default_rng(seed), 0
    for axis, n in enumerate(shape):
        step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n + 1, n)).tocsr()
        eye = scipy.sparse.eye_array(n, format="csr")
        step = {"held": step, "free": step[1:-1], "periodic": eye - eye[np.r_[1:n, 0]]}[ends]
        before, after = (
            scipy.sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        slope = scipy.sparse.kron(before, scipy.sparse.kron(step, after, "csr"), "csr")
        weights = 10 ** rng.uniform(-decades, decades, slope.shape[0])
        total += slope.T @ scipy.sparse.diags_array(weights) @ slope
    return scipy.sparse.csr_array(total)


def grid_values(shape):
    """The eigenvalues of a held grid with weights of one, in rising order."""
    lines = (4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 for n in shape)
    return np.sort(sum(np.ix_(*lines)).ravel())


def mesh_laplacian(points, axes, decades=0, seed=0, is_held=True):
    """The same on Delaunay's triangles or tetrahedra, in no order."""
    rng = np.random.default_rng(seed)
    cells = scipy.spatial.Delaunay(rng.random((points, axes)))
    starts, neighbours = cells.vertex_neighbor_vertices
    weights = 10 ** rng.uniform(-decades, decades, len(neighbours))
    edges = scipy.sparse.triu(scipy.sparse.csr_array((weights, neighbours, starts), (points,) * 2))
    edges, held = edges + edges.T, is_held & np.isin(np.arange(points), cells.convex_hull)
    return scipy.sparse.csr_array(scipy.sparse.diags_array(edges.sum(axis=1) + held) - edges)


def stokes(n):
    """The viscous block and the divergence on n x n staggered cells, with one pressure pinned."""
    across, along, identity = second_difference(n), second_difference(n - 1), scipy.sparse.eye(n)
    step = scipy.sparse.diags([1.0, -1.0], [0, -1], shape=(n, n - 1))
    K = scipy.sparse.block_diag(
        [scipy.sparse.kronsum(across, along), scipy.sparse.kronsum(along, across)]
    )
    B = scipy.sparse.hstack([scipy.sparse.kron(step, identity), scipy.sparse.kron(identity, step)])
    return K.tocsr(), B.tocsr()[1:]


def assert_triplets(matrix, result, which="largest", spectrum=None, tol=None):
    """The values are LAPACK's, both residuals are small, and U and V are orthonormal."""
    is_single = np.finfo(result.s.dtype).bits == 32
    tol = tol or (1e-5 if is_single else 1e-10)
    wide = matrix.astype(np.result_type(matrix.dtype, np.float64))
    scale = abs(wide).max() or 1
    wide = wide / scale
    if spectrum is None:
        spectrum = np.linalg.svd(wide, compute_uv=False) * scale
    spectrum = np.sort(spectrum)[:: -1 if which == "largest" else 1] / scale
    bound = tol * spectrum.max()

    s = np.asarray(result.s, float) / scale
    U, V = (np.asarray(side, wide.dtype).reshape(-1, len(s)) for side in (result.U, result.V))
    assert result.converged
    np.testing.assert_allclose(s, spectrum[: len(s)], rtol=0, atol=bound)
    residuals = np.maximum(
        np.linalg.norm(wide @ V - U * s, axis=0), np.linalg.norm(wide.conj().T @ U - V * s, axis=0)
    )
    assert residuals.max() <= bound
    rounding = (2e-6 if is_single else 1e-14) * spectrum.max()
    reported = np.asarray(result.residuals) / scale
    np.testing.assert_allclose(reported, residuals, rtol=0.01, atol=rounding)
    for side in (U, V):
        overlap = side.conj().T @ side
        np.testing.assert_allclose(overlap, np.eye(len(s)), atol=2e-5 if is_single else 1e-11)


def _stacked():
    index = pd.MultiIndex.from_product([[2001, 2002], list("abc")], names=["year", "site"])
    return xr.Coordinates.from_pandas_multiindex(index, "t")


def _calendar(name):
    pytest.importorskip("cftime")
    return {"t": xr.date_range("0001-02-26", periods=6, calendar=name, use_cftime=True)}


LABELS = {
    "none": dict,
    "strings": lambda: {"t": ["=1+1", "é", "a b", "", "x/y", "line\nbreak"]},
    "bytes": lambda: {"t": [b"a", b"b", b"c", b"d", b"e", b"\xff"]},
    "dates": lambda: {"t": pd.date_range("2000-01-01", periods=6, freq="1001ms")},
    "zoned dates": lambda: {"t": pd.date_range("2000-01-01", periods=6, tz="Europe/Paris")},
    "durations": lambda: {"t": pd.to_timedelta(range(6), unit="h")},
    "periods": lambda: {"t": pd.period_range("2000-01", periods=6, freq="M")},
    "intervals": lambda: {"t": pd.interval_range(0, 6)},
    "categories": lambda: {"t": pd.CategoricalIndex(list("fedcba"), ordered=True)},
    "mixed": lambda: {"t": np.array([1, "a", 2.5, "b", "c", 7], object)},
    "360 days": lambda: _calendar("360_day"),
    "no leap": lambda: _calendar("noleap"),
    "multiindex": _stacked,
}


def labelled_field(labels, dtype=np.float64):
    """A (y, t, x) field with attributes, a 2-D and a scalar coordinate, and these labels on t."""
    coords = {
        "y": ("y", [10.0, 20.0, 30.0], {"units": "degrees_north", "range": np.array([0, 90])}),
        "area": (("y", "x"), gaussian((3, 4)), {"units": "km²"}),
        "height": 2,
    }
    field = xr.DataArray(gaussian((3, 6, 4), dtype), coords, ("y", "t", "x"))
    return field.assign_coords(LABELS[labels]())
