"""`tucker`, and `decompress` of what it saves."""

from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from media import monthly_field, moving_bars, write_video

import einop

FIELD = monthly_field()


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
@pytest.mark.parametrize(
    ("size", "ranks"),
    [
        ("--ranks 3", [3, 3, 3]),
        ("--ranks 6,9,2", [6, 4, 2]),
        ("--ranks lon=2,time=5", [5, 4, 2]),
        ("--error 1e-9", [12, 4, 5]),
    ],
)
def test_a_series_of_files(run, budget, mebibytes, size, ranks):
    budget(mebibytes)
    FIELD[:5].to_netcdf("a.nc")
    FIELD[5:].to_netcdf("b.nc")
    report = run(f"tucker b.nc a.nc {size} -o small.nc")
    assert report["ranks"] == run("decompress small.nc -o out.nc")["ranks"] == ranks
    decoded = xr.load_dataarray("out.nc")
    xr.testing.assert_identical(0 * decoded, 0 * FIELD)
    error = np.linalg.norm(decoded - FIELD) / np.linalg.norm(FIELD)
    assert error == pytest.approx(report["relative_error"], abs=1e-7)


def test_a_video(run):
    write_video("in.mkv", video := moving_bars(20, 30, 9), Fraction(25, 2))
    run("tucker in.mkv --error 0.1 -o small.nc --plot modes.png")
    run("decompress small.nc -o out.mkv")
    run("decompress small.nc -o one.npy --frame 4")
    decoded = einop.read_video("out.mkv")
    assert np.linalg.norm(decoded - video.astype(float)) <= 0.1 * np.linalg.norm(video)
    assert decoded.frame_rate == 12.5
    np.testing.assert_array_equal(np.load("one.npy"), decoded[..., 4])


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        ("--ranks 2,2", "--ranks has 2 numbers"),
        ("--ranks 0", "at least 1"),
        ("--ranks 0.1", "is not like"),
        ("--ranks time=2,3", "is not like"),
        ("", "--error"),
    ],
)
def test_bad_ranks(run, size, cause):
    assert cause in run(f"tucker a.npy {size} -o small.nc")


@pytest.mark.parametrize("command", ["tucker", "compress"])
def test_a_stack_keeps_its_shape_and_its_pages_are_the_frames(run, command):
    stack = moving_bars(6, 7, 5)[:, :, 0].transpose(2, 0, 1)
    pytest.importorskip("tifffile").imwrite("a.tif", stack)
    run(f"{command} a.tif --error 1e-4 -o small.nc")
    run("decompress small.nc -o all.npy")
    run("decompress small.nc -o one.npy --frame 4")
    np.testing.assert_array_equal(np.load("all.npy"), stack)
    np.testing.assert_array_equal(np.load("one.npy"), stack[4])
    assert "no frame 5" in run("decompress small.nc -o none.npy --frame 5")
