import itertools

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from factories import FACTORIES, HIDDEN
from helpers import assert_triplets, gaussian, hidden, labelled_field, peak_bytes
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop import EinsteinOperator
from einop._operators.refolding import moved_modes


def assert_split(A, tensor, rows, cols):
    B = A.split(rows, cols)
    expected = tensor.transpose(*rows, *cols)
    assert (B.row_shape + B.col_shape, B.dtype) == (expected.shape, A.dtype)
    matrix, atol = expected.reshape(B.shape), 500 * np.finfo(A.dtype).eps * np.abs(tensor).max()
    np.testing.assert_allclose(np.asarray(B.to_dense()), expected, atol=atol)
    x, y = gaussian(B.shape[1], A.dtype), gaussian((B.shape[0], 2), A.dtype)
    np.testing.assert_allclose(B @ x, matrix @ x, atol=10 * atol)
    np.testing.assert_allclose(B.H @ y, matrix.conj().T @ y, atol=10 * atol)
    return B


def some_splits(ndim):
    """Each mode alone on one side, and a few in a random order."""
    rng = np.random.default_rng(ndim)
    for axis in range(ndim):
        yield [axis], [other for other in range(ndim) if other != axis]
    for count in itertools.islice(itertools.cycle(range(1, ndim)), 4):
        order = rng.permutation(ndim).tolist()
        yield order[-count:], order[:-count]


@pytest.mark.parametrize("kind", FACTORIES)
def test_every_operator(kind, tmp_path):
    A, matrix = FACTORIES[kind](np.complex64, tmp_path)
    tensor, own = matrix.reshape(A.row_shape + A.col_shape), set(range(len(A.row_shape)))
    for rows, cols in some_splits(tensor.ndim):
        if kind in HIDDEN and own not in (set(rows), set(cols)):
            with pytest.raises(ValueError, match="only products"):
                A.split(rows, cols)
        else:
            B = assert_split(A, tensor, rows, cols)
    back = np.argsort(rows + cols).tolist()
    if kind not in HIDDEN:
        assert_split(B, tensor.transpose(*rows, *cols), back[: len(own)], back[len(own) :])


def streamed(tensor, count, along):
    axis = 0 if along == "rows" else -1
    shapes = {"row_shape": tensor.shape[:count], "col_shape": tensor.shape[count:]}
    return einop.from_blocks(
        lambda: np.array_split(tensor, 3, axis), **shapes, dtype=tensor.dtype, along=along
    )


@st.composite
def expressions(draw, rows, cols, depth=2):
    """An operator with these modes, and its matrix."""
    m, n, seed = int(np.prod(rows)), int(np.prod(cols)), draw(st.integers(0, 99))
    kinds = ["dense", "sparse", "rows", "cols"] + ["sum", "adjoint", "weights", "stack"] * depth
    kind, matrix = draw(st.sampled_from(kinds)), gaussian((m, n), np.complex128, seed)
    shapes = {"row_shape": rows, "col_shape": cols}
    if kind in ("dense", "sparse"):
        source = matrix if kind == "dense" else scipy.sparse.csr_array(matrix)
        return EinsteinOperator(source, **shapes), matrix
    if kind in ("rows", "cols"):
        return streamed(matrix.reshape(rows + cols), len(rows), kind), matrix
    if kind == "adjoint":
        A, a = draw(expressions(cols, rows, depth - 1))
        return (2j * A).H, (2j * a).conj().T
    if kind == "stack" and rows[0] > 1:
        (A, a), (B, b) = (
            draw(expressions((k, *rows[1:]), cols, depth - 1)) for k in (1, rows[0] - 1)
        )
        return EinsteinOperator(einop.vstack([A, B]), **shapes), np.vstack([a, b])
    A, a = draw(expressions(rows, cols, 0 if kind == "weights" else depth - 1))
    if kind == "weights":
        left, right = gaussian(rows, seed=seed), gaussian(cols, np.complex128, seed)
        return einop.diag(left) @ A @ einop.diag(right), left.reshape(-1, 1) * a * right.ravel()
    B, b = draw(expressions(rows, cols, depth - 1))
    return A - B / 2, a - b / 2


@given(st.data())
def test_any_split_of_any_expression(data):
    rows, cols = (
        tuple(data.draw(st.lists(st.integers(1, 4), min_size=1, max_size=3))) for _ in "rc"
    )
    A, matrix = data.draw(expressions(rows, cols))
    order = data.draw(st.permutations(range(len(rows + cols))))
    count = data.draw(st.integers(1, len(order) - 1))
    assert_split(A, matrix.reshape(rows + cols), order[:count], order[count:])


@pytest.mark.parametrize("labels", ["strings", "dates", "multiindex"])
def test_names_and_coordinates_follow_their_modes(labels):
    field = labelled_field(labels)
    for split in ({"rows": "t"}, {"cols": ["t", "x"]}, {"rows": ["x", "y"]}):
        expected = EinsteinOperator(field, **split).to_dense()
        xr.testing.assert_identical(
            EinsteinOperator(field, cols="t").split(**split).to_dense(), expected
        )


def test_a_name_on_both_sides():
    weights = xr.DataArray(gaussian((2, 3)), {"x": [5, 6, 7]}, ("y", "x"))
    B = einop.diag(weights).split(rows=["x", "x_col"])
    assert (B.col_dims, B.row_coords["x_col"].values.tolist()) == (("y", "y_col"), [5, 6, 7])


def test_a_sum_whose_terms_were_aligned():
    da = pytest.importorskip("dask.array")
    field = xr.DataArray(gaussian((3, 4, 5)), {"y": [1, 2, 3], "x": list("abcd")}, ("y", "x", "t"))
    other = (field**2).isel(y=[2, 0, 1]).transpose("t", "x", "y")
    lazy = other.copy(data=da.from_array(other.values, 2))
    A = EinsteinOperator(field, cols="t") + EinsteinOperator(lazy, cols="t")
    xr.testing.assert_allclose(A.split(rows="y").to_dense(), field + field**2)


def test_hidden_factors_may_stay_as_they_are():
    a, b = gaussian((3, 4)), gaussian((5, 2))
    A, tensor = einop.kron(hidden(a), b), np.kron(a, b).reshape(3, 5, 4, 2)
    assert_split(A, tensor, [0, 1, 3], [2])
    with pytest.raises(ValueError, match="only products"):
        A.split([0, 2])


def test_nothing_is_formed():
    n, line = 60, scipy.sparse.diags([-1.0, 2.0], [-1, 0], shape=(60, 60))
    a, u = gaussian((n, n)), EinsteinOperator(gaussian((n, n, 3)), cols=1)
    cp = einop.from_einsum("ir,jr,kr,lr->ijkl", *gaussian((4, n, 3)), cols=2)
    weights = einop.diag(gaussian((n, n)))
    x = np.ones(n * n)
    for A in (einop.kron(a, a), einop.kronsum(line, a), weights, weights @ cp, u @ u.H, cp @ cp):
        assert peak_bytes(lambda: A.split([0, 2]) @ x) < 8 * n**4 / 10  # noqa: B023


def test_a_rearranged_kron_has_rank_one():
    a, b = gaussian((30, 20)), gaussian((10, 40))
    values = einop.svd(einop.kron(a, b).split(rows=[0, 2]), 1).s
    assert values[0] == pytest.approx(np.linalg.norm(a) * np.linalg.norm(b))


@pytest.mark.parametrize(("along", "cols"), [("rows", 1), ("rows", 2), ("cols", 0), ("cols", 1)])
def test_a_stream_keeps_the_gram_route(along, cols):
    tensor = gaussian((40, 30, 20))
    A = streamed(tensor, 1 + (cols == 2), along).split(cols=[cols])
    result = einop.svd(A, 2)
    assert (result.method, result.passes) == ("gram", 2)
    assert_triplets(np.moveaxis(tensor, cols, -1).reshape(A.shape), result)


def test_slices_that_span_several_slabs():
    tensor = gaussian((3, 1500, 800), np.float32)
    B = streamed(tensor, 2, "rows").split(cols=[1])
    x = gaussian(1500, np.float32)
    np.testing.assert_allclose(B.apply(x), np.einsum("ijk,j", tensor, x), atol=1e-3)


def test_bad_splits():
    A = EinsteinOperator(gaussian((2, 3, 4)), "a", dims=list("abc"))
    for split, message in (
        ({}, "needs a split"),
        ({"rows": "z"}, "unknown"),
        ({"rows": 3}, "from 1"),
    ):
        with pytest.raises(ValueError, match=message):
            A.split(**split)


def test_a_product_of_networks_too_large_to_form_splits_in_any_order_of_its_modes():
    def network(dims, sizes, **labels):
        factors = [gaussian((size, 3), seed=size) for size in sizes]
        A = einop.from_einsum("ar,br,cr->abc", *factors, rows=2, dims=dims)
        modes = {
            dim: labels.get(dim, np.arange(size))
            for dim, size in zip(dims[:2], sizes, strict=False)
        }
        return EinsteinOperator(A, row_shape=modes), factors

    first, (y, x, t) = network(tuple("yxt"), (300, 200, 6))
    second, (X, Y, s) = network(tuple("xys"), (200, 300, 2000), x=np.arange(200)[::-1])
    core = t.T @ t @ ((y.T @ Y) * (x.T @ X[::-1]))
    found = (first @ first.H @ second).split(rows="x")
    weights = gaussian(200)
    expected = (y * (weights @ x)) @ core @ s.T
    np.testing.assert_allclose(found.H.apply(weights), expected, rtol=1e-7, atol=1e-6)


@given(st.sampled_from([4, 6, 8, 12]).flatmap(lambda size: st.permutations(range(size))))
def test_the_modes_that_an_order_implies_give_that_order(order):
    if found := moved_modes(np.array(order)):
        sizes, axes, moves = found
        table = np.arange(len(order)).reshape(sizes)
        for axis, positions in moves.items():
            table = table.take(positions, axis)
        assert table.transpose(axes).ravel().tolist() == order
