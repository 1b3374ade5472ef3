"""Stacks and weights: their modes, their routes, and the reads that each store sees."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from helpers import LABELS, Stream, assert_triplets, gaussian, hidden, labelled_field, peak_bytes
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop import EinsteinOperator


class Store:
    """Stands for a chunked file, and counts how often it is read in all."""

    def __init__(self, array, chunks):
        self.array, self.chunks, self.entries = array, chunks, 0
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key):
        self.entries += self.array[key].size
        return self.array[key]

    @property
    def reads(self):
        return self.entries / self.array.size


def outside_memory(kind, matrix):
    """An operator, and what counts its reads."""
    if kind == "stream":
        source = Stream(matrix, "rows" if len(matrix) >= matrix.shape[1] else "cols")
        return source.operator(), source
    store = Store(matrix, (7, 9))
    if kind == "stored":
        return EinsteinOperator(store), store
    da = pytest.importorskip("dask.array")
    return EinsteinOperator(da.from_array(store, (40, 40), name=False, meta=matrix[:0])), store


@pytest.fixture(autouse=True)
def one_chunk_at_a_time():
    """Dask's threads would race for the counts."""
    try:
        import dask
    except ImportError:
        yield
    else:
        with dask.config.set(scheduler="sync"):
            yield


KINDS = ["stored", "stream", "dask"]


@pytest.mark.parametrize("kinds", [*zip(KINDS, KINDS, strict=True), KINDS], ids="-".join)
@pytest.mark.parametrize(("own", "shared"), [(90, 20), (8, 100), (25, 35)])
@pytest.mark.parametrize("stack", ["vstack", "hstack"])
def test_a_stack_takes_two_reads_of_each_part(stack, own, shared, kinds):
    shape = (own, shared) if stack == "vstack" else (shared, own)
    matrices = [gaussian(shape, dtype) for dtype, _ in zip("dDf", kinds, strict=False)]
    operators, stores = zip(*map(outside_memory, kinds, matrices), strict=True)
    result = einop.svd(getattr(einop, stack)([2 * operators[0], *operators[1:]]), 3)
    assert (result.method, result.passes) == ("gram", 2)
    assert {store.reads for store in stores} == {2}
    assert_triplets(getattr(np, stack)([2 * matrices[0], *matrices[1:]]), result)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stack", ["vstack", "hstack"])
def test_the_iteration_reads_each_part_once_in_a_pass(stack, kind):
    matrices = [gaussian((150, 90)), gaussian((150, 90), seed=2)]
    operators, stores = zip(*(outside_memory(kind, matrix) for matrix in matrices), strict=True)
    ridge = scipy.sparse.eye_array(150, 90)
    result = einop.svd(getattr(einop, stack)([*operators, ridge]), 2, method="ritz")
    assert {store.reads for store in stores} == {result.passes}
    assert_triplets(getattr(np, stack)([*matrices, ridge.toarray()]), result)


def test_parts_that_are_cut_differently_are_read_in_step():
    tensors = gaussian((300, 200, 12), np.float32), gaussian((300, 200, 30), np.float32, 2)
    shapes = {"row_shape": 12, "col_shape": (300, 200), "dtype": np.float32}
    by_last_mode = einop.from_blocks(
        lambda: np.split(np.moveaxis(tensors[0], 2, 0), 8, axis=2), **shapes, along="cols"
    )
    A = einop.hstack([EinsteinOperator(Store(tensors[1], (70, 60, 30)), cols=1), by_last_mode.T])
    result = einop.svd(A, 2)
    assert result.method == "gram"
    assert_triplets(np.concatenate(tensors[::-1], 2).reshape(A.shape), result)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(120, 30), (30, 120)])
@pytest.mark.parametrize(("data", "weight"), ["dd", "fd", "dD", "Ff"])
@pytest.mark.parametrize("method", ["auto", "ritz"])
def test_weights_cost_no_extra_read(method, data, weight, shape, kind):
    matrix, (left, right) = gaussian(shape, data), (gaussian(n, weight, n) for n in shape)
    A, store = outside_memory(kind, matrix)
    plain = einop.svd(A, 2, method=method)
    before = store.reads
    result = einop.svd(einop.diag(left) @ A @ einop.diag(right), 2, method=method)
    assert (result.method, result.U.dtype) == (plain.method, np.result_type(data, weight))
    assert store.reads - before == result.passes <= plain.passes
    assert_triplets(left[:, None] * matrix.astype(result.U.dtype) * right, result)


@pytest.mark.parametrize("kind", KINDS)
def test_passes_are_what_each_store_saw(kind):
    (X, x), (Y, y) = (outside_memory(kind, gaussian((60, 50), seed=seed)) for seed in (1, 2))
    for build in (
        lambda: X @ Y.H,
        lambda: X @ X.H,
        lambda: X + Y - X / 2,
        lambda: einop.vstack([X, X]),
    ):
        if kind == "dask" and build()._parts.backend.kind == "distributed":
            continue  # one graph, which loads each chunk once
        before = x.reads, y.reads
        passes = einop.svd(build(), 2, method="ritz").passes
        assert passes == max(x.reads - before[0], y.reads - before[1])


def test_weights_are_aligned_by_name_and_label():
    field = labelled_field("strings", np.complex128).assign_coords(x=list("abcd"))
    weights = (field.area * 1j + 2).isel(x=[2, 0, 3, 1]).transpose("x", "y")
    A, D = EinsteinOperator(field, cols="t"), einop.diag(weights)
    for found, expected in [
        (D @ A, weights * field),
        ((D.H / 2) @ (D @ A), abs(weights) ** 2 * field / 2),
        ((A.H @ D).H, weights.conj() * field),
        (A.T @ (D + 0 * D), field * weights),
    ]:
        tensor = found.to_dense()
        xr.testing.assert_allclose(tensor, expected.transpose(*tensor.dims).sel(x=tensor.x))


@pytest.mark.parametrize(
    ("weights", "message"), [(2.0, "c \\* A"), ([1, np.nan], "NaN"), ([], "empty")]
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        einop.diag(np.array(weights))


@pytest.mark.parametrize("labels", LABELS)
def test_joining_along_a_mode_undoes_cutting_it(labels):
    field = labelled_field(labels)
    field = field.assign_coords(depth=(("t", "y"), gaussian((6, 3)), {"units": "m"}))
    late = field.isel(t=slice(2, None), y=[2, 0, 1])
    parts = EinsteinOperator(field.isel(t=slice(2)), ["y", "t"]), EinsteinOperator(late, ["t", "y"])
    expected = EinsteinOperator(field, ["y", "t"])
    xr.testing.assert_identical(einop.vstack(parts, "t").to_dense(), expected.to_dense())
    sideways = einop.hstack([part.T for part in parts], "t")
    xr.testing.assert_identical(sideways.to_dense(), expected.T.to_dense())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_new_mode_is_labelled_by_scalar_coordinates(lazy):
    field = labelled_field("dates")
    if lazy:
        pytest.importorskip("dask.array")
        field = field.chunk(x=2)
    runs = xr.concat([field, 2 * field, -field], "run").assign_coords(run=list("abc"))
    parts = [EinsteinOperator(runs.sel(run=run), cols="t") for run in "abc"]
    xr.testing.assert_identical(
        einop.vstack(parts, "run").to_dense(), EinsteinOperator(runs, cols="t").to_dense()
    )
    assert "run" not in einop.vstack(parts, "member").col_coords


def test_a_new_mode_over_unnamed_ones():
    A = einop.vstack([gaussian((4, 3)), hidden(gaussian((4, 3)))], dim="copy")
    assert (A.row_dims, A.row_shape) == (("copy", "row_0"), (2, 4))


def test_mismatches_are_named():
    field = labelled_field("strings")
    A = EinsteinOperator(field, cols="t")

    def beside(other, dim=None):
        return lambda: einop.vstack([A, EinsteinOperator(other, cols=[other.dims[1]])], dim)

    for build, error, message in [
        (beside(field.rename(t="time")), ValueError, r"column modes.*time: 6"),
        (beside(field.isel(t=slice(4))), ValueError, "'t' has size"),
        (beside(field.assign_coords(t=list("uvwxyz"))), ValueError, "labels of dim 't'"),
        (beside(field.assign_coords(y=[1, 2, 3]), "x"), ValueError, "labels of dim 'y'"),
        (beside(field.isel(x=[0]), "run"), ValueError, "'x' has size"),
        (beside(field.rename(y="z"), "y"), ValueError, "without 'y'"),
        (beside(field.drop_vars("y"), "y"), ValueError, "labels on 'y'"),
        (beside(field, "t"), ValueError, "shared column modes"),
        (beside(field, ["a"]), TypeError, "one mode"),
        (lambda: einop.hstack([np.eye(2), np.eye(3)]), ValueError, r"row modes.*\(3,\)"),
        (lambda: einop.vstack([]), ValueError, "at least one"),
        (lambda: einop.vstack(A), TypeError, "list of operators"),
    ]:
        with pytest.raises(error, match=message):
            build()


@given(st.data())
def test_block_matrices(data):
    heights, widths = (data.draw(st.lists(st.integers(1, 5), min_size=1, max_size=3)) for _ in "hw")
    dtypes = st.sampled_from([np.int8, np.float32, np.float64, np.complex128])
    wraps = st.sampled_from([np.asarray, scipy.sparse.coo_array, lambda a: Stream(a).operator()])
    blocks = [
        [(9 * gaussian((h, w), seed=h + w)).astype(data.draw(dtypes)) for w in widths]
        for h in heights
    ]
    A = einop.vstack(einop.hstack(data.draw(wraps)(block) for block in row) for row in blocks)
    matrix = np.block(blocks).astype(A.dtype)
    np.testing.assert_array_equal(A.to_dense(), matrix)
    for which in ("largest", "smallest"):
        assert_triplets(matrix, einop.svd(A, 1, which=which), which)


def test_stacks_offer_their_entries():
    step = scipy.sparse.eye_array(30) - scipy.sparse.eye_array(30, k=1)
    parts = einop.kron(step, np.eye(30)), einop.kron(np.eye(30), step)
    gradient = einop.vstack(parts, dim="direction")
    result = einop.svd(gradient, 2, which="smallest")
    assert result.method == "inverse"
    values = np.linalg.svd(step.toarray(), compute_uv=False)
    np.testing.assert_allclose(result.s, np.sort(np.hypot.outer(values, values), None)[:2])


@pytest.mark.parametrize("kinds", ["dense", "sparse", "dense sparse", *KINDS, "stored dask sparse"])
@pytest.mark.parametrize("stack", ["vstack", "hstack"])
def test_pca_of_a_weighted_stack(stack, kinds):
    def operator(kind, matrix):
        if kind in KINDS:
            return outside_memory(kind, matrix)[0]
        return scipy.sparse.csr_array(matrix) if kind == "sparse" else matrix

    matrices = [3 + gaussian((50, 12), seed=seed) for seed in range(3)]
    A = getattr(einop, stack)(map(operator, kinds.split() * 3, matrices))
    weights = 1 + np.arange(A.shape[1])
    expected = einop.PCA(3).fit(getattr(np, stack)(matrices) * weights)
    found = einop.PCA(3).fit(A @ einop.diag(weights))
    np.testing.assert_allclose(found.mean_, expected.mean_)
    np.testing.assert_allclose(found.components_, expected.components_, atol=1e-8)


def test_plain_weights_keep_the_names_of_what_they_weigh():
    field, weights = labelled_field("dates"), gaussian((3, 4))
    A = EinsteinOperator(field, cols="t")
    found = einop.diag(weights) @ A @ einop.diag(xr.DataArray(np.arange(6), dims="t"))
    expected = A.to_dense() * weights[..., None] * np.arange(6)
    xr.testing.assert_allclose(found.to_dense(), expected)


def test_series_are_matched_by_label():
    field = xr.DataArray(gaussian((3, 3)), {"y": list("abc"), "x": list("abc")}, ("y", "x"))
    A, series, ordered = EinsteinOperator(field), pd.Series([3, 1, 2], list("cab")), [1, 2, 3]
    D = einop.diag(series)
    for found, expected in [
        (D @ A @ D, np.diag(ordered) @ field.values @ np.diag(ordered)),
        (D + A, np.diag(ordered) + field.values),
    ]:
        xr.testing.assert_allclose(found.to_dense(), field.copy(data=expected))
    for image in (A @ series, A.apply(series)):
        np.testing.assert_allclose(image, field.values @ ordered)


def test_stations_are_matched_by_name_when_joining_along_time():
    field = xr.DataArray(gaussian((4, 3, 2)), dims=("t", "station", "x"))
    field = field.assign_coords(name=("station", list("abc")))
    parts = field[:1], field[1:, [2, 0, 1]]
    A = einop.vstack([EinsteinOperator(part, cols="x") for part in parts], "t")
    xr.testing.assert_identical(A.to_dense(), field)


@pytest.mark.parametrize("chunks", [(600, 1), (1, 40), (50, 10)])
def test_weights_on_a_store_whose_panels_do_not_fit(chunks, budget):
    budget(0.15)
    matrix, left, right = gaussian((600, 40)), gaussian(600, np.complex128), gaussian(40)
    plain, store = Store(matrix, chunks), Store(matrix, chunks)
    einop.svd(plain, 2)
    result = einop.svd(einop.diag(left) @ EinsteinOperator(store) @ einop.diag(right), 2)
    assert (result.method, store.reads) == ("gram", plain.reads)
    assert_triplets(left[:, None] * matrix * right, result)


def test_many_stores_are_read_in_step_within_the_budget(budget):
    budget(2)
    stores = [Store(gaussian((20_000, 6), seed=seed), (100, 6)) for seed in range(24)]
    results = []
    peak = peak_bytes(lambda: results.append(einop.svd(einop.hstack(stores), 1)))
    assert (results[0].method, {store.reads for store in stores}) == ("gram", {2})
    assert peak < 6e6, "the data is 23 MB"


@pytest.mark.parametrize("source", ["stream", "dask"])
def test_weights_and_stacks_of_sparse_data_outside_memory(source):
    matrix = scipy.sparse.csr_array(gaussian((300, 40)) * (gaussian((300, 40), seed=2) > 1))
    if source == "dask":
        A = EinsteinOperator(pytest.importorskip("dask.array").from_array(matrix, (100, 40)))
    else:
        slabs = [matrix[:100], matrix[100:]]
        A = einop.from_blocks(slabs.copy, row_shape=300, col_shape=40, dtype=float)
    weights, dense = gaussian(300), matrix.toarray()
    for found, expected in [
        (einop.diag(weights) @ A, weights[:, None] * dense),
        (einop.vstack([A, einop.diag(weights) @ A]), np.vstack([dense, weights[:, None] * dense])),
        (einop.hstack([2 * A, matrix]), np.hstack([2 * dense, dense])),
    ]:
        assert einop.svd(found, 2).method == "gram"
        for method in ("auto", "ritz"):
            assert_triplets(expected, einop.svd(found, 2, method=method))
    B = EinsteinOperator(A, row_shape=(30, 10)).split(rows=1)
    np.testing.assert_array_equal(B.to_dense(), dense.reshape(30, 10, 40))


def test_tables_are_aligned_by_their_labels():
    table = pd.DataFrame(gaussian((4, 3)), list("wxyz"), list("abc"))
    np.testing.assert_array_equal(
        einop.vstack([table[:1], table[1:][list("cab")]]).to_dense(), table
    )
    np.testing.assert_array_equal(
        einop.hstack([table[["a"]], table[["b", "c"]][::-1]]).to_dense(), table
    )
    with pytest.raises(ValueError, match="labels"):
        einop.vstack([table, table.rename(columns={"a": "d"})])


def test_a_wide_sparse_part_stays_sparse_beside_a_stream():
    size = 200_000
    stream = Stream(gaussian((size, 3)))
    A = einop.hstack([stream.operator(), scipy.sparse.identity(size)])._parts.backend
    x = gaussian((1, size + 3))
    np.testing.assert_allclose(A.normal(x), A.adjoint(A.forward(x)), atol=1e-7)
    assert stream.reads == 3


def test_single_precision_parts_are_not_rounded_in_a_double_whole():
    single, other = gaussian((80, 10), np.float32), gaussian((80, 10), seed=2)
    weights = gaussian(80, np.float32)
    D = einop.diag(weights)
    A = einop.hstack([0.1 * Stream(single).operator(), D @ (D @ Stream(other).operator())])
    expected = np.hstack(
        [0.1 * single.astype(float), weights[:, None] * (weights[:, None] * other)]
    )
    assert_triplets(expected, einop.svd(A, 3))


def test_terms_that_lack_a_mode_are_told_which():
    field = xr.DataArray(np.ones((2, 3, 4)), dims=("lat", "lon", "time"))
    with pytest.raises(ValueError, match=r"lacks \['lon'\].*expand_dims"):
        einop.diag(field[:, 0, 0]) + einop.diag(field[..., 0])
