import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, Stream, assert_triplets, gaussian, hidden

import einop

pytest.importorskip("h5netcdf")
MATRIX = gaussian((300, 200))
OPTIONS = {"k": 3, "block_size": 8, "basis_size": 64}

DOOMED = """
import os, signal, sys
from run.test_checkpoints import *

class Doomed(Stream):
    def __call__(self):
        if self.reads == 15:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().__call__()

einop.svd(Doomed(MATRIX).operator(), checkpoint=sys.argv[1], **OPTIONS)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.nc"


@pytest.mark.slow
def test_a_killed_process_resumes(path):
    killed = subprocess.run([sys.executable, "-c", DOOMED, path], cwd=ROOT / "tests")
    assert killed.returncode == -signal.SIGKILL
    assert einop.load(path).shape == (300, 200)
    whole = einop.svd(Stream(MATRIX).operator(), **OPTIONS)
    stream = Stream(MATRIX)
    assert_triplets(MATRIX, einop.svd(stream.operator(), checkpoint=path, **OPTIONS))
    assert stream.reads <= whole.passes - 15 + 3


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("wrap", [hidden, np.asarray])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.slow
def test_ctrl_c_keeps_the_progress(path, dtype, wrap, which):
    matrix = gaussian((300, 200), dtype)
    whole = einop.svd(wrap(matrix), which=which, **OPTIONS)
    spent = []

    def interrupt(step):
        if step.products > whole.products / 2:
            spent.append(step.products)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        einop.svd(wrap(matrix), which=which, checkpoint=path, callback=interrupt, **OPTIONS)
    resumed = einop.svd(wrap(matrix), which=which, checkpoint=path, **OPTIONS)
    assert_triplets(matrix, resumed, which)
    assert spent[0] + resumed.products <= whole.products + 3 * 16


@pytest.mark.parametrize("k", [1, 3, 30])
def test_a_finished_checkpoint_serves_any_k(path, k):
    einop.svd(MATRIX, 3, checkpoint=path)
    assert_triplets(MATRIX, einop.svd(MATRIX, k, checkpoint=path))


def test_what_is_not_this_solves_checkpoint_is_refused_and_kept(path):
    einop.svd(MATRIX, 2, checkpoint=path)
    before = path.read_bytes()
    changed = MATRIX.copy()
    changed[100, 100] += 1e-3
    for other in (changed, MATRIX.T, MATRIX[::-1], MATRIX[1:], MATRIX.astype(np.float32)):
        with pytest.raises(ValueError, match="another operator"):
            einop.svd(other, 2, checkpoint=path)
    with pytest.raises(ValueError, match="largest triplets"):
        einop.svd(MATRIX, 2, which="smallest", checkpoint=path)
    assert path.read_bytes() == before

    os.truncate(path, 5000)
    with pytest.raises(ValueError, match="truncated"):
        einop.svd(MATRIX, 2, checkpoint=path)
    einop.svd(MATRIX, 2).save(path)
    with pytest.raises(ValueError, match="not a checkpoint"):
        einop.svd(MATRIX, 2, checkpoint=path)


@pytest.mark.slow
def test_a_change_that_passes_for_rounding_is_still_found(path):
    diagonal = np.linspace(0.9, 0.5, 200_000, dtype=np.float32)
    diagonal[:2] = 1.2, 1.199
    shapes = {"row_shape": len(diagonal), "col_shape": len(diagonal), "dtype": np.float32}
    A = einop.EinsteinOperator(diagonal.__mul__, adjoint=diagonal.__mul__, **shapes)
    einop.svd(A, 1, checkpoint=path)
    diagonal[1] = 1.201
    assert einop.svd(A, 1, checkpoint=path).s == pytest.approx([1.201], rel=1e-5)
    diagonal[77] = 1.3
    with pytest.raises(ValueError, match="another operator"):
        einop.svd(A, 1, checkpoint=path)


@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_only_what_follows_the_last_step_is_repeated(path, which):
    A = hidden(gaussian((60, 50)))
    whole = einop.svd(A, k=2, which=which, checkpoint=path)
    after_the_last_step = whole.products - whole.history[-2].products
    resumed = einop.svd(A, k=2, which=which, checkpoint=path)
    np.testing.assert_allclose(resumed.s, whole.s, rtol=1e-9)
    one_step, dot_test = 2, 3
    assert resumed.products <= dot_test + one_step + after_the_last_step
