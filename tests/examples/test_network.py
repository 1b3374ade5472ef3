import runpy

import numpy as np
import pytest
from helpers import ROOT, assert_triplets


@pytest.fixture
def example():
    pytest.importorskip("torch")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield runpy.run_path(str(ROOT / "examples" / "network.py"))
    pyplot.close("all")


def test_it_matches_the_dense_matrices(example):
    torch, size = example["torch"], 6
    network = example["trained_network"](size)
    kernel = network[2].weight.detach().numpy()
    shifts = np.array([np.eye(size, k=offset) for offset in (-1, 0, 1)])
    convolution = np.einsum("oiab,ayv,bxw->oyxivw", kernel, shifts, shifts).reshape(8 * size**2, -1)
    assert_triplets(convolution, example["layer_spectrum"](network[2], size, 4))

    features, image = network[:-1], example["stripes"](1, size)[0][0]
    matrix = torch.autograd.functional.jacobian(features, image).reshape(8, -1).numpy()
    assert_triplets(matrix, example["sensitive_directions"](features, image, 3))


def test_it_runs(example, tmp_path, capsys):
    example["main"](tmp_path / "network.png", 8)
    assert "largest gain" in capsys.readouterr().out
    assert (tmp_path / "network.png").stat().st_size > 5000
