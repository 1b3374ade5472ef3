import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._run.shortcomings import verdict
from einop._run.triplets import Triplets
from einop._solvers.svd.request import Request


def test_a_swamped_search_that_found_nothing_says_so():
    none, tolerance = np.zeros((0, 5)), Tolerance(None, np.dtype(float), 5)
    found = Triplets(none, np.zeros(0), none, 1.0, "ritz", Outcome.SWAMPED, residuals=np.zeros(0))
    request = Request(1, "smallest", tolerance, np.random.default_rng(0))
    converged, warning = verdict("svd", found, request, 0)
    assert not converged and "no value was found" in str(warning)
