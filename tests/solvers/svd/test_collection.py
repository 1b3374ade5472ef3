"""Ten matrices of the SuiteSparse collection, against its published values."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import SHARED, assert_triplets, hidden, needs_shared

import einop

pytestmark = [needs_shared, pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")]

PUBLISHED = {
    "illc1033": (2.144355e00, 1.135292e-04),
    "illc1850": (2.123343e00, 1.511378e-03),
    "well1033": (1.806511e00, 1.087386e-02),
    "well1850": (1.794328e00, 1.611968e-02),
    "bcsstk13": (3.114812e12, 2.843328e02),
    "jagmesh7": (6.844462e00, 5.828305e-04),
    "olm1000": (9.211618e04, 6.193842e-02),
    "cryg2500": (9.831059e03, 2.707242e-13),
    "dw2048": (9.788048e-01, 4.676095e-04),
    "mhd1280b": (7.032203e01, 1.480591e-11),
}


def read(name):
    return scipy.sparse.csr_array(scipy.io.mmread(SHARED / "matrices" / f"{name}.mtx"))


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("name", PUBLISHED)
def test_largest(name, wrap):
    assert einop.svd(wrap(read(name)), 1).s[0] == pytest.approx(PUBLISHED[name][0], rel=5e-7)


@pytest.mark.parametrize("name", PUBLISHED)
def test_smallest(name):
    largest, smallest = PUBLISHED[name]
    result = einop.svd(read(name), 4, which="smallest")
    assert result.method == "inverse"
    assert result.s[0] == pytest.approx(smallest, rel=5e-7, abs=np.finfo(float).eps * largest)


@pytest.mark.parametrize("name", ["well1850", "illc1850", "jagmesh7", "olm1000"])
@pytest.mark.slow
def test_smallest_through_products_alone(name):
    matrix = read(name)
    result = einop.svd(hidden(matrix), 4, which="smallest")
    assert_triplets(matrix.toarray(), result, "smallest")
    assert result.products <= 3 * min(matrix.shape)
