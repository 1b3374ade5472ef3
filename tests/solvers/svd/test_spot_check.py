"""A user's adjoint is called on four combinations of the triplets, or else on them all."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assert_triplets, gaussian, planted

import einop
from einop._backends.dense import Dense
from einop._solvers.svd.spot_check import Prediction

FALLING = np.arange(1, 301) ** -1.0


def verifying_products(result):
    return result.products - result.history[-2].products


def solved(matrix, k, **options):
    """With no probe, so that all products after the last check are those that verify."""
    shapes = {"row_shape": matrix.shape[0], "col_shape": matrix.shape[1], "dtype": matrix.dtype}
    A = einop.EinsteinOperator(matrix.dot, adjoint=matrix.conj().T.dot, **shapes)
    return einop.svd(A, k, block_size=1, guarantee=False, **options)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(400, 300), (300, 400)])
def test_four_combinations_do_for_many_triplets(shape, dtype):
    matrix = planted(shape, FALLING**0.5, dtype)
    result = solved(matrix, 9)
    assert_triplets(matrix, result)
    assert verifying_products(result) == 1 + 4


def test_images_that_do_not_fit_are_made_again(budget):
    budget(0.05)
    matrix = planted((400, 300), FALLING)
    result = solved(matrix, 9, basis_size=100)
    assert_triplets(matrix, result)
    assert verifying_products(result) == 9 + 4


def test_they_do_where_orthogonality_was_let_lapse():
    values = np.arange(1, 60_001) ** -0.3
    matrix = scipy.sparse.diags_array(values).tocsr()[::-1]
    result = solved(matrix, 8)
    assert_triplets(matrix, result, spectrum=values)
    assert verifying_products(result) == 1 + 4


@pytest.mark.parametrize(("dtype", "k", "tol"), [("f4", 9, None), ("f8", 3, None), ("f8", 9, 0)])
def test_all_are_verified_in_single_precision_if_few_or_at_a_tight_tolerance(dtype, k, tol):
    result = solved(planted((400, 300), FALLING**0.3, dtype), k, tol=tol)
    assert verifying_products(result) == 2 * k


def test_one_wrong_prediction_gets_through_no_more_often_than_promised():
    operator, images = Dense(np.eye(20)), gaussian((8, 20))
    backs = images + 1.001e-12 * np.eye(8, 20, 19)
    chance, trials, rng = 0.02, 4000, np.random.default_rng(0)
    prediction = Prediction(backs, np.ones(8), 1e3, 1e-12, chance, rng)
    fooled = sum(prediction.confirmed(operator, images) is backs for _ in range(trials))
    assert 0 < fooled <= chance * trials + 3 * (chance * trials) ** 0.5
