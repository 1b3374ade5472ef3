"""Options and wrappers that should cost nothing keep the cheap route, and each choice is logged."""

import logging

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, planted, second_difference

import einop

LINE = second_difference(300)
MASS = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], shape=(300, 300), format="csr") / 6
CHEAP_ROUTES = {
    "inverse": lambda: (LINE, "smallest"),
    "kronecker": lambda: (einop.kron(second_difference(30), gaussian((12, 10))), "smallest"),
    "gram": lambda: (Stream(gaussian((400, 300))).operator(), "largest"),
}


@pytest.mark.parametrize("option", ["start", "callback", "basis_size", "max_restarts"])
@pytest.mark.parametrize("method", CHEAP_ROUTES)
def test_an_option_keeps_the_route(method, option):
    A, which = CHEAP_ROUTES[method]()
    plain, steps = einop.svd(A, 3, which=which), []
    given = {"start": plain, "callback": steps.append, "basis_size": 20, "max_restarts": 50}
    result = einop.svd(A, 3, which=which, **{option: given[option]})
    assert result.method == plain.method == method
    assert result.products <= 2 * plain.products and bool(steps) == (option == "callback")
    np.testing.assert_allclose(result.s, plain.s, rtol=1e-8)


@pytest.mark.parametrize("sizes", [{"ncv": 20, "maxiter": 50}, {"ncv": 3, "maxiter": 1}])
def test_svds_keeps_the_factorisation(sizes):
    options = {**sizes, "v0": np.ones(2000), "return_singular_vectors": False}
    values = einop.svds(second_difference(2000), 2, which="SM", **options)
    np.testing.assert_allclose(values, 4 * np.sin(np.pi * np.arange(1, 3) / 4002) ** 2, rtol=1e-6)


def in_energy_norm(stiffness):
    back = einop.inv(einop.cholesky(MASS.astype(stiffness.dtype)))
    return back.H @ einop.EinsteinOperator(stiffness) @ back


def unclamped():
    return LINE - scipy.sparse.diags([np.r_[1.0, np.zeros(298), 1]], [0])


WITH_INVERSES = {
    "energy norm": lambda: in_energy_norm(LINE),
    "singular": lambda: in_energy_norm(unclamped().tocsr()),
    "complex": lambda: in_energy_norm(LINE + 0.01j * scipy.sparse.eye(300)).H,
    "single": lambda: in_energy_norm((LINE + 0.01 * scipy.sparse.eye(300)).astype("f4")),
    "an inverse": lambda: 1e150 * einop.inv(LINE + 1e-3 * gaussian((300, 300))),
    "weighted": lambda: einop.diag(np.linspace(1, 9, 300)) @ einop.inv(MASS) @ LINE,
    "a power": lambda: (einop.inv(MASS) @ einop.EinsteinOperator(LINE + MASS / 100)) ** 2,
}


@pytest.mark.parametrize("case", WITH_INVERSES)
def test_the_inverses_of_factors_are_used(case, monkeypatch):
    A = WITH_INVERSES[case]()
    matrix = A @ np.eye(300, dtype=A.dtype)
    monkeypatch.delattr("einop._backends.base.Backend.to_matrix")
    result = einop.svd(A, 3, which="smallest")
    assert result.method == "inverse" and result.products <= 60
    assert_triplets(matrix, result, "smallest")


@pytest.mark.parametrize("method", ["auto", "inverse"])
@pytest.mark.parametrize("shape", [(200, 200), (260, 200), (200, 260)])
def test_a_strided_array_past_the_budget_is_still_in_memory(shape, method, budget):
    budget(0.1)
    matrix = planted(shape, np.logspace(0, -7, 200)).repeat(2, 0).repeat(2, 1)[::2, ::2]
    result = einop.svd(2 * einop.EinsteinOperator(matrix), 3, which="smallest", method=method)
    assert result.method == "inverse"
    assert_triplets(2 * matrix, result, "smallest")


def test_each_choice_is_logged_with_its_reason(caplog):
    with caplog.at_level(logging.DEBUG, "einop"):
        einop.svd(hidden(planted((90, 80), np.logspace(0, -9, 5))), 5)
    assert {(record.name, record.levelname) for record in caplog.records} == {("einop", "DEBUG")}
    for words in (
        "passing over the dense SVD: the entries are hidden",
        "leaving Lanczos on AᴴA: squaring in float64 loses a value",
        "taking Golub-Kahan",
    ):
        assert words in caplog.text
