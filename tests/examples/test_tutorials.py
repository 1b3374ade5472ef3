"""Each tutorial's page is its script, and its answers agree with something independent."""

import functools
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as sla
from scipy import sparse
from tutorials import OUTPUT, ROOT, SCRIPTS, page_of, pictures, rendered


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_page_is_made_from_the_script(name):
    page = page_of(name).read_text(encoding="utf-8")
    assert OUTPUT.sub("", page) == rendered(name), "run python tests/tutorials.py"
    assert pictures(page)
    assert all((ROOT / "docs" / "images" / picture).is_file() for picture in pictures(page))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a tutorial in an empty folder, and gives its variables."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)

    def run(name):
        names = {}
        for picture in pictures(rendered(name, names)):
            assert Path(picture).stat().st_size > 5000
        return names

    yield run
    pyplot.close("all")


@pytest.mark.slow
def test_the_patterns_fill_the_clouds_and_show_el_nino(run):
    names = run("sea_temperature")
    sst, filled = names["sst"], names["filled"]
    assert (filled.isnull() == sst.isnull()).all()
    assert np.sqrt(((filled - sst).where(names["is_cloudy"]) ** 2).mean()) < 0.4

    nino = sst.sel(longitude=slice(190, 240)).mean(["latitude", "longitude"]).groupby("time.month")
    assert np.corrcoef(nino - nino.mean(), names["strength"].sel(component=0))[0, 1] > 0.9


@pytest.mark.slow
def test_the_deblurred_photograph_is_the_one_that_the_fft_gives(run):
    names = run("deblur")
    photograph, images = names["photograph"], names["images"]
    impulse = np.zeros(photograph.shape[:2])
    impulse[0, 0] = 1
    gain = np.fft.fft2(names["A"].apply(impulse))[..., None]
    spectrum = np.fft.fft2(names["seen"], axes=(0, 1)) * gain.conj() / (abs(gain) ** 2 + 0.001**2)
    exact = np.fft.ifft2(spectrum, axes=(0, 1)).real
    assert np.linalg.norm(images["damp=0.001"] - exact) < 0.2 * np.linalg.norm(exact)

    shaken, grainy, *chosen = (np.linalg.norm(image - photograph) for image in images.values())
    assert max(chosen) < 0.55 * min(shaken, grainy)


@pytest.mark.slow
def test_the_membrane_has_the_known_modes(run):
    values = run("membrane")["values"]
    known = [9.6397238, 2 * np.pi**2, 5 * np.pi**2, 5 * np.pi**2]
    np.testing.assert_allclose(values[[0, 2, 7, 8]], known, rtol=1e-3)


@pytest.mark.slow
def test_the_curvature_is_that_of_the_dense_hessian(run):
    torch = pytest.importorskip("torch")
    names = run("curvature")
    trained = names["trained"]

    def flat_loss(vector):
        parts = vector.split([tensor.numel() for tensor in trained.values()])
        pairs = zip(trained.items(), parts, strict=True)
        return names["loss"]({name: part.view_as(like) for (name, like), part in pairs})

    point = torch.cat([tensor.flatten() for tensor in trained.values()])
    dense = torch.autograd.functional.hessian(flat_loss, point).double().numpy()
    exact = np.linalg.eigvalsh(dense)
    np.testing.assert_allclose(names["values"], exact[:-13:-1], atol=1e-4 * exact[-1])
    assert names["lowest"] == pytest.approx(exact[0], abs=2e-4 * exact[-1])
    assert abs(names["sharp"].value - (exact > 0.01).sum()) <= 4 * names["sharp"].error

    fields = (names["gradient"](trained, point).values() for point in range(300))
    gradients = np.array([torch.cat([part.flatten() for part in own]).tolist() for own in fields])
    move = np.linalg.solve(dense + 0.01 * np.eye(len(dense)), gradients[names["target"]])
    influence = -gradients @ move
    np.testing.assert_allclose(names["influence"], influence, atol=0.01 * abs(influence).max())


@pytest.mark.slow
def test_the_gaussian_process_is_that_of_the_dense_covariance(run):
    names = run("gaussian_process")
    lengths = {"time": 1, "latitude": 3, "longitude": 5}
    factors = (names["along"](*pair).to_dense().values for pair in lengths.items())
    prior, seen = 0.3 * functools.reduce(np.kron, factors), names["seen"].values.ravel()
    is_seen = np.isfinite(seen)
    lower = np.linalg.cholesky(prior[is_seen][:, is_seen] + 0.01 * np.eye(is_seen.sum()))
    white, cross = (
        scipy.linalg.solve_triangular(lower, side[is_seen], lower=True) for side in (seen, prior)
    )
    mean, variances = white @ cross, prior.diagonal() - (cross**2).sum(axis=0)
    np.testing.assert_allclose(names["mean"].values.ravel(), mean, atol=1e-6)

    terms = white @ white + 2 * np.log(lower.diagonal()).sum() + len(white) * np.log(2 * np.pi)
    assert abs(names["terms"] - terms) <= 4 * names["determinant"].error + 1e-6
    errors = names["variances"].value.values.ravel() - variances
    assert np.linalg.norm(errors) <= 0.2 * np.linalg.norm(variances)
    assert 0.7 < np.std((names["draw"].values.ravel() - mean) / np.sqrt(variances)) < 1.3


@pytest.mark.slow
def test_the_heat_is_that_of_the_assembled_matrix(run):
    names = run("heat")
    n, heater = names["n"], names["heater"].ravel()
    step, same = sparse.diags_array([1.0, -1], offsets=[0, -1], shape=(n + 1, n)), sparse.eye(n)
    sides = (sparse.kron(step, same), names["down"]), (sparse.kron(same, step), names["across"])
    matrix = (n + 1) ** 2 * sum(D.T @ sparse.diags_array(k.ravel()) @ D for D, k in sides)
    steady = sla.spsolve(matrix.tocsc(), heater)
    early = steady - sla.expm_multiply(-0.003 * matrix, steady)
    for title, exact in ("steady", steady), ("t = 0.003", early):
        np.testing.assert_allclose(names["fields"][title].ravel(), exact, atol=1e-8 * steady.max())
    np.testing.assert_allclose(names["modes"].values, sla.eigsh(matrix, 3, sigma=0)[0], rtol=1e-8)
    assert max(names["steady"].products, names["modes"].products) < 300


@pytest.mark.slow
def test_the_video_has_the_least_rank_that_meets_the_error(run):
    names = run("video_compression")
    video, loaded = names["video"].values.astype(float), names["loaded"]
    assert np.linalg.norm(loaded.reconstruct() - video) <= 0.05 * np.linalg.norm(video)
    values = scipy.linalg.svdvals(video.reshape(180 * 320, -1))
    assert np.linalg.norm(values[loaded.k - 1 :]) > 0.05 * np.linalg.norm(values)


@pytest.mark.slow
def test_the_store_is_solved_in_two_reads_and_little_memory(run):
    names = run("larger_than_memory")
    result, warming = names["result"], names["warming"]
    assert result.converged and result.passes == 2
    assert names["peak"] < warming.nbytes / 2
    matrix = warming.data.reshape(240, -1).astype(float)
    squares = np.linalg.eigvalsh((matrix @ matrix.T).compute())
    np.testing.assert_allclose(result.s, np.sqrt(squares[:-4:-1]), rtol=1e-5)
