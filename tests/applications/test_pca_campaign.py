import pca_campaign
import pytest

SLOW = [pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 60)]


@pytest.mark.parametrize("seed", [*range(6), *SLOW])
def test_a_random_pca_agrees_with_lapack(seed):
    pca_campaign.check(seed)
