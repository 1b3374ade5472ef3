import campaign
import pytest


@pytest.mark.parametrize("seed", [*range(200), 2918, 7105, 7143, 7801])
def test_a_random_case_agrees_with_lapack(seed):
    campaign.run(seed)
