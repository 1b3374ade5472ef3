"""What each release pickled still loads and works. Never regenerate these files."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from factories import FACTORIES
from helpers import ROOT, assert_triplets
from storage.test_saved_files import FACES, MATRIX, NAMES, VIDEO, scattered

import einop

SAMPLES = scattered(12, 6)
OF_0_1_0, OF_0_2_0 = (ROOT / "tests" / "saved" / f"pickles-0.{minor}.0" for minor in (1, 2))


def unpickled(name, folder=OF_0_1_0):
    return pickle.loads((folder / f"{name}.pkl").read_bytes())


def test_result(tmp_path):
    unpickled("result").save(tmp_path / "a.nc")
    for result in (unpickled("result"), einop.load(tmp_path / "a.nc")):
        assert_triplets(MATRIX, result.truncate(1))
        assert isinstance(result.history[-1], einop.Step)


def test_pca(tmp_path):
    expected = einop.PCA(5, scale=True).fit(SAMPLES)
    unpickled("pca").save(tmp_path / "a.nc")
    for model in (unpickled("pca"), einop.load(tmp_path / "a.nc")):
        scores = model.transform(SAMPLES)
        np.testing.assert_allclose(scores, expected.transform(SAMPLES), atol=1e-9)
        np.testing.assert_allclose(
            model.inverse_transform(scores), expected.inverse_transform(scores), atol=1e-9
        )
        assert (model.get_params(), repr(model)) == (expected.get_params(), repr(expected))


def test_pca_of_a_table_still_matches_columns_by_name():
    table = pd.DataFrame(SAMPLES, columns=list("abcdef"))
    scores = unpickled("table_pca").transform(table[list("fedcba")])
    np.testing.assert_allclose(scores, einop.PCA(2).fit_transform(SAMPLES), atol=1e-9)


def test_recognizer():
    assert unpickled("recognizer").predict(FACES + 0.01).tolist() == NAMES


def test_compressed():
    np.testing.assert_array_equal(unpickled("compressed").reconstruct(), VIDEO)


@pytest.mark.parametrize("name", einop.__all__)
def test_public_classes_show_no_private_path(name):
    value = getattr(einop, name)
    assert not inspect.isclass(value) or value.__module__ == "einop"


@pytest.mark.parametrize("name", sorted({path.stem for path in OF_0_2_0.iterdir()} & {*FACTORIES}))
def test_operator(name):
    _, matrix = FACTORIES[name](np.float64, None)
    operator = unpickled(name, OF_0_2_0)
    np.testing.assert_allclose(operator @ np.eye(matrix.shape[1]), matrix, atol=1e-9)
    for which in ("largest", "smallest"):
        assert_triplets(matrix, einop.svd(operator, 2, which=which), which)


def test_comparison():
    assert "einop" in str(unpickled("comparison", OF_0_2_0))
