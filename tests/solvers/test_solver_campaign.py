import pytest
import solver_campaign


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("solver", solver_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_lapack(solver, seed):
    solver_campaign.run_one(solver, seed)


@pytest.mark.parametrize(("solver", "seed"), [("null_space", 670), ("eigh", 949)])
def test_cases_on_the_edge_of_rounding(solver, seed):
    """Equal rows, whose roundings add up; and an exact `inverse=`, which leaves no residual."""
    solver_campaign.run_one(solver, seed)
