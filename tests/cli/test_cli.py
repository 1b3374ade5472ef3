import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from media import moving_bars, write_portraits, write_video

import einop

TENSOR = gaussian((5, 6, 7))


def test_svd(run):
    report = run("svd a.npy -k 2 --rows 0,2 --which smallest -o out.nc --plot out.png")
    expected = np.linalg.svd(TENSOR.transpose(0, 2, 1).reshape(35, 6), compute_uv=False)[:-3:-1]
    np.testing.assert_allclose(report["singular_values"], expected)
    np.testing.assert_allclose(einop.load("out.nc").s, expected)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_modes_of_length_one_need_no_split(run):
    np.save("b.npy", TENSOR[None, :, None, :, 0])
    assert run("svd b.npy -k 1")["singular_values"] == [
        pytest.approx(np.linalg.norm(TENSOR[..., 0], 2))
    ]


def test_pca(run):
    field = xr.DataArray(TENSOR, {"lat": np.linspace(-90, 90, 5)}, ("lat", "time", "lon"), "t")
    field.to_netcdf("a.nc", engine="scipy")
    report = run("pca a.nc -k 2 --coslat lat -o model.nc --plot model.svg")
    weighted = (field - field.mean("time")) * np.sqrt(np.cos(np.deg2rad(field.lat)))
    expected = np.linalg.svd(weighted.stack(cell=["lat", "lon"]), compute_uv=False)
    np.testing.assert_allclose(report["singular_values"], expected[:2])
    assert einop.load("model.nc").components_.dims == ("component", "lat", "lon")


@pytest.mark.parametrize("suffix", [".mkv", ".avi", ".mp4"])
def test_compress_and_decompress(run, suffix):
    video = moving_bars(21, 35, 12)
    write_video("in.avi", video, Fraction(30000, 1001))
    report = run("compress in.avi --error 0.1 -o small.nc")
    run(f"decompress small.nc -o out{suffix}")
    decoded = einop.read_video(f"out{suffix}")
    error = np.linalg.norm(decoded - video.astype(float)) / np.linalg.norm(video)
    assert error == pytest.approx(report["relative_error"], abs=0.02 if suffix == ".mp4" else 1e-5)
    assert decoded.frame_rate == pytest.approx(30000 / 1001, rel=1e-4)


def test_decompress_to_arrays_and_pictures(run):
    write_video("in.mkv", moving_bars(20, 30, 9))
    run("compress in.mkv -k 3 --size 10x15 -o small.nc")
    expected = einop.load("small.nc").reconstruct()
    for output in ("all.npy", "all.nc", "one.png --frame 4"):
        assert run(f"decompress small.nc -o {output}")["shape"] == [10, 15, 3, 9]
    np.testing.assert_array_equal(np.load("all.npy"), expected)
    np.testing.assert_array_equal(xr.load_dataarray("all.nc", engine="h5netcdf"), expected)
    np.testing.assert_array_equal(einop.read_images(".")[0], expected[..., 4])


def test_videos_and_image_folders_go_through_every_command(run, budget):
    write_portraits(Path("people"))
    write_video("in.mkv", moving_bars(20, 30, 9))
    assert run("svd people -k 2")["col_shape"] == [24]
    assert run("compress people -k 2 -o people.nc")["shape"] == [16, 12, 3, 24]
    assert run("pca people -k 2")["feature_shape"] == [16, 12, 3]
    in_memory = [run(f"{command} in.mkv -k 2")["singular_values"] for command in ("svd", "pca")]
    budget(0.01)
    streamed = [run(f"{command} in.mkv -k 2")["singular_values"] for command in ("svd", "pca")]
    np.testing.assert_allclose(streamed, in_memory)


def test_faces(run):
    write_portraits(Path("people"))
    assert run("faces people -k 3 --plot face.png")["identification_rate"] == 1
    (found,) = run("faces people -k 3 --identify people/s2/13.png -o model.nc")["identified"]
    assert (found["label"], found["closest"]) == ("s2", "s2/13.png")


def test_nothing_is_overwritten_unless_asked(run):
    Path("out.nc").write_text("precious")
    assert "--force" in run("svd a.npy -k 1 --cols 1 -o out.nc")
    assert Path("out.nc").read_text() == "precious"
    assert run("svd a.npy -k 1 --cols 1 -o out.nc --force")["output"] == "out.nc"
    assert "input" in run("svd a.npy -k 1 --cols 1 -o a.npy --force")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("svd missing.npy -k 1", "does not exist"),
        ("svd a.npy -k 1", "--rows or --cols"),
        ("svd a.npy -k 99 --cols 1", "too large"),
        ("svd a.npy", "--error"),
        ("svd a.npy -k 1 --cols 0", "write --cols=0,"),
        ("pca a.npy -k 1.0", "-k must be"),
        ("svd a.npy -k 1 --cols 1 -o nowhere/a.nc", "nowhere"),
        ("pca a.npy -k many", "not a number"),
        ("decompress a.npy -o b.npy", "not an einop file"),
        ("faces . -k 1", "no images"),
    ],
)
def test_bad_input_gets_one_line(run, line, cause):
    assert cause in run(line)


def test_a_missing_extra_is_named(run, monkeypatch):
    Path("a.mp4").touch()
    monkeypatch.setitem(sys.modules, "av", None)
    assert 'pip install ".[media]"' in run("svd a.mp4 -k 1")


def test_progress_goes_to_stderr(run):
    line = [sys.executable, "-m", "einop", "svd", "a.npy", "-k", "1", "--cols", "1", "--progress"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "singular values" in done.stdout
    assert done.stderr.startswith("einop: reading a.npy")


def test_a_saved_recognizer_identifies(run):
    write_portraits(Path("people"))
    run("faces people -k 3 -o model.nc")
    (found,) = run("faces model.nc --identify people/s2/13.png")["identified"]
    assert (found["label"], found["distance"]) == ("s2", pytest.approx(0, abs=1e-6))
    assert "--identify" in run("faces model.nc -k 3")


def test_a_variable_in_a_group(run):
    xr.DataArray(TENSOR[0], name="data").to_netcdf("a.h5", group="g", engine="h5netcdf")
    assert "group/name" in run("svd a.h5 -k 1")
    largest = run("svd a.h5 -k 1 --variable g/data")["singular_values"]
    assert largest == [pytest.approx(np.linalg.norm(TENSOR[0], 2))]


def test_a_longitude_is_no_latitude(run):
    field = xr.DataArray(TENSOR, {"lon": np.linspace(0, 340, 7)}, ("time", "lat", "lon"), "t")
    field.to_netcdf("a.nc", engine="scipy")
    assert "not a latitude" in run("pca a.nc -k 2 --coslat lon")
