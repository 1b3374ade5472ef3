import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import Stream, gaussian, hidden, labelled_field, second_difference, stokes
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop import EinsteinOperator

K, B = second_difference(6), gaussian((2, 6))
WHOLE = np.block([[K.toarray(), B.T], [B, np.zeros((2, 2))]])
SYSTEM = einop.block({"u": {"p": B.T, "u": K}, "p": {"u": B, "p": None}})


def climate():
    field = labelled_field("dates").drop_vars("area")
    return xr.Dataset(
        {
            "sst": field,
            "index": field.isel(y=0, x=0, drop=True) ** 2,
            "z": field.isel(x=1).T,
        }
    )


def flat(dataset):
    return np.concatenate(
        [own.transpose(..., "t").values.reshape(-1, 6) for own in dataset.values()]
    )


def test_flat_vectors_hold_the_fields_in_the_order_of_the_rows():
    np.testing.assert_array_equal(SYSTEM @ np.eye(8), WHOLE)
    assert repr(SYSTEM).startswith("<EinsteinOperator {'u': (6,), 'p': (2,)} by {'u': (6,), 'p'")


def test_other_columns_come_in_the_order_of_first_appearance():
    A = einop.block({"r": {"b": np.ones((1, 2))}, "s": {"a": [[2.0]], "b": np.full((1, 2), 3)}})
    np.testing.assert_array_equal(A @ np.eye(3), [[1, 1, 0], [3, 3, 2]])


@given(st.permutations("up"), st.sampled_from([(), (3,), (2, 1)]))
def test_tensors_match_by_key_with_any_extra_modes(keys, extra):
    x = gaussian((8, *extra))
    parts = {"u": x[:6], "p": x[6:]}
    for image in SYSTEM.apply({key: parts[key] for key in keys}), SYSTEM.apply(x):
        assert list(image) == ["u", "p"]
        np.testing.assert_allclose(np.concatenate([*image.values()]), np.tensordot(WHOLE, x, 1))


def test_extra_modes_are_aligned_among_the_fields():
    A = EinsteinOperator(climate(), rows="t")
    x = climate().rename(t="run")
    shuffled = {**x, "z": x.z.isel(run=slice(None, None, -1))}
    np.testing.assert_allclose(A @ shuffled, flat(climate()).T @ flat(climate()))


def test_the_algebra_matches_by_key():
    turned = einop.block({"p": {"p": 2 * np.eye(2)}, "u": {"u": np.eye(6)}})
    weights = np.r_[np.ones(6), 2, 2]
    for A, expected in [
        (SYSTEM + turned, WHOLE + np.diag(weights)),
        (SYSTEM @ turned @ SYSTEM, WHOLE * weights @ WHOLE),
        (SYSTEM @ einop.diag({"p": [2, 2], "u": np.ones(6)}) @ SYSTEM.H, WHOLE * weights @ WHOLE),
        (SYSTEM - np.eye(8), WHOLE - np.eye(8)),
        (einop.inv(SYSTEM) ** 2, np.linalg.inv(WHOLE @ WHOLE)),
        (einop.vstack([SYSTEM, SYSTEM @ turned]), np.vstack([WHOLE, WHOLE * weights])),
    ]:
        np.testing.assert_allclose(A @ np.eye(8), expected, atol=1e-10)
    assert list((np.eye(8) + SYSTEM) @ {"p": [1, 1], "u": np.ones(6)}) == ["u", "p"]


def test_dense_blocks_are_a_dict_and_a_matrix():
    dense = SYSTEM.to_dense()
    np.testing.assert_array_equal(dense["p"]["u"], B)
    np.testing.assert_array_equal(dense, WHOLE)
    np.testing.assert_allclose(einop.svd(SYSTEM, 8).reconstruct()["u"]["p"], B.T, atol=1e-12)


def test_every_other_entry_point():
    values = np.linalg.svd(WHOLE).S
    np.testing.assert_allclose(einop.svds(SYSTEM, 2, v0={"p": [1, 2], "u": B[0]})[1], values[1::-1])
    np.testing.assert_allclose(
        einop.svd(SYSTEM, 2, which="smallest", inverse=einop.inv(SYSTEM)).s, values[:-3:-1]
    )
    process = einop.bidiagonalize(SYSTEM, 3, start={"p": [1, 0], "u": np.zeros(6)})
    np.testing.assert_allclose(SYSTEM.apply(process.P)["u"], process.Q["u"] @ process.B, atol=1e-12)
    assert process.R["p"].shape == (2,) and einop.compare(SYSTEM, 2)["einop"].status == "ok"
    np.testing.assert_allclose(einop.compress(SYSTEM, 8).reconstruct(), WHOLE, atol=1e-12)
    _, _, Vh = einop.svd(SYSTEM, 3).truncate(2)
    assert Vh["u"].shape == (2, 6)


@pytest.mark.parametrize("side", ["rows", "cols"])
@pytest.mark.parametrize("chunks", [None, {"t": 2}])
def test_a_dataset_goes_into_svd_as_into_pca(side, chunks):
    data = climate()
    if chunks:
        pytest.importorskip("dask")
    result = einop.svd(data.chunk(chunks) if chunks else data, 6, **{side: "t"})
    np.testing.assert_allclose(result.s, np.linalg.svd(flat(data)).S)
    patterns = result.V if side == "rows" else result.U
    assert {name: own.dims[:-1] for name, own in patterns.items()} == {
        "sst": ("y", "x"),
        "index": (),
        "z": ("y",),
    }
    model = einop.PCA(6, sample_dims="t", center=False).fit(data)
    np.testing.assert_allclose(abs(model.components_.z), abs(patterns.z.T), atol=1e-9)
    rebuilt = result.reconstruct()
    for name, own in data.items():
        xr.testing.assert_allclose(rebuilt[name].transpose(*own.dims), own)


def test_a_dataset_of_no_triplets_can_start_a_solve():
    nothing = einop.svd(climate(), threshold=1e9, cols="t")
    assert nothing.U.sst.shape == (3, 4, 0) and not nothing.reconstruct().sst.any()
    again = einop.svd(climate(), 2, cols="t", start=nothing)
    assert einop.svd(climate(), 3, cols="t", start=again).converged


def test_weights_act_on_each_variable_of_a_dataset():
    data = climate()[["sst", "z"]]
    weighted = einop.diag(data.y) @ EinsteinOperator(data, cols="t")
    np.testing.assert_allclose(flat(weighted.to_dense()), flat(data * data.y))
    by_variable = einop.diag(xr.ones_like(data.isel(t=0)) * data.y) @ EinsteinOperator(
        data, cols="t"
    )
    np.testing.assert_allclose(flat(by_variable.to_dense()), flat(data * data.y))


def test_a_system_of_entries_costs_what_the_assembled_matrix_does():
    K, B = stokes(12)
    line = second_difference(12)
    for blocks in [
        {"u": {"u": K, "p": EinsteinOperator(B).H}, "p": {"u": B}},
        {
            "u": {"u": einop.kronsum(line, line), "p": np.ones((144, 1))},
            "p": {"u": np.ones((1, 144))},
        },
    ]:
        A = einop.block(blocks)
        assembled = scipy.sparse.csr_array(np.asarray(A.to_dense()))
        ours, theirs = (einop.svd(own, 4, which="smallest") for own in (A, assembled))
        assert ours.method == theirs.method and ours.products <= 1.2 * theirs.products
        np.testing.assert_allclose(ours.s, np.linalg.svd(assembled.toarray()).S[:-5:-1])


@pytest.mark.parametrize("wrap", [hidden, lambda matrix: Stream(matrix).operator()])
def test_otherwise_it_stays_matrix_free(wrap):
    A = einop.block({"u": {"u": K, "p": wrap(B).H}, "p": {"u": wrap(B)}})
    result = einop.svd(A, 2, which="smallest")
    assert result.method == "ritz"
    np.testing.assert_allclose(result.s, np.linalg.svd(WHOLE).S[:-3:-1])


def staggered():
    def on(rows, cols):
        return EinsteinOperator(
            gaussian((len(rows), len(cols))), row_shape={"x": rows}, col_shape={"x": cols}
        )

    edges, centres = [0, 1, 2], [0.5, 1.5]
    inner = einop.block({("a", 1): {"p": on(edges, centres)}, 7: {"p": on(centres, centres)}})
    plain = EinsteinOperator(gaussian((4, 2)), row_shape=(2, 2))
    return einop.block({"u/v": {"w": inner}, "u_v": {"w": plain}})


@pytest.mark.parametrize(
    "make", [staggered, lambda: SYSTEM, lambda: EinsteinOperator(climate(), cols="t")]
)
@pytest.mark.parametrize("threshold", [0.1, 1e9])
def test_results_save_and_load(make, threshold, tmp_path):
    pytest.importorskip("h5netcdf")

    def assert_same(first, second):
        assert type(first) is type(second)
        if isinstance(first, dict):
            assert list(first) == list(second)
            [*map(assert_same, first.values(), second.values())]
        elif isinstance(first, np.ndarray):
            np.testing.assert_array_equal(first, second, strict=True)
        else:
            xr.testing.assert_identical(first, second)

    result = einop.svd(make(), threshold=threshold)
    result.save(tmp_path / "a.nc")
    for name in "U", "s", "V":
        assert_same(getattr(einop.load(tmp_path / "a.nc"), name), getattr(result, name))


def test_fields_that_disagree_on_a_dim_get_their_own_in_one_dataset():
    dataset = einop.svd(staggered(), 2).to_dataset()
    assert not any(own.isnull().any() for own in dataset.values())
    assert [own.shape for own in dataset.values()] == [
        (3, 2),
        (2, 2),
        (2, 2, 2),
        (2,),
        (2, 2),
        (2,),
    ]


def test_each_field_is_drawn():
    pytest.importorskip("matplotlib")
    figure = einop.svd(climate(), 2, cols="t").plot("U")
    titles = [axes.get_title().split(", s =")[0] for axes in figure.axes if axes.get_title()]
    assert titles == [f"U[{i}], {name}" for i in range(2) for name in ("sst", "index", "z")]
    many = einop.diag({f"layer {i}": np.full(3, 1.0 + i) for i in range(9)})
    assert "layer 8" in einop.svd(many, 1).plot("V").axes[0].get_title()


def named(*sizes, dim="x"):
    return EinsteinOperator(np.ones(sizes), row_shape={dim: sizes[0]})


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: SYSTEM @ {"u": np.ones(6)}, ValueError, "lacks the field 'p'"),
        (lambda: SYSTEM @ {"u": np.ones(6), "P": [1, 1]}, ValueError, "unknown field 'P'"),
        (lambda: SYSTEM @ {"u": np.ones(6), "p": 1}, ValueError, r"field 'p' .* has shape \(\)"),
        (lambda: SYSTEM @ {"u": np.ones((6, 2)), "p": [1, 1]}, ValueError, "none is broadcast"),
        (lambda: SYSTEM.apply(np.ones(6)), ValueError, "give a dict"),
        (lambda: EinsteinOperator(B) @ {"u": np.ones(6)}, TypeError, "give one tensor"),
        (lambda: SYSTEM + einop.diag({"u": np.ones(6), "q": [1, 1]}), ValueError, "field 'q'"),
        (lambda: SYSTEM @ einop.diag({"u": np.ones(5), "p": [1, 1, 1]}), ValueError, "field 'u'"),
        (lambda: SYSTEM @ einop.diag(np.ones((2, 4))), ValueError, "only one side"),
        (lambda: einop.block([[K]]), TypeError, "row: {col"),
        (lambda: einop.block({"u": K}), TypeError, "row: {col"),
        (lambda: einop.block({}), ValueError, "no blocks"),
        (lambda: einop.block({"u": {"u": K}, "p": {}}), ValueError, "row 'p' has no block"),
        (lambda: einop.block({"u": {"u": K, "p": None}}), ValueError, "column 'p' has no block"),
        (lambda: einop.block({"u": {"u": 1}}), ValueError, r"block \['u'\]\['u'\]"),
        (lambda: einop.block({"u": {"u": K, "p": B}}), ValueError, r"row 'u' .*\['p'\] has \(2,\)"),
        (lambda: einop.block({0: {0: named(2, 3), 1: named(2, 3, dim="y")}}), ValueError, "y: 2"),
        (lambda: einop.svd(climate(), 1), ValueError, "cols='t'"),
        (lambda: einop.svd(climate(), 1, cols=1), ValueError, "names of dims"),
        (lambda: einop.svd(climate(), 1, cols="T"), ValueError, "unknown mode name 'T'"),
        (lambda: einop.svd(climate(), 1, cols="y"), ValueError, "variable 'index' lacks"),
    ],
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
