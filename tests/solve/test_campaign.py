import campaign
import pytest


@pytest.mark.parametrize("seed", range(300))
def test_a_random_case_agrees_with_lapack(seed):
    campaign.run(seed)
