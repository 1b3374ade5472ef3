"""Sums and products: what they accept, what they offer, and how far they may be nested."""

import copy
import functools
import pickle

import numpy as np
import opt_einsum
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import assert_triplets, gaussian, hidden, peak_bytes, second_difference

import einop
from einop import EinsteinOperator


def rotation(seed, dtype=np.float64):
    return np.linalg.qr(gaussian((6, 6), dtype, seed)).Q


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, scipy.sparse.dia_matrix, np.asarray])
def test_a_matrix_may_stand_on_either_side_of_a_sum(wrap):
    a, b = gaussian((6, 6), np.float32), np.triu(gaussian((6, 6), np.float32, 2))
    A = EinsteinOperator(a, row_shape={"y": 2, "x": 3}, col_shape={"t": 6})
    for found, expected in [
        (wrap(b) + A, a + b),
        (wrap(b) - A, b - a),
        (A - wrap(b), a - b),
        (sum([A, wrap(b), A]), 2 * a + b),
        (0 - A, -a),
    ]:
        assert (found.row_dims, found.dtype) == (("y", "x"), np.float32)
        np.testing.assert_allclose(found.to_dense().values.reshape(6, 6), expected, atol=1e-6)
    with pytest.raises(TypeError):
        1 + A


def test_sparse_sums_and_products_offer_their_entries():
    line, weights = second_difference(300), np.linspace(1, 2, 300)
    L, D = EinsteinOperator(line), einop.diag(weights)
    A = (0.5j * L**0 - D @ L).H @ L + D
    matrix = (0.5j * np.eye(300) - weights[:, None] * line.toarray()).conj().T @ line + np.diag(
        weights
    )
    entries = A._parts.backend.entries()
    assert A._parts.backend.traits.entries and entries.nnz < 5 * 300
    np.testing.assert_allclose(entries.toarray(), matrix)
    assert_triplets(matrix, einop.svd(A, 2, which="smallest"), "smallest")


def test_a_product_that_would_fill_in_is_not_formed():
    size = 20_000
    arrow = EinsteinOperator(scipy.sparse.vstack([np.ones((1, size)), scipy.sparse.eye(size)]))
    assert peak_bytes(lambda: einop.svd(arrow.H @ arrow, 1)) < size**2 / 4
    assert not (arrow.H @ arrow)._parts.backend.traits.entries


def test_the_norm_of_a_large_kronsum_needs_no_products():
    a, b = gaussian((20, 20), np.complex128), second_difference(300)
    expected = scipy.sparse.linalg.norm(scipy.sparse.kronsum(b, a))
    assert einop.kronsum(a, b)._parts.backend.frobenius_norm() == pytest.approx(expected)
    A = einop.kronsum(b, b, b)._parts.backend
    assert A.frobenius_norm() ** 2 == pytest.approx(300**3 * 36 + 3 * 300**2 * 2 * 299)


@pytest.mark.parametrize(("count", "distinct"), [(10_000, 3), (1000, 1000)])
def test_a_running_average(count, distinct):
    matrices = gaussian((distinct, 6, 6), np.float32)
    operators = list(map(EinsteinOperator, matrices))
    B, b = operators[0], matrices[0].astype(float)
    for step in range(count):
        B = 0.1 * operators[step % distinct] + B * 0.9
        b = 0.1 * matrices[step % distinct].astype(float) + b * 0.9
    assert B.dtype == np.float32
    assert_triplets(b, einop.svd(pickle.loads(pickle.dumps(B)), 2), tol=1e-5)


STEPS = {
    "scale": lambda B, A, _: -1.001 * B,
    "product": lambda B, A, _: (A @ B) / 1.001,
    "double": lambda B, A, _: (B + B) / 2,
    "weights": lambda B, A, xp: xp.diag(np.linspace(0.999, 1.001, 6)) @ (1j * B).T,
    "horner": lambda B, A, _: A @ B / 2 + A,
    "transposes": lambda B, A, _: (B @ A).T,
    "symmetrise": lambda B, A, _: (B + B.T) / 2,
    "stack": lambda B, A, xp: xp.hstack([B, A]) @ xp.vstack([A, A / 2]) / 2,
    "kron": lambda B, A, xp: xp.kron(np.ones((1, 1)), B + A) / 2,
    "square": lambda B, A, _: B @ B,
}
FLAT = "scale", "product", "double", "weights"


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_works_or_meets_a_limit(name):
    a, step = rotation(1, np.complex128), STEPS[name]
    A, b = EinsteinOperator(a), rotation(2)
    built = [(EinsteinOperator(b), b)]
    try:
        for _ in range(1000):
            B, b = built[-1]
            built.append(
                (EinsteinOperator(step(B, A, einop), row_shape=6, col_shape=6), step(b, a, np))
            )
    except ValueError as error:
        assert name not in FLAT and "the limit of" in str(error)
    # Those that double their work at each step are checked while that is still quick.
    B, b = built[4 if name in ("square", "symmetrise") else -1]
    for twin in (copy.deepcopy(B), pickle.loads(pickle.dumps(B))):
        np.testing.assert_allclose(twin.to_dense(), b, atol=1e-9)
    assert_triplets(b, einop.svd(B, 1))
    assert_triplets(b, einop.svd(B, error=0.9, method="ritz"))


@pytest.mark.parametrize("power", [10**6 + 1, 10**12, 10**400])
def test_a_huge_power_is_refused_at_once(power):
    with pytest.raises(ValueError, match="limit of 1,000,000"):
        EinsteinOperator(np.eye(3)) ** power


def test_a_long_power():
    a = rotation(1)
    np.testing.assert_allclose(
        (hidden(a) ** 2000).H @ np.ones(6), np.linalg.matrix_power(a, 2000).sum(0)
    )


def test_kron_of_itself_meets_a_limit():
    with pytest.raises(ValueError, match="limit of 63"):
        functools.reduce(lambda B, _: einop.kron(B, B), range(40), np.eye(2))


def test_scales_out_of_range_are_kept_apart():
    A = 1e-200 * (1e-200 * EinsteinOperator(1e300 * np.eye(2)))
    np.testing.assert_allclose(A @ np.ones(2), 1e-100)


SYMBOLS = [opt_einsum.get_symbol(number) for number in range(200)]


@pytest.mark.parametrize("count", [12, 50, 70])
def test_a_cp_tensor_of_many_factors(count):
    sizes = np.ones(count, int)
    sizes[np.linspace(0, count - 1, 12, dtype=int)] = 2
    factors = [1 + gaussian((size, 3), seed=mode) / 4 for mode, size in enumerate(sizes)]
    rank, *modes = SYMBOLS[: count + 1]
    subscripts = ",".join(mode + rank for mode in modes) + "->" + "".join(modes)
    A = einop.from_einsum(subscripts, *factors, cols=count // 2)
    terms = [functools.reduce(np.kron, [factor[:, r] for factor in factors]) for r in range(3)]
    assert_triplets(sum(terms).reshape(A.shape), einop.svd(A, error=1e-3))


@pytest.mark.parametrize("ring", [False, True])
def test_a_train_of_fifty_cores_with_a_hundred_indices(ring):
    bonds, modes = [*SYMBOLS[:50], SYMBOLS[0 if ring else 50]], SYMBOLS[100:150]
    cores = [gaussian((3, 2 if at % 5 == 0 else 1, 3), seed=at) for at in range(50)]
    order = np.random.default_rng(0).permutation(50)
    inputs = ",".join(bonds[at] + modes[at] + bonds[at + 1] for at in order)
    A = einop.from_einsum(f"{inputs}->{''.join(modes)}", *(cores[at] for at in order), rows=25)
    chain = functools.reduce(lambda x, y: np.tensordot(x, y, 1).reshape(3, -1, 3), cores)
    tensor = np.einsum("aia->i" if ring else "aib->i", chain)
    assert_triplets(tensor.reshape(32, 32), einop.svd(A, 2))
    assert A._parts.backend.frobenius_norm() == pytest.approx(np.linalg.norm(tensor))


@pytest.mark.parametrize("count", [6, 16, 50])
def test_the_order_found_for_cp_is_near_the_best(count):
    rank, *modes = SYMBOLS[: count + 1]
    subscripts = ",".join(mode + rank for mode in modes) + "->" + "".join(modes)
    A = einop.from_einsum(subscripts, *np.ones((count, 4, 5)), cols=count // 2)
    assert A._parts.backend.cost.work <= 2 * 5 * sum(A.shape)


def test_a_huge_dense_product_with_a_sparse_matrix_is_refused():
    identity = scipy.sparse.identity(10**6, format="csr")
    with pytest.raises(ValueError, match="lazy product"):
        identity @ EinsteinOperator(identity)
