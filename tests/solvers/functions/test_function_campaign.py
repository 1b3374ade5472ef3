import function_campaign
import pytest


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("solver", function_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_dense_algebra(solver, seed):
    function_campaign.run_one(solver, seed)


def test_a_decay_within_one_stride_is_not_confirmed_by_repeating_it():
    function_campaign.run_one("expm", 1797)
