import campaign
import pytest

SLOW = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(60, 200)]


@pytest.mark.parametrize("seed", [*range(60), *SLOW])
def test_a_random_case_agrees_with_lapack(seed):
    campaign.run(seed)
