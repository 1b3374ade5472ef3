import function_campaign
import pytest


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("solver", function_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_dense_algebra(solver, seed):
    function_campaign.run_one(solver, seed)


@pytest.mark.parametrize(("solver", "seed"), [("expm", 1797), ("eig", 7502), ("eig", 8181)])
def test_rare_cases(solver, seed):
    """A decay within one stride; a search that meets only zeros; a shift among tiny values."""
    function_campaign.run_one(solver, seed)
