"""Every kind of operator, each beside the matrix that NumPy says it is."""

import functools

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import Stream, gaussian, hidden
from scipy.sparse.linalg import aslinearoperator

import einop
from einop import EinsteinOperator

FACTORIES = {}
# Those that give only products, and have several modes on a side.
HIDDEN = {"linear_operator", "pylops_operator", "function", "batched_function"}
HIDDEN |= {"torch_jacobian", "jax_jacobian"}


def factory(function):
    FACTORIES[function.__name__] = function
    return function


def tensor(dtype):
    return gaussian((4, 5, 3, 6), dtype)


def thinned(dtype):
    values = tensor(dtype)
    return values * (np.abs(values) > 0.5)


@factory
def matrix_view(dtype, _):
    return EinsteinOperator(tensor(dtype), cols=2), tensor(dtype).reshape(20, 18)


@factory
def transposed_view(dtype, _):
    return EinsteinOperator(tensor(dtype), rows=[2, 3]), tensor(dtype).reshape(20, 18).T


@factory
def fortran_order(dtype, _):
    return EinsteinOperator(np.asfortranarray(tensor(dtype)), 2), tensor(dtype).reshape(20, 18)


@factory
def interleaved(dtype, _):
    expected = tensor(dtype).transpose(3, 1, 0, 2).reshape(30, 12)
    return EinsteinOperator(tensor(dtype), rows=[3, 1]), expected


@factory
def strided(dtype, _):
    part = tensor(dtype)[::-1, ::2]
    return EinsteinOperator(part, rows=2), part.reshape(12, 18)


@factory
def big_endian(dtype, _):
    swapped = tensor(dtype).astype(np.dtype(dtype).newbyteorder(">"))
    return EinsteinOperator(swapped, rows=2), tensor(dtype).reshape(20, 18)


@factory
def dataarray(dtype, _):
    array = xr.DataArray(tensor(dtype), dims=list("abcd"), coords={"b": list("vwxyz")})
    expected = tensor(dtype).transpose(0, 2, 3, 1).reshape(12, 30)
    return EinsteinOperator(array, cols=["d", "b"]), expected


@factory
def scipy_sparse(dtype, _):
    matrix = thinned(dtype).reshape(20, 18)
    return EinsteinOperator(scipy.sparse.coo_array(matrix), row_shape=(4, 5)), matrix


@factory
def pydata_sparse(dtype, _):
    source = pytest.importorskip("sparse").COO(thinned(dtype))
    return EinsteinOperator(source, [3, 0]), thinned(dtype).transpose(3, 0, 1, 2).reshape(24, 15)


@factory
def linear_operator(dtype, _):
    matrix = gaussian((20, 18), dtype)
    return EinsteinOperator(aslinearoperator(matrix), col_shape={"x": 3, "y": 6}), matrix


@factory
def pylops_operator(dtype, _):
    source = pytest.importorskip("pylops").FirstDerivative((4, 5), 0, kind="forward", dtype=dtype)
    difference = np.vstack([np.diff(np.eye(4), axis=0), np.zeros(4)])
    return EinsteinOperator(source), np.kron(difference, np.eye(5)).astype(dtype)


def contract(values, x):
    return np.tensordot(values, x, 2)


def from_functions(dtype, batched):
    forward = functools.partial(contract, tensor(dtype))
    adjoint = functools.partial(contract, tensor(dtype).conj().transpose(2, 3, 0, 1))
    operator = EinsteinOperator(
        forward, adjoint=adjoint, row_shape=(4, 5), col_shape=(3, 6), dtype=dtype, batched=batched
    )
    return operator, tensor(dtype).reshape(20, 18)


@factory
def function(dtype, _):
    return from_functions(dtype, batched=False)


@factory
def batched_function(dtype, _):
    return from_functions(dtype, batched=True)


@factory
def cp_tensor(dtype, _):
    factors = [gaussian((size, 7), dtype, size) for size in (4, 5, 3, 6)]
    operator = einop.from_einsum("ir,jr,kr,lr->ijkl", *factors, cols=2)
    return operator, np.einsum("ir,jr,kr,lr->ijkl", *factors).reshape(20, 18)


@factory
def tensor_train(dtype, _):
    cores = gaussian((4, 3, 2), dtype), gaussian((2, 5, 6), dtype)
    operator = einop.from_einsum("ika,ajl->ijkl", *cores, rows=2)
    return operator, np.einsum("ika,ajl->ijkl", *cores).reshape(20, 18)


@factory
def kron(dtype, _):
    a, b, c = gaussian((3, 2), dtype), gaussian((2, 4), dtype), gaussian((3, 3), dtype)
    return einop.kron(a, scipy.sparse.csr_array(b), c), np.kron(np.kron(a, b), c)


@factory
def kronsum(dtype, _):
    a, b = gaussian((4, 4), dtype), gaussian((5, 5), dtype)
    return einop.kronsum(a, b), (np.kron(a, np.eye(5)) + np.kron(np.eye(4), b)).astype(dtype)


@factory
def diag(dtype, _):
    weights = gaussian((4, 5), dtype)
    return einop.diag(xr.DataArray(weights, {"y": list("abcd")}, ("y", "x"))), np.diag(weights.flat)


@factory
def algebra(dtype, _):
    a, b = gaussian((14, 14), dtype) / 4, gaussian((14, 14), dtype, seed=2)
    scale = 2 - 1j if a.dtype.kind == "c" else 2.0
    A, B = EinsteinOperator(a), EinsteinOperator(b)
    expected = (scale * a).conj().T @ b - b.T / 3 + a @ a @ a - np.eye(14, dtype=dtype)
    return (scale * A).H @ B - B.T / 3 + A**3 + -(A**0), expected


@factory
def scaled_adjoint(dtype, _):
    scale = 2j if np.dtype(dtype).kind == "c" else -2
    matrix = gaussian((20, 18), dtype)
    return (EinsteinOperator(matrix) * scale).H, (scale * matrix).conj().T


@factory
def low_rank_result(dtype, _):
    matrix = gaussian((20, 6), dtype) @ gaussian((6, 18), dtype)
    return einop.svd(hidden(matrix), 6).as_operator(), matrix


@factory
def row_slabs(dtype, _):
    return Stream(gaussian((20, 18), dtype)).operator(), gaussian((20, 18), dtype)


@factory
def column_slabs(dtype, _):
    read = functools.partial(np.split, tensor(dtype), [1, 4], axis=-1)
    shapes = {"row_shape": (4, 5), "col_shape": (3, 6)}
    return einop.from_blocks(read, **shapes, dtype=dtype, along="cols"), tensor(dtype).reshape(
        20, 18
    )


@factory
def memmap(dtype, folder):
    np.save(folder / "a.npy", tensor(dtype))
    operator = EinsteinOperator(np.load(folder / "a.npy", mmap_mode="r"), rows=[2, 0])
    return operator, tensor(dtype).transpose(2, 0, 1, 3).reshape(12, 30)


@factory
def zarr(dtype, folder):
    source = pytest.importorskip("zarr").create_array(
        folder / "a.zarr", shape=(4, 5, 3, 6), chunks=(3, 2, 2, 6), dtype=dtype
    )
    source[:] = tensor(dtype)
    return EinsteinOperator(source, rows=2), tensor(dtype).reshape(20, 18)


@factory
def dask(dtype, _):
    source = pytest.importorskip("dask.array").from_array(tensor(dtype), ((1, 3), 5, 3, (4, 2)))
    return EinsteinOperator(source, [3, 1]), tensor(dtype).transpose(3, 1, 0, 2).reshape(30, 12)


@factory
def weighted_stream(dtype, _):
    left, right = gaussian((4, 5), dtype, 2), gaussian((3, 6), dtype, 3)
    stream, matrix = column_slabs(dtype, _)
    return einop.diag(left) @ stream @ einop.diag(right), left.reshape(
        -1, 1
    ) * matrix * right.ravel()


@factory
def shifted_kronsum(dtype, _):
    A, matrix = kronsum(dtype, _)
    identity = scipy.sparse.identity(20, dtype)
    return 3 * identity - A, 3 * identity.toarray() - matrix


@factory
def sparse_product(dtype, _):
    A, matrix = scipy_sparse(dtype, _)
    return A.H @ A + einop.diag(np.ones(18, dtype)), matrix.conj().T @ matrix + np.eye(
        18, dtype=dtype
    )


@factory
def vstack(dtype, _):
    parts = [matrix_view(dtype, _), cp_tensor(dtype, _), row_slabs(dtype, _)]
    return einop.vstack(A for A, _ in parts), np.vstack([matrix for _, matrix in parts])


@factory
def hstack(dtype, _):
    field = xr.DataArray(tensor(dtype), {"d": np.arange(6)}, list("abcd"))
    parts = field.isel(d=slice(2)), field.isel(d=slice(2, 6)).transpose(*"dbca")
    operators = [
        EinsteinOperator(part, rows=sorted({*"ab"}, key=part.dims.index)) for part in parts
    ]
    return einop.hstack(operators, dim="d"), tensor(dtype).reshape(20, 18)


@factory
def split_stream(dtype, _):
    expected = tensor(dtype).transpose(0, 3, 1, 2).reshape(24, 15)
    return column_slabs(dtype, _)[0].split(rows=[0, 3]), expected


def squares_mixed(matrix, x):
    return (x * x).reshape(-1) @ matrix


@factory
def torch_jacobian(dtype, _):
    torch = pytest.importorskip("torch")
    matrix, point = gaussian((20, 18), dtype), gaussian((3, 6), dtype, 2)
    f = functools.partial(squares_mixed, torch.tensor(matrix.T))
    return einop.jacobian(f, torch.tensor(point)), 2 * matrix * point.ravel()


@factory
def jax_jacobian(dtype, _):
    jax = pytest.importorskip("jax")
    matrix, point = gaussian((20, 18), dtype), gaussian((3, 6), dtype, 2)
    with jax.enable_x64(True):
        J = einop.jacobian(functools.partial(squares_mixed, matrix.T), jax.numpy.asarray(point))
    return J, 2 * matrix * point.ravel()


def definite(size, dtype):
    """A well-conditioned Hermitian matrix with a band of entries."""
    band = np.triu(np.tril(gaussian((size, size), dtype), 2), 1) / 4
    return band + band.conj().T + 3 * np.eye(size, dtype=dtype)


@factory
def dense_inverse(dtype, _):
    matrix = gaussian((20, 20), dtype) + 12 * np.eye(20, dtype=dtype)
    return einop.inv(EinsteinOperator(matrix, row_shape=(4, 5))), np.linalg.inv(matrix)


@factory
def sparse_resolvent(dtype, _):
    flow = np.triu(definite(20, dtype))
    shifted = 6 * einop.diag(np.ones(20, dtype)) - scipy.sparse.csr_array(flow)
    return einop.inv(shifted), np.linalg.inv(6 * np.eye(20, dtype=dtype) - flow)


@factory
def kronsum_inverse(dtype, _):
    A, matrix = kronsum(dtype, _)
    return einop.inv(A + 9 * A**0), np.linalg.inv(matrix + 9 * np.eye(20, dtype=dtype))


@factory
def cholesky_factor(dtype, _):
    a, b = definite(4, dtype), definite(5, dtype)
    return einop.cholesky(einop.kron(a, b)), np.linalg.cholesky(np.kron(a, b)).conj().T


@factory
def sparse_cholesky_inverse(dtype, _):
    matrix = definite(20, dtype)
    inverse = einop.inv(einop.cholesky(scipy.sparse.csr_array(matrix)))
    return inverse @ inverse.H, np.linalg.inv(matrix)


@factory
def block_matrix(dtype, _):
    corner, edge = (
        gaussian((5, 4), dtype),
        scipy.sparse.csr_array(thinned(dtype).reshape(20, 18)[:9, :4]),
    )
    side = gaussian((9, 8), dtype, seed=2)
    A = einop.block({"a": {"x": corner}, "b": {"y": side, "x": edge}})
    return EinsteinOperator(A, row_shape=14, col_shape=12), np.block(
        [[corner, np.zeros((5, 8), dtype)], [edge.toarray(), side]]
    )


@factory
def n_mode_product(dtype, _):
    along = EinsteinOperator(
        gaussian((7, 5), dtype, seed=2), row_shape={"k": 7}, col_shape={"b": 5}
    )
    expected = np.einsum("kb,abcd->akcd", gaussian((7, 5), dtype, seed=2), tensor(dtype))
    return along @ EinsteinOperator(tensor(dtype), rows=2, dims=list("abcd")), expected.reshape(
        28, 18
    )
