"""What a solve tells its user: of slow convergence, of values without digits, and of progress."""

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, gaussian, hidden, planted, second_difference

import einop
from einop._run import planning


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(planning, "_MOST_PATIENCE", 600)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.usefixtures("no_recovery")
def test_a_run_that_cannot_finish_ends_early_and_says_what_would_help(which, impatient):
    A = hidden(second_difference(20_000))
    with pytest.warns(einop.ConvergenceWarning, match="could not finish.*looser tol") as caught:
        result = einop.svd(A, 2, which=which, basis_size=20)
    assert ("inverse=" in str(caught[0].message)) == (which == "smallest")
    assert not result.converged and result.products < 5000


@pytest.mark.usefixtures("no_recovery")
def test_svds_says_so_too(impatient):
    with pytest.raises(einop.NoConvergence, match=r"could not finish.*inverse="):
        einop.svds(hidden(second_difference(5000)), 2, ncv=20, which="SM", maxiter=1000)


@pytest.mark.usefixtures("no_recovery")
def test_a_slow_run_that_will_finish_is_left_to(impatient):
    values = np.linspace(0.5, 1, 5000)
    result = einop.svd(
        hidden(scipy.sparse.diags(values).tocsr()[::-1]), 1, which="smallest", basis_size=20
    )
    assert result.products > 2 * 600 and result.s == pytest.approx([0.5])


@pytest.mark.slow
def test_an_ill_conditioned_operator_ends_at_the_defaults():
    A = hidden(planted((300, 300), np.logspace(0, -9, 300)))
    with pytest.warns(einop.ConvergenceWarning, match="could not finish"):
        assert einop.svd(A, 2, which="smallest", basis_size=30).products < 25_000


@pytest.mark.slow
def test_one_that_is_only_badly_scaled_is_solved():
    values = np.logspace(0, -9, 300)
    result = einop.svd(hidden(scipy.sparse.diags(values)), 2, which="smallest", basis_size=30)
    assert result.s == pytest.approx(values[:-3:-1], rel=1e-8, abs=0) and result.products < 25_000


def test_values_below_their_residuals_are_marked_but_not_warned_of():
    line = second_difference(20_000)
    assert "no certain digit: s[0" in repr(einop.svd(line @ line, 3, which="smallest"))
    assert "no certain digit" not in repr(einop.svd(line, 3, which="smallest"))


@pytest.mark.parametrize(
    ("residuals", "words"),
    [([0, 0, 2], "s[2] is below"), ([0, 3, 3], "s[1:3] are"), ([4, 0, 4], "s[[0, 2]] are")],
)
def test_the_mark_names_the_values(residuals, words):
    result = einop.svd(np.diag([3.0, 2, 1]), 3)
    assert words in repr(type(result)(**vars(result) | {"residuals": np.array(residuals)}))


@pytest.mark.parametrize(
    "A", [Stream(gaussian((90, 40))).operator(), np.eye(4), einop.kron(np.eye(3), np.eye(3))]
)
def test_progress_is_drawn_by_routes_that_make_no_checks(A, capsys):
    assert einop.svd(A, 2, progress=True).method != "ritz"
    assert "100%" in capsys.readouterr().err
    einop.svd(A, 2)
    assert not capsys.readouterr().err
