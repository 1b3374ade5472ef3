import pytest
import system_campaign


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("solver", system_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_lapack(solver, seed):
    system_campaign.run_one(solver, seed)
