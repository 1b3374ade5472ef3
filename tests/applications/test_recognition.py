import numpy as np
import pytest
import xarray as xr
from helpers import SHARED, needs_shared
from media import portraits

import einop
from einop import FaceRecognizer


@pytest.mark.parametrize("method", ["auto", "lanczos", "ritz", "exact"])
@pytest.mark.parametrize("channels", ["cols", "rows"])
@pytest.mark.parametrize("shape", [(16, 12), (16, 12, 3)])
def test_distances_are_those_of_the_projections(shape, channels, method):
    images, labels = portraits(shape=shape)
    training, test = images[::2], images[1::2]
    model = FaceRecognizer(5, method=method, channels=channels).fit(training, labels[::2])

    pixels = 16 * 12 if channels == "cols" else np.prod(shape)
    known, new = ((x - training.mean(axis=0)).reshape(12, pixels, -1) for x in (training, test))
    basis = np.linalg.svd(np.hstack(known)).U[:, :5]
    distances = np.linalg.norm(basis.T @ (new[:, None] - known), axis=(2, 3))
    index, distance = model.nearest(test)
    np.testing.assert_array_equal(index, distances.argmin(axis=1))
    np.testing.assert_allclose(distance, distances.min(axis=1), rtol=1e-7)
    assert model.score(test, labels[1::2]) == 1
    assert model.predict(test[-1]) == "s3"


def test_bad_input():
    images, labels = portraits()
    with pytest.raises(ValueError, match="24 images"):
        FaceRecognizer(2).fit(images, labels[1:])
    with pytest.raises(ValueError, match="different shapes"):
        FaceRecognizer(2).fit([images[0], images[1, 1:]], labels[:2])
    with pytest.raises(ValueError, match="resize"):
        FaceRecognizer(2).fit(images, labels).predict(images[..., 0])
    with pytest.raises(ValueError, match="not fitted"):
        FaceRecognizer(2).predict(images)


@needs_shared
@pytest.mark.parametrize(
    ("folder", "size", "each", "rate"),
    [("georgia_tech", (50, 50), 15, 0.815), ("orl", None, 10, 0.904)],
)
@pytest.mark.slow
def test_the_reference_rates(folder, size, each, rate):
    pytest.importorskip("PIL")
    faces = einop.read_images(SHARED / "faces" / folder, size)
    images, labels, rng = faces.values, faces.label.values, np.random.default_rng(0)
    rates = []
    for _ in range(5):
        is_test = np.concatenate([rng.permutation(each) < 5 for _ in set(labels)])
        ritz = FaceRecognizer(20, method="ritz").fit(images[~is_test], labels[~is_test])
        rates.append(ritz.score(images[is_test], labels[is_test]))
    assert np.mean(rates) == pytest.approx(rate, abs=0.04)
    exact = FaceRecognizer(20, method="exact").fit(images[~is_test], labels[~is_test])
    np.testing.assert_array_equal(ritz.predict(images[is_test]), exact.predict(images[is_test]))


@pytest.mark.parametrize("dims", [("n", "height", "width"), ("n", "y", "x")])
def test_labelled_images_match_by_name(dims):
    images, labels = portraits(shape=(8, 8))
    faces = xr.DataArray(images, dims=dims)
    recognizer = einop.FaceRecognizer(3).fit(faces, labels)
    assert recognizer.score(faces.T, labels) == 1
    assert recognizer.predict([faces[0].T, faces[-1]]).tolist() == [labels[0], labels[-1]]


def test_channels_match_by_label():
    images, labels = portraits(shape=(8, 8, 3))
    faces = xr.DataArray(images, {"channel": list("rgb")}, ("n", "height", "width", "channel"))
    index, distance = FaceRecognizer(3).fit(faces, labels).nearest(faces[..., ::-1])
    np.testing.assert_array_equal(index, range(len(faces)))
    np.testing.assert_allclose(distance, 0, atol=1e-6)


def test_scikit_learns_named_scorers():
    selection = pytest.importorskip("sklearn.model_selection")
    images, labels = portraits()
    assert FaceRecognizer(3).fit(images, labels).classes_.tolist() == sorted(set(labels))
    scores = selection.cross_val_score(FaceRecognizer(5), images, labels, cv=2, scoring="accuracy")
    assert scores.tolist() == [1, 1]
