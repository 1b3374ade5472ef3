import runpy
import sys

import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Loads an example's names, and sets the command line for its `main`."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)

    def load(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name))

    yield load
    pyplot.close("all")


def test_resolvent(example, tmp_path):
    names = example("resolvent.py", "--points", "60", "--frequencies", "3")
    frequencies = np.array([-1.5, -0.6, 0.5])
    gains, forcing, response = names["resolvent_modes"](150, frequencies)
    mass, stiffness = (matrix.toarray() for matrix in names["discretised"](150)[1:])
    assert np.linalg.eigvals(np.linalg.solve(mass, -stiffness)).real.max() < 0
    resolvents = [np.linalg.solve(1j * omega * mass + stiffness, mass) for omega in frequencies]
    for found, resolvent in zip(gains, resolvents, strict=True):
        squares = scipy.linalg.eigvalsh(resolvent.conj().T @ mass @ resolvent, mass)
        np.testing.assert_allclose(found, squares[:-4:-1] ** 0.5, rtol=1e-8)
    np.testing.assert_allclose(resolvents[1] @ forcing.values, gains[1, 0] * response, atol=1e-7)
    names["main"]()
    assert (tmp_path / "resolvent.png").stat().st_size > 5000


def test_multigrid(example, capsys):
    pytest.importorskip("pyamg")
    names = example("multigrid.py", "--points", "5")
    result = names["smallest"](9, 4)
    assert result.converged and result.method == "davidson"
    exact = np.linalg.eigvalsh(names["diffusion"](9).toarray())
    np.testing.assert_allclose(result.s, exact[:4], rtol=1e-7)
    names["main"]()
    assert "converged" in capsys.readouterr().out


@pytest.mark.slow
def test_ball(example, tmp_path, capsys):
    names = example("ball.py", "--cells", "56")
    names["main"]()
    assert "preconditioner" in capsys.readouterr().out
    assert (tmp_path / "ball.png").stat().st_size > 5000
    values = names["einop"].eigh(names["air"](32), 9, which="smallest").values
    np.testing.assert_allclose(abs(values) ** 0.5, names["EXACT"], rtol=0.04, atol=1e-5)


def test_hyperspectral(example, tmp_path):
    pytest.importorskip("tensorly")
    names = example("hyperspectral.py", "--step", "5")
    image = names["indian_pines"](5)
    results = names["compressed"](image)
    values = scipy.linalg.svdvals(image.values.reshape(-1, image.sizes["band"]))
    for error, tucker, split in zip(names["ERRORS"], *results.values(), strict=True):
        true = np.linalg.norm(tucker.reconstruct() - image) / np.linalg.norm(image)
        assert tucker.relative_error == pytest.approx(true) and true <= error
        best = np.linalg.norm(values[split.k :]) / np.linalg.norm(values)
        assert split.relative_error == pytest.approx(best)
    names["main"]()
    assert (tmp_path / "hyperspectral.png").stat().st_size > 5000
