"""The route through the factors of a Kronecker product."""

import numpy as np
import pytest
from helpers import assert_triplets, gaussian, hidden, peak_bytes, planted

import einop


@pytest.mark.parametrize(("count", "tol"), [(2, None), (3, None), (2, 1e-5)])
def test_the_factors_share_the_tolerance(count, tol):
    """Each factor's plateau is within the tolerance of its peak, but their product's is not."""
    nominal = tol or 1e-10
    weights = np.append(np.linspace(1 - 0.6 * nominal, 1, 59), 1 + 0.7 * nominal)
    A = einop.kron(*[hidden(np.diag(weights)) for _ in range(count)])
    for seed in range(6):
        result = einop.svd(A, 1, tol=tol, rng=seed)
        assert result.converged and abs(result.s[0] - weights[-1] ** count) <= 1.001 * nominal


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_null_vectors_of_tall_and_wide_factors_of_low_rank_are_orthonormal(wrap, which):
    tall, wide = planted((12, 3), [2, 1], complex), planted((6, 9), [3, 2, 1])
    result = einop.svd(einop.kron(wrap(tall), wrap(wide)), 24, which=which)
    assert_triplets(np.kron(tall, wide), result, which)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_a_threshold_costs_what_its_k_would(which):
    factors = gaussian((40, 30)), gaussian((20, 20), seed=2)
    values = np.sort(np.outer(*(np.linalg.svd(own).S for own in factors)), None)
    values = values[::-1] if which == "largest" else values
    result = einop.svd(einop.kron(*factors), threshold=values[89:91].mean(), which=which)
    np.testing.assert_allclose(result.s, values[:90])
    assert result.products == 2 * 90


def test_a_threshold_that_too_many_values_reach_is_refused_before_any_long_vector():
    A = einop.kron(*[gaussian((300, 300))] * 3)

    def refused():
        with pytest.raises(ValueError, match="too large"):
            einop.svd(A, threshold=1)

    assert peak_bytes(refused) < 8 * A.shape[0] / 2
