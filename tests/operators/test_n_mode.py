import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import Stream, assert_triplets, gaussian, labelled_field, peak_bytes

import einop
from einop import EinsteinOperator

FIELD = xr.DataArray(gaussian((3, 4, 5, 6)), {"y": [1, 2, 3, 5]}, ("z", "y", "x", "t"))
DATA = EinsteinOperator(FIELD, cols="t")


def between(rows, cols):
    entries = gaussian((*rows.values(), *cols.values()), seed=2)
    matrix = entries.reshape(np.prod([*rows.values()]), -1)
    return EinsteinOperator(matrix, row_shape=rows, col_shape=cols), entries


@pytest.mark.parametrize(
    ("rows", "cols", "dims"),
    [
        ({"y": 4}, {"y": 4}, "zyx"),
        ({"k": 2, "l": 7}, {"y": 4}, "zklx"),
        ({"k": 2}, {"x": 5, "z": 3}, "ky"),
        ({"x": 5, "y": 4}, {"x": 5, "y": 4}, "zxy"),
    ],
)
def test_the_row_modes_take_the_place_of_the_first_that_is_consumed(rows, cols, dims):
    A, entries = between(rows, cols)
    gives = "".join(rows).upper()
    result = "".join(name.upper() if name in rows else name for name in dims)
    expected = np.einsum(f"{gives}{''.join(cols)},zyxt->{result}t", entries, FIELD.values)
    for product in A @ DATA, (DATA.H @ A.H).H:
        assert product.row_dims == tuple(dims)
        np.testing.assert_allclose(product.to_dense(), expected)
    assert_triplets(expected.reshape(-1, 6), einop.svd(A @ DATA, 3))


def test_it_is_one_contraction_and_no_kronecker_product():
    calls, side = [], {"z": 40, "y": 50, "x": 60}
    along_y = EinsteinOperator(
        lambda stack: calls.append(stack.shape) or stack.cumsum(0),
        row_shape={"y": 50},
        col_shape={"y": 50},
        batched=True,
        dtype=float,
    )
    x = gaussian((40, 50, 60))
    B = einop.diag(xr.DataArray(x, dims=tuple(side)))
    np.testing.assert_allclose((along_y @ B).apply(x), (x * x).cumsum(1))
    assert calls == [(50, 2400)]
    dense, _ = between({"y": 50}, {"y": 50})
    assert peak_bytes(lambda: (dense @ B).apply(x)) < 4 * x.nbytes


def test_weights_on_one_mode_keep_the_labels_and_cost_no_read():
    field = labelled_field("dates").transpose("y", "x", "t")
    weights = einop.diag(field.y.isel(y=[2, 0, 1]).drop_vars("height"))
    product = weights @ EinsteinOperator(field, cols="t")
    np.testing.assert_allclose(product.to_dense().sortby("y"), field * field.y)
    assert "area" in (einop.diag(field.y) @ EinsteinOperator(field, cols="t")).row_coords

    reads = []
    for by in 1, einop.diag(xr.DataArray(np.arange(1.0, 51), dims="y")):
        stream = Stream(gaussian((2000, 20)))
        einop.svd(by * EinsteinOperator(stream.operator(), row_shape={"y": 50, "x": 40}), 3)
        reads.append(stream.reads)
    assert reads[0] == reads[1]


def test_expand_dims_lets_operators_on_different_modes_be_added():
    grid = {"y": [5, 3, 2, 1], "x": 5}
    (Y, y), (X, x) = between({"y": 4}, {"y": 4}), between({"x": 5}, {"x": 5})
    total = Y.expand_dims(grid) + X.expand_dims(grid)
    assert total.row_dims == total.col_dims == ("y", "x") and total.col_coords["y"][0] == 5
    np.testing.assert_allclose(total @ np.eye(20), np.kron(y, np.eye(5)) + np.kron(np.eye(4), x))
    with pytest.raises(ValueError, match="do not match"):
        Y + total


def test_expand_dims_puts_the_operators_other_modes_last():
    A, entries = between({"k": 2, "x": 5}, {"x": 5, "l": 3})
    wide = A.expand_dims({"x": 5, "y": 4})
    assert (wide.row_dims, wide.col_dims) == (("x", "y", "k"), ("x", "y", "l"))
    np.testing.assert_allclose(wide.to_dense(), np.einsum("kxXl,yY->xykXYl", entries, np.eye(4)))


def test_an_expanded_operator_is_solved_and_inverted_through_its_factor():
    line = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(30, 30))
    A = EinsteinOperator(line, row_shape={"x": 30}, col_shape={"x": 30}).expand_dims({"y": 3000})
    result = einop.svd(A, 3, which="smallest")
    assert result.method == "kronecker"
    np.testing.assert_allclose(result.s, np.linalg.eigvalsh(line.toarray())[0])
    x = gaussian(90_000)
    np.testing.assert_allclose(einop.inv(A) @ (A @ x), x, atol=1e-12)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: between({"x": 5}, {"y": 4})[0] @ DATA, ValueError, r"\['x'\] twice"),
        (lambda: between({"y": 4}, {"Y": 4})[0] @ DATA, ValueError, "Y: 4"),
        (lambda: between({"k": 4}, {"y": 4, "w": 2})[0] @ DATA, ValueError, "w: 2"),
        (lambda: between({"y": 3}, {"y": 3})[0] @ DATA, ValueError, "'y' has size 3"),
        (
            lambda: einop.diag(FIELD.y.assign_coords(y=[1, 2, 3, 4])) @ DATA,
            ValueError,
            "4 is absent",
        ),
        (lambda: EinsteinOperator(np.eye(4), col_shape={"y": 4}) @ DATA, ValueError, "must name"),
        (lambda: DATA.expand_dims({"y": 7}), ValueError, "'y' has size 7"),
        (lambda: DATA.expand_dims({"y": [1, 2, 3, 4]}), ValueError, "labels of dim 'y'"),
        (lambda: DATA.expand_dims(["w"]), TypeError, "must map"),
        (lambda: einop.diag([1.0]).expand_dims({"y": 2}), ValueError, "name them"),
    ],
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
