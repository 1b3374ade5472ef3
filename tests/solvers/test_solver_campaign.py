import pytest
import solver_campaign


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("solver", solver_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_lapack(solver, seed):
    solver_campaign.run_one(solver, seed)
