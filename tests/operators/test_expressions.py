import expressions
import pytest


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(20, 300, 20))]
)
def test_random_expressions_agree_with_dense_algebra(first):
    pytest.importorskip("h5netcdf")
    for seed in range(first, first + 20):
        expressions.run(seed)


@pytest.mark.parametrize("seed", [3400, 13769, 18053, 22997])
def test_expressions_that_once_failed(seed):
    pytest.importorskip("h5netcdf")
    expressions.run(seed)
