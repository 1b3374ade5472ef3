"""TIFF stacks in folders and at other sizes, and images that are no samples."""

import re
from pathlib import Path

import numpy as np
import pytest
from media import centred_values

from einop._readers import files
from einop._readers.pixels import resized

tifffile = pytest.importorskip("tifffile")
pillow = pytest.importorskip("PIL.Image")

HYPER = np.random.default_rng(0).integers(0, 4000, (6, 3, 2, 8, 10), "u2")
PLAIN = HYPER[:, 0, 0]


def folder(axes, *stacks):
    Path("in").mkdir()
    for number, stack in enumerate(stacks):
        tifffile.imwrite(f"in/{number}.tif", stack, imagej=True, metadata={"axes": axes})


def assert_values(report, samples):
    assert report["feature_shape"] == list(samples.shape[1:])
    np.testing.assert_allclose(report["singular_values"], centred_values(samples), 1e-6)


def at_size(stack, size):
    planes = [resized(own, size) for own in stack.reshape(-1, *stack.shape[-2:])]
    return np.reshape(planes, (*stack.shape[:-2], *size))


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
def test_a_hyperstack_keeps_its_axes(run, budget, mebibytes):
    budget(mebibytes)
    folder("TZCYX", HYPER[:3], HYPER[3:])
    assert_values(run("pca in -k 2"), HYPER)
    assert_values(run("pca in -k 2 --size 4x5 --sel channel=1"), at_size(HYPER[:, :, 1], (4, 5)))
    assert_values(run("pca in/0.tif -k 2 --size 4x5"), at_size(HYPER[:3], (4, 5)))
    pillow.new("RGB", (5, 5)).save("in/overview.jpg")
    assert "cannot be joined with in/overview.jpg" in run("pca in -k 2")


def test_a_file_of_channels_is_one_sample(run):
    folder("CYX", *HYPER[:, 0])
    assert_values(run("pca in -k 2"), HYPER[:, 0])


@pytest.mark.parametrize("given", ["in", "in/0.tif in/1.tif"])
@pytest.mark.parametrize(("axes", "stack"), [("TYX", PLAIN), ("TZCYX", HYPER)])
def test_stacks_of_differing_sizes_are_resized_only_when_asked(run, given, axes, stack):
    folder(axes, stack[:4], small := stack[4:, ..., :5, :6].copy())
    assert re.search(r"in/1\.tif.*--size", run(f"pca {given} -k 2"))
    expected = np.concatenate([stack[:4], at_size(small, (8, 10))])
    assert_values(run(f"pca {given} -k 2 --size 8x10"), expected)
    assert not run.said


def test_an_image_unlike_the_others_is_named(run):
    folder("YX", *PLAIN)
    pillow.new("RGB", (9, 5)).save("in/overview.tif", "png")
    assert "in/overview.tif is 5x9, and most of the images are 8x10" in run("pca in -k 2")
    assert run("pca in -k 2 --size 8x10")["feature_shape"] == [8, 10, 3]
    assert "in/overview.tif differ in colour or depth" in run.said


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_decoded_frame_is_no_sample_among_others(run, dtype):
    folder("YX", *PLAIN.astype(dtype))
    run("compress in -k 2 -o c.nc")
    Path("out").mkdir()
    for name in "in/d.png", "out/0.png", "out/1.png":
        run(f"decompress c.nc --frame 0 -o {name}")
    assert_values(run("pca in -k 2"), PLAIN.astype(dtype))
    assert "left out in/d.png" in run.said
    assert files.read(Path("out"), None, None).shape == (2, 8, 10)
