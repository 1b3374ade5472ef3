"""Sparse data outside memory, in each container that it comes in."""

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, peak_bytes

import einop


def counts(shape, dtype=np.float64):
    """Three clusters of rows, with an empty row and column, and one full column of large mean."""
    rng = np.random.default_rng(0)
    matrix = rng.poisson(rng.gamma(0.1, 4, (3, shape[1]))[rng.integers(3, size=shape[0])])
    matrix[3], matrix[:, 2] = 0, 0
    matrix[:, 5] = 100 + rng.integers(3, size=shape[0])
    return matrix.astype(dtype)


def in_dask(make, chunks):
    def contain(matrix, _):
        da = pytest.importorskip("dask.array")
        return da.from_array(matrix, chunks).map_blocks(make())

    return contain


def in_slabs(make, along):
    def contain(matrix, _):
        stream, (rows, cols) = Stream(matrix, along), matrix.shape
        return einop.from_blocks(
            lambda: map(make(), stream()),
            row_shape=rows,
            col_shape=cols,
            dtype=matrix.dtype,
            along=along,
        )

    return contain


def backed(make):
    def contain(matrix, folder):
        anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
        file = h5py.File(folder / "cells.h5", "w")
        anndata.io.write_elem(file, "X", make(matrix))
        return anndata.io.sparse_dataset(file["X"])

    return contain


def pydata():
    return pytest.importorskip("sparse").COO.from_numpy


CONTAINERS = {
    "dask csr": in_dask(lambda: scipy.sparse.csr_matrix, (40, -1)),
    "dask csc": in_dask(lambda: scipy.sparse.csc_matrix, (-1, 13)),
    "dask grid": in_dask(lambda: scipy.sparse.csr_array, (40, 13)),
    "dask pydata": in_dask(pydata, (40, 13)),
    "csr slabs": in_slabs(lambda: scipy.sparse.csr_array, "rows"),
    "coo slabs": in_slabs(lambda: scipy.sparse.coo_matrix, "cols"),
    "pydata slabs": in_slabs(pydata, "rows"),
    "backed csr": backed(scipy.sparse.csr_matrix),
    "backed csc": backed(scipy.sparse.csc_matrix),
}


@pytest.mark.parametrize(
    ("shape", "dtype", "mebibytes"),
    [((150, 30), np.float32, 256), ((30, 90), np.int16, 256), ((150, 30), np.float64, 0.01)],
)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_entry_point(container, shape, dtype, mebibytes, budget, tmp_path):
    budget(mebibytes)
    matrix = counts(shape, dtype)
    data, exact = CONTAINERS[container](matrix, tmp_path), matrix.astype(float)
    rtol = 1e-5 if dtype == np.float32 else 1e-9
    assert_triplets(matrix, einop.svd(data, 3))

    values = np.linalg.svd(exact, compute_uv=False)
    errors = np.sqrt(np.cumsum(values[::-1] ** 2)[-2::-1]) / np.linalg.norm(exact)
    assert len(einop.svd(data, error=errors[1:3].mean()).s) == 3
    small = einop.compress(data, 3)
    lost = np.linalg.norm(small.reconstruct() - exact) / np.linalg.norm(exact)
    np.testing.assert_allclose(small.relative_error, lost, rtol=1e-3)

    for axis, scale in (0, True), (1, False):
        samples = np.moveaxis(exact, axis, 0)
        standard = samples - samples.mean(0)
        standard /= np.where(scale and samples.std(0) > 0, samples.std(0), 1)
        pca = einop.PCA(2, sample_dims=axis, scale=scale).fit(data)
        values = np.linalg.svd(standard, compute_uv=False)[:2]
        np.testing.assert_allclose(pca.singular_values_, values, rtol=rtol)
        scores = standard @ np.asarray(pca.components_).T
        np.testing.assert_allclose(pca.transform(data), scores, atol=rtol * values[0])


@pytest.mark.parametrize("shape", [(400, 60), (2500, 2200)])
def test_sparse_slabs_take_as_few_reads_as_dense_ones(shape):
    matrix = counts(shape)
    dense, sparse = Stream(matrix), Stream(matrix)
    options = {"row_shape": shape[0], "col_shape": shape[1], "dtype": float}
    einop.PCA(2).fit(dense.operator())
    einop.PCA(2).fit(einop.from_blocks(lambda: map(scipy.sparse.csr_array, sparse()), **options))
    assert sparse.reads <= dense.reads


def test_centring_keeps_slabs_sparse(budget):
    """Dense, one slab would fill 2 GB, and even a few rows at a time it would take minutes."""
    size, rng = 2**15, np.random.default_rng(0)
    where = rng.integers(size, size=(2, 50_000))
    where[:, :2] = [[0, 1], [0, 1]]
    matrix = scipy.sparse.csr_array((np.r_[900.0, 500, np.ones(49_998)], where), (size, size))
    stream = einop.from_blocks(
        lambda: (matrix[first : first + size // 4] for first in range(0, size, size // 4)),
        row_shape=size,
        col_shape=size,
        dtype=float,
    )
    budget(8)
    pca = einop.PCA(2)
    assert peak_bytes(lambda: pca.fit(stream)) < 100e6
    np.testing.assert_allclose(pca.singular_values_, [900, 500], rtol=1e-3)


def test_sparse_chunks_of_a_tensor():
    da, make = pytest.importorskip("dask.array"), pydata()
    tensor = gaussian((9, 8, 7), complex) * (gaussian((9, 8, 7), seed=2) > 0.5)
    result = einop.svd(da.from_array(tensor, 4).map_blocks(make), 3, rows=[2, 0])
    assert_triplets(tensor.transpose(2, 0, 1).reshape(63, 8), result)

    filled = da.from_array(tensor.real, 4).map_blocks(lambda chunk: make(chunk, fill_value=1.0))
    with pytest.raises(ValueError, match="fill_value"):
        einop.svd(filled, 1, rows=1)


@pytest.mark.parametrize(("value", "total"), [(True, 1), (np.int8(100), 200)])
def test_an_entry_listed_twice(value, total):
    slab = scipy.sparse.coo_array((np.full(3, value), ([0, 0, 1], [0, 0, 1])))
    stream = einop.from_blocks(lambda: [slab], row_shape=2, col_shape=2, dtype=slab.dtype)
    np.testing.assert_array_equal(stream.to_dense(), [[total, 0], [0, value]])


@pytest.mark.parametrize(("name", "value"), [("indices", 30), ("indices", -1), ("indptr", 10**6)])
def test_damaged_indices_are_refused(name, value, tmp_path):
    data = backed(scipy.sparse.csr_matrix)(counts((50, 30)), tmp_path)
    data.group[name][7] = value
    with pytest.raises(ValueError, match="damaged"):
        einop.svd(data, 2)
