import pytest
import solver_campaign


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("solver", solver_campaign.SOLVERS)
@pytest.mark.slow
def test_a_random_case_agrees_with_lapack(solver, seed):
    solver_campaign.run_one(solver, seed)


@pytest.mark.parametrize(
    ("solver", "seed"),
    [
        ("eigh", 6354),
        ("lstsq", 10210),
        ("lstsq", 10644),
        ("lstsq", 14376),
        ("lstsq", 18369),
        ("null_space", 30011),
        ("null_space", 32169),
    ],
)
def test_a_case_that_once_failed(solver, seed):
    solver_campaign.run_one(solver, seed)
