import numpy as np
import pytest
import scipy.sparse
from helpers import counting, gaussian, grid_laplacian, grid_values, second_difference

import einop

GRID = 40, 30
LAPLACIAN, VALUES = grid_laplacian(GRID), grid_values(GRID)


def test_one_set_of_runs_answers_every_question():
    A, calls = counting(LAPLACIAN, batched=True)
    found = einop.spectrum(A, vectors=20, steps=60)
    assert found.products == sum(calls) and 1200 <= found.products <= 1210
    for f in np.sqrt, np.log, lambda x: np.exp(2j * x), lambda x: x < 3:
        total = found.trace(f)
        assert abs(total.value - f(VALUES).sum()) <= 4 * total.error < 0.3 * abs(f(VALUES)).sum()
    count = found.count(1, 3)
    assert abs(count.value - ((VALUES >= 1) & (VALUES <= 3)).sum()) <= 2 * count.error < 120
    assert found.count().value == pytest.approx(1200) and found.count(9, 10).error < 1e-6
    x = np.linspace(-3, 11, 1401)
    assert found.density(x).sum() / 100 == pytest.approx(1)
    smoothed = np.exp(-((x[:, None] - VALUES) ** 2) / 0.5).mean(axis=1) / np.sqrt(np.pi / 2)
    assert abs(found.density(x, 0.5) - smoothed).max() < 0.01
    assert sum(calls) == found.products


@pytest.mark.parametrize("f", [np.reciprocal, lambda x: np.exp(-(((x - 3.1) / 0.01) ** 2))])
def test_the_error_covers_what_short_runs_do_not_resolve(f):
    for seed in range(5):
        total = einop.spectrum(LAPLACIAN, steps=8, rng=seed).trace(f)
        assert abs(total.value - f(VALUES).sum()) <= 3 * total.error


def test_outliers_are_counted_and_drawn():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    vectors = np.linalg.qr(gaussian((1200, 3))).Q
    found = einop.spectrum(LAPLACIAN + (vectors * [30, 40, 50]) @ vectors.T, steps=20)
    count = found.count(20, np.inf)
    assert abs(count.value - 3) <= 4 * count.error < 3
    figure = found.plot()
    assert figure.axes[0].get_yscale() == "log" and figure.axes[0].get_xlim()[1] > 50
    pyplot.close(figure)


def test_structure_is_exact():
    found = einop.spectrum(einop.kronsum(second_difference(200), second_difference(150)))
    values = grid_values((200, 150))
    assert (found.count(0, 1).value, found.count(0, 1).error) == ((values <= 1).sum(), 0)
    assert found.trace(np.log).value == pytest.approx(np.log(values).sum()) and found.products < 9
    assert found.density(np.linspace(-1, 9, 1001)).sum() / 100 == pytest.approx(1)


def test_a_root_in_units_of_its_own_on_a_singular_operator():
    thin = gaussian((600, 5))
    total = einop.spectrum(1e30 * thin @ thin.T, steps=12).trace(lambda x: np.sqrt(x / 1e30))
    assert abs(total.value - np.linalg.svd(thin, compute_uv=False).sum()) <= 4 * total.error


def test_a_penalty_makes_the_errors_large():
    matrix = LAPLACIAN + scipy.sparse.diags_array(1e30 * (np.arange(1200) < 30))
    count = einop.spectrum(matrix, steps=20).count(0, 4)
    assert abs(count.value - (grid_values((39, 30)) <= 4).sum()) <= 2 * count.error


def test_progress_comes_from_the_first_products(capsys):
    steps = []
    found = einop.spectrum(
        LAPLACIAN, progress=True, callback=lambda step: steps.append(step) or len(steps) == 3
    )
    assert steps[0].products < 40 and found.products < 100
    assert "spectrum [" in capsys.readouterr().err


def test_bad_input():
    with pytest.raises(ValueError, match="not Hermitian"):
        einop.spectrum(scipy.sparse.triu(LAPLACIAN))
    with pytest.raises(ValueError, match="vectors must be at least 2"):
        einop.spectrum(LAPLACIAN, vectors=1)
    found = einop.spectrum(-LAPLACIAN, steps=10)
    with pytest.raises(ValueError, match="not positive definite"):
        found.trace(np.log)
    with pytest.raises(ValueError, match="low <= high"):
        found.count(1, 0)
    with pytest.raises(ValueError, match="width"):
        found.density(0, width=0)
