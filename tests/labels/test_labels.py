import numpy as np
import pytest
import xarray as xr
from helpers import LABELS, gaussian, labelled_field

import einop
from einop import EinsteinOperator


@pytest.mark.parametrize("labels", LABELS)
def test_coordinates_reach_the_result(labels):
    field = labelled_field(labels)
    result = einop.svd(field, 6, cols="t")
    assert (result.U.dims, result.V.dims) == (("y", "x", "component"), ("t", "component"))
    for side in (result.U, result.V):
        for name in set(side.coords) - {"component"}:
            assert side[name].variable.identical(field[name].variable)
    assert {"area", "y", *field.t.coords} <= {*result.U.coords, *result.V.coords}
    xr.testing.assert_allclose(result.reconstruct().transpose(*field.dims), field)


@pytest.mark.parametrize("labels", [name for name in LABELS if name != "none"])
def test_permuted_labels_are_aligned(labels):
    field = labelled_field(labels)
    shuffled = field.isel(t=[3, 1, 5, 0, 2, 4], y=[2, 0, 1]).drop_vars("area")
    A, B = EinsteinOperator(field, cols="t"), EinsteinOperator(shuffled, rows=["x", "y"])
    matrix = field.transpose("y", "x", "t").values.reshape(12, 6)
    np.testing.assert_allclose((A - B).to_dense(), 0, atol=1e-14)
    np.testing.assert_allclose(
        (A.H @ B.T.T @ B.H @ A).to_dense(), (matrix.T @ matrix) @ (matrix.T @ matrix)
    )
    np.testing.assert_allclose(A.H @ shuffled.isel(t=0, drop=True), matrix.T @ matrix[:, 3])
    np.testing.assert_allclose(einop.svd(A, 2, start=einop.svd(B, 2)).s, einop.svd(A, 2).s)


def test_labels_that_differ_name_the_dim():
    field = labelled_field("strings")
    A, other = EinsteinOperator(field, cols="t"), field.assign_coords(y=[10.0, 20.0, 31.0])
    B = EinsteinOperator(other, cols="t")
    for attempt in (lambda: A + B, lambda: A.H @ B, lambda: A.H @ other.isel(t=0)):
        with pytest.raises(ValueError, match="dim 'y'"):
            attempt()


def test_extra_dims_come_along():
    field = labelled_field("dates")
    weights = xr.DataArray(gaussian((2, 6)), {"run": ["a", "b"], "t": field.t})
    image = EinsteinOperator(field, cols="t") @ weights
    xr.testing.assert_allclose(image, xr.dot(field, weights).transpose(*image.dims))


def test_the_same_name_on_both_sides():
    matrix, x = gaussian((5, 5)), np.linspace(0, 1, 5)
    A = EinsteinOperator(matrix, row_shape={"x": x}, col_shape={"x": x[::-1]})
    result = einop.svd(A, 5)
    assert result.U.dims == result.V.dims == ("x", "component")
    assert result.reconstruct().dims == A.to_dense().dims == ("x", "x_col")
    np.testing.assert_array_equal(result.to_dataset().x_col, x[::-1])
    np.testing.assert_allclose((A**2).to_dense(), matrix @ matrix[::-1])
    np.testing.assert_allclose((A @ A).to_dense(), matrix @ matrix[::-1])


def test_a_dim_that_is_already_called_component():
    wind = xr.DataArray(gaussian((2, 4, 5)), {"component": ["u", "v"]}, ("component", "x", "t"))
    result = einop.svd(wind, 5, cols="t")
    assert result.U.dims == ("component", "x", "component_")
    xr.testing.assert_allclose(result.reconstruct(), wind)
    assert result.truncate(3).to_dataset().sizes == {
        "component": 2,
        "x": 4,
        "t": 5,
        "component_": 3,
    }


def test_implicit_tensors_keep_names():
    a = EinsteinOperator(gaussian((2, 2)), row_shape={"x": ["l", "r"]}, col_shape={"x": ["l", "r"]})
    b = EinsteinOperator(gaussian((3, 3)), row_shape={"y": 3}, col_shape={"y": 3})
    for A in (einop.kron(a, b), einop.kronsum(a, b), 2 * einop.kron(a, b).H ** 2):
        assert A.row_dims == A.col_dims == ("x", "y")
        assert list(A.row_coords["x"].values) == ["l", "r"]
    u = xr.DataArray(gaussian((2, 3)), {"x": ["l", "r"]}, ("x", "r"))
    v = xr.DataArray(gaussian((4, 3)), dims=("t", "r"))
    xr.testing.assert_allclose(einop.from_einsum("xr,tr->xt", u, v).to_dense(), xr.dot(u, v))


def test_scalar_coordinates_that_differ_are_kept_apart():
    field = xr.DataArray(gaussian((20, 2, 5)), {"level": [500, 200], "run": 1}, ("t", "level", "x"))
    low, high = (EinsteinOperator(field.sel(level=level), cols="t") for level in (500, 200))
    result = einop.svd(low @ high.H, 2)
    for both in (result.to_dataset(), result.reconstruct(), (low @ high.H).to_dense()):
        assert (both.level, both.level_col, both.run) == (500, 200, 1)
        assert "run_col" not in both.coords
    expected = field.sel(level=500) - field.sel(level=200)
    xr.testing.assert_identical((low - high).to_dense(), expected.T)


def test_a_tensor_after_the_at_sign_is_sent_to_apply():
    with pytest.raises(ValueError, match=r"A\.apply"):
        EinsteinOperator(gaussian((3, 4, 5)), cols=2) @ gaussian((4, 5))


FILES = xr.DataArray(gaussian((4, 3, 3)), {"t": [1, 2, 3, 4], "y": [10, 20, 30]}, ("t", "y", "x"))


@pytest.mark.parametrize(
    "shapes",
    [
        {"row_shape": {"t": FILES.t}, "col_shape": {"y": FILES.y, "x": 3}},
        {"row_shape": {"t": 4}, "col_shape": {"y": 3, "x": 3}},
        {"row_shape": (4,), "col_shape": (3, 3)},
    ],
)
def test_labelled_slabs_are_aligned(shapes):
    slabs = [FILES[:1], FILES[1:, ::-1].transpose("x", "y", "t")]
    stream = einop.from_blocks(lambda: slabs, dtype=float, **shapes)
    np.testing.assert_array_equal(stream.to_dense(), FILES)
    slabs[1] = slabs[1].assign_coords(y=[30, 20, 11])
    with pytest.raises(ValueError, match="'y'"):
        stream.to_dense()


def test_slabs_out_of_order_are_refused():
    shapes = {"row_shape": {"t": FILES.t}, "col_shape": {"y": 3, "x": 3}, "dtype": float}
    with pytest.raises(ValueError, match="'t'"):
        einop.from_blocks(lambda: [FILES[2:], FILES[:2]], **shapes).to_dense()


def test_a_labelled_result_of_a_callable_is_aligned():
    def blend(weights):
        return FILES.dot(xr.DataArray(weights, dims="t"))[::-1].T

    A = EinsteinOperator(blend, row_shape={"y": FILES.y, "x": 3}, col_shape={"t": 4})
    np.testing.assert_allclose(A.apply([0, 1, 0, 0]), FILES[1])


@pytest.mark.parametrize("labels", ["dates", "multiindex"])
def test_the_label_that_weights_were_cut_at_renames_no_mode(labels):
    field = labelled_field(labels).assign_coords(month=("t", [1, 1, 2, 2, 3, 3]))
    weights = einop.diag(xr.ones_like(field.isel(t=0)))
    A = weights @ EinsteinOperator(field, cols="t")
    for operator in A, A.H:
        result = einop.svd(operator, 6)
        for whole in result.reconstruct(), operator.to_dense():
            xr.testing.assert_allclose(whole.transpose(*field.dims), field)
        assert result.to_dataset().month.dims == ("t",)
    xr.testing.assert_allclose((weights @ field).transpose(*field.dims), field)
