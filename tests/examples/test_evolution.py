import runpy

import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT


def example(name):
    pytest.importorskip("matplotlib")
    return runpy.run_path(str(ROOT / "examples" / name))


def test_the_spin_chain():
    names = example("spin_chain.py")
    state = scipy.linalg.expm(-3j * (names["hamiltonian"](8) @ np.eye(256)))[:, 0b00001111]
    first_spin = (abs(state[:128]) ** 2).sum() - 0.5
    assert names["magnetisation"](8, 3, 2)[-1, 0] == pytest.approx(first_spin, abs=1e-7)


def test_the_channel_has_orszags_wave():
    values = example("channel_flow.py")["waves"](2000, 10_000, 16).values.values
    assert values[values.real > 0] == pytest.approx([0.00373967 - 0.23752649j], abs=2e-5)
