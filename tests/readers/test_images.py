"""Pages, depths and orientations of image files."""

import numpy as np
import pytest
from helpers import gaussian

import einop
from einop._readers import files

pillow = pytest.importorskip("PIL.Image")
tifffile = pytest.importorskip("tifffile")
imagecodecs = pytest.importorskip("imagecodecs")


def levels(shape, dtype):
    return (
        np.clip(30 * gaussian(shape) * (1 + 99 * (np.dtype(dtype).itemsize > 1)), -127e2, 127e2)
        .astype(int)
        .astype(dtype)
    )


def read(path, variable=None):
    return files.read(path, variable, None)


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.png", "a.webp"])
def test_every_page_is_an_image(tmp_path, name):
    stack = levels((5, 6, 7), "u1")
    first, *others = map(pillow.fromarray, stack)
    first.save(tmp_path / name, save_all=True, append_images=others, lossless=True)
    first.save(tmp_path / "b.bmp")
    images = einop.read_images(tmp_path)
    assert images.page.values.tolist() == [0, 1, 2, 3, 4, 0]
    np.testing.assert_array_equal(images[:5, ..., 0] if images.ndim == 4 else images[:5], stack)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "planes.tif", "a.ppm"])
def test_16_bit_colour(tmp_path, name):
    pixels, path = levels((6, 7, 3), "u2"), tmp_path / name
    if name == "a.png":
        path.write_bytes(imagecodecs.png_encode(pixels))
    elif name == "a.ppm":
        path.write_bytes(b"P6\n# a comment\n7 6\n65535\n" + pixels.astype(">u2").tobytes())
    elif name == "a.tif":
        tifffile.imwrite(path, pixels, photometric="rgb", compression="lzw", byteorder=">")
    else:
        tifffile.imwrite(
            path, pixels.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"
        )
    np.testing.assert_array_equal(einop.read_images(tmp_path)[0], pixels)
    smaller = einop.read_images(tmp_path, (3, 4))
    assert (smaller.shape, smaller.dtype) == ((1, 3, 4, 3), np.uint16)


@pytest.mark.parametrize("channels", [2, 4])
def test_16_bit_transparency_is_laid_on_white(tmp_path, channels):
    pixels = np.full((2, 2, channels), 1234, np.uint16)
    pixels[0, :, -1], pixels[1, :, -1] = 65535, 0
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    image = einop.read_images(tmp_path)[0]
    assert image.ndim == 2 + (channels == 4)
    assert (set(image[0].values.flat), set(image[1].values.flat)) == ({1234}, {65535})


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4", "f2", "f4", "f8"])
def test_signed_and_float_tiff(tmp_path, dtype):
    stack = levels((2, 6, 7), dtype)
    for index, image in enumerate(stack):
        tifffile.imwrite(tmp_path / f"{index}.tif", image)
    images = einop.read_images(tmp_path)
    assert images.dtype == dtype
    np.testing.assert_array_equal(images, stack)


@pytest.mark.parametrize("tag", range(1, 9))
@pytest.mark.parametrize("mode", ["L", "RGB", "P", "CMYK", "1"])
def test_orientation_is_as_pillow_shows_it_in_a_png(tmp_path, tag, mode):
    from PIL import ImageOps

    image = pillow.fromarray(levels((6, 7, 3), "u1")).convert(mode)
    image.save(tmp_path / "a.tif", tiffinfo={0x0112: tag})
    shown = image.convert("L" if mode in "1L" else "RGB")
    shown.getexif()[0x0112] = tag
    shown.save(tmp_path / "b.png", exif=shown.getexif())
    expected = np.asarray(ImageOps.exif_transpose(shown))
    np.testing.assert_array_equal(einop.read_images(tmp_path), [expected, expected])
    np.testing.assert_array_equal(
        read(tmp_path / "a.tif"), expected != 0 if mode == "1" else expected
    )


@pytest.mark.parametrize("mebibytes", [256, 1e-5])
@pytest.mark.parametrize(
    ("shape", "options", "dims"),
    [
        ((5, 6, 7), {"byteorder": ">"}, "image height width"),
        ((5, 6, 7), {"compression": "zlib", "metadata": None}, "image height width"),
        ((5, 6, 7, 3), {"photometric": "rgb", "tile": (16, 16)}, "image height width channel"),
        (
            (5, 6, 7),
            {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
            "time height width",
        ),
        ((5, 2, 6, 7), {"ome": True, "metadata": {"axes": "TZYX"}}, "time depth height width"),
        ((5, 1, 6, 7, 1), {"photometric": "minisblack", "compression": "zlib"}, None),
    ],
)
def test_a_stack_is_one_tensor(tmp_path, budget, mebibytes, shape, options, dims):
    budget(mebibytes)
    stack = levels(shape, "u2")
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    found = read(tmp_path / "a.tif")
    assert dims is None or found.dims == tuple(dims.split())
    np.testing.assert_array_equal(found[1:4], stack[1:4])
    expected = np.linalg.norm(stack.reshape(5, -1), 2)
    np.testing.assert_allclose(einop.svd(found, 1, rows=1).s, expected, 1e-6)


def test_a_stack_written_page_by_page(tmp_path):
    stack, path = levels((5, 6, 7), "f4"), tmp_path / "a.tif"
    for page in stack:
        tifffile.imwrite(path, page, append=True)
    tifffile.imwrite(path, stack[0, :3, :3], append=True, subfiletype=1)
    np.testing.assert_array_equal(read(path), stack)
    np.testing.assert_array_equal(einop.read_images(tmp_path), stack)
    tifffile.imwrite(path, stack[0].T, append=True)
    with pytest.raises(ValueError, match="--variable"):
        read(path)
    np.testing.assert_array_equal(read(path, "5"), stack[0].T)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib", "metadata": None}, {"imagej": True}]
)
def test_a_stack_that_is_cut_off(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", levels((9, 30, 30), "u2"), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for attempt in lambda: read(path), lambda: einop.read_images(tmp_path):
        with pytest.raises(ValueError, match=r"a\.tif"):
            attempt()
