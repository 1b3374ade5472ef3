import runpy

import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT

import einop


def test_the_small_values_are_those_of_the_flows_without_divergence():
    pytest.importorskip("matplotlib")
    system = runpy.run_path(str(ROOT / "examples" / "stokes.py"))["stokes"](8, 1e-4)
    matrix, velocities = np.asarray(system.to_dense()), 2 * 8 * 7
    flows = scipy.linalg.null_space(matrix[velocities:, :velocities])
    rates = np.linalg.eigvalsh(flows.T @ matrix[:velocities, :velocities] @ flows)
    result = einop.svd(system, 5, which="smallest")
    np.testing.assert_allclose(result.s, [0, *rates[:4]], rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(result.V["p"][..., 0], 1 / 8)
