"""Files as people have them."""

import gzip
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import SHARED, gaussian, needs_shared
from media import moving_bars, portraits, write_portraits, write_video

import einop
from einop._readers import files
from einop._readers.tables import Dialect

pillow = pytest.importorskip("PIL.Image")
MATRIX = gaussian((6, 4))


def read(path, variable=None):
    return files.read(path, variable, None)


@pytest.mark.parametrize("mebibytes", [256, 1e-5])
def test_npy_in_any_layout(tmp_path, budget, mebibytes):
    budget(mebibytes)
    np.save(tmp_path / "é a.npy", np.asfortranarray(MATRIX.astype(">f8")))
    np.testing.assert_allclose(einop.svd(read(tmp_path / "é a.npy"), 4).reconstruct(), MATRIX)


def test_npz(tmp_path):
    np.savez(tmp_path / "two.npz", first=MATRIX, second=2 * MATRIX)
    np.testing.assert_array_equal(read(tmp_path / "two.npz", "second"), 2 * MATRIX)
    with pytest.raises(ValueError, match="first, second"):
        read(tmp_path / "two.npz")
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csr_array(MATRIX))
    np.testing.assert_array_equal(read(tmp_path / "sparse.npz").toarray(), MATRIX)


MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 2\n1 1 3.5\n2 1 -1\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.mtx", MARKET.encode()),
        ("a.MTX", MARKET.replace("\n", "\r\n").encode("utf-8-sig")),
        ("a.mtx", MARKET.replace("\n", "\r").strip().encode()),
        ("a.mtx.gz", gzip.compress(MARKET.encode())),
    ],
    ids=["plain", "windows", "mac", "gzip"],
)
def test_matrix_market(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    np.testing.assert_array_equal(read(tmp_path / name).toarray(), [[3.5, -1], [-1, 0]])


@pytest.mark.parametrize("encoding", ["utf-16", "latin-1"])
def test_matrix_market_in_another_encoding(tmp_path, encoding):
    (tmp_path / "a.mtx").write_text(MARKET, encoding)
    with pytest.raises(ValueError, match="--encoding"):
        read(tmp_path / "a.mtx")
    assert files.opened([tmp_path / "a.mtx"], files.Options(dialect=Dialect(encoding))).sum() == 1.5


@pytest.mark.parametrize(
    ("kind", "entry", "value"),
    [
        ("coordinate real", "1 1 1.5D+02", 150),
        ("coordinate real", " 1\t1  +.5e-1 ", 0.05),
        ("coordinate complex", "1 1 1. -2d0", 1 - 2j),
        ("coordinate pattern", "1 1", 1),
        ("array integer", "+7", 7),
        ("coordinate real", "1 1 1,5", None),
        ("coordinate real", "1 1 1 000.5", None),
        ("coordinate real", "1 1 1.5e", None),
        ("coordinate pattern", "1 1 3", None),
        ("coordinate integer", "1 1 2.7", None),
        ("array real", "1.5abc", None),
    ],
)
def test_a_matrix_market_number_is_read_whole_or_refused(tmp_path, kind, entry, value):
    path, sizes = tmp_path / "a.mtx", "1 1" if "array" in kind else "1 1 1"
    path.write_text(f"%%MatrixMarket matrix {kind} general\n% a comment\n{sizes}\n{entry}\n")
    if value is None:
        with pytest.raises(ValueError, match="line 4"):
            read(path)
    else:
        assert read(path).sum() == value


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize(
    "time",
    [{"units": "days since 0001-01-01", "calendar": "360_day"}, {"units": "months since 1960"}],
)
def test_netcdf_is_unpacked(tmp_path, engine, time):
    packed = np.arange(24, dtype=np.int16).reshape(6, 1, 4)
    attrs = {"scale_factor": -0.5, "add_offset": 10.0, "_FillValue": np.int16(5)}
    dataset = xr.Dataset(
        {
            "rain": (("time", "level", "x"), packed, attrs),
            "edges": (("time", "n"), np.ones((6, 2))),
        },
        {"time": ("time", np.arange(6.0), {**time, "bounds": "edges"})},
    )
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine)
    np.testing.assert_array_equal(
        read(tmp_path / "a.nc"), np.where(packed == 5, np.nan, 10 - packed / 2)
    )


def test_cells_never_written_are_missing(tmp_path):
    values = np.array([[1, 9.96921e36], [2, 3]], np.float32)
    field = xr.Dataset({"a": (("y", "x"), values)})
    field.to_netcdf(tmp_path / "a.nc", engine="scipy", encoding={"a": {"_FillValue": None}})
    np.testing.assert_array_equal(read(tmp_path / "a.nc"), [[1, np.nan], [2, 3]])


@needs_shared
def test_several_variables_are_listed():
    path = SHARED / "fields" / "eraint_uvz.nc"
    with pytest.raises(ValueError, match="z, u, v"):
        read(path)
    assert 1e4 < read(path, "z").min() < read(path, "z").max() < 1.3e5


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_zarr(tmp_path):
    zarr = pytest.importorskip("zarr")
    zarr.save_array(tmp_path / "bare.zarr", MATRIX)
    zarr.save_group(tmp_path / "group", only=MATRIX)
    xr.Dataset({"a": (("y", "x"), MATRIX)}).to_zarr(tmp_path / "named.zarr")
    for name in ("bare.zarr", "group", "named.zarr"):
        np.testing.assert_array_equal(read(tmp_path / name)[:], MATRIX)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mtx", ".nc", ".mp4", ".zarr", ".xyz"])
@pytest.mark.parametrize("content", [b"", b"not what its name says\n"])
def test_a_file_of_another_kind_is_named(tmp_path, suffix, content):
    (tmp_path / f"wrong{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=f"wrong{suffix}"):
        read(tmp_path / f"wrong{suffix}")


@pytest.mark.parametrize("name", ["{label}/{index}.png", "{label}_{index:02}.PNG"])
def test_labels_come_from_folders_or_names(tmp_path, name):
    write_portraits(tmp_path, name)
    for stray in ("notes.txt", "._s0_01.png", "Thumbs.db"):
        (tmp_path / stray).write_text("stray")
    faces = einop.read_images(tmp_path)
    np.testing.assert_array_equal(faces, portraits()[0])
    np.testing.assert_array_equal(faces.label, portraits()[1])


def test_every_kind_of_image_shows_the_same_picture(tmp_path):
    grey = np.zeros((40, 20), np.uint8)
    grey[:20] = 255
    image = pillow.fromarray(grey)
    for mode in ("L", "P", "RGB", "RGBA", "1"):
        image.convert(mode).save(tmp_path / f"{mode}.png")
    pillow.fromarray(grey.astype(np.uint16) * 257).resize((30, 60), 0).save(tmp_path / "deep.png")
    pillow.fromarray(np.dstack([0 * grey, 255 - grey])).save(tmp_path / "clear.png")
    exif = pillow.Exif()
    exif[0x0112] = 6
    image.rotate(90, expand=True).save(tmp_path / "turned.JPG", exif=exif, quality=100)
    images = einop.read_images(tmp_path)
    assert (images.shape, images.dtype) == ((8, 40, 20, 3), np.uint16)
    assert images[:, :18].min() > 64000
    assert images[:, 22:].max() < 1500


def test_a_broken_image_is_named(tmp_path):
    path = write_portraits(tmp_path) / "s1" / "7.png"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match=r"7\.png"):
        einop.read_images(tmp_path)


def test_a_video_with_odd_sides_and_sound(tmp_path):
    video = moving_bars(21, 35, 12)
    read_back = einop.read_video(write_video(tmp_path / "é a.mkv", video, Fraction(25, 2), True))
    np.testing.assert_array_equal(read_back, video)
    assert read_back.frame_rate == 12.5


@pytest.mark.parametrize("suffix", [".mkv", ".avi"])
def test_a_video_that_is_cut_off(tmp_path, suffix):
    video = moving_bars(32, 32, 60)
    path = write_video(tmp_path / f"a{suffix}", video)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.warns(UserWarning, match="cut off"):
        frames = einop.read_video(path)
    assert 20 < frames.shape[-1] < 35
    np.testing.assert_array_equal(frames, video[..., : frames.shape[-1]])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("dtype", "odd", "attrs", "one"),
    [
        ("f4", 1e20, {"missing_value": np.float64(1e20)}, 1),
        ("i4", -2147483647, {}, 1),
        ("f4", -9999, {"valid_range": np.float32([-10, 1])}, 1),
        ("i2", 500, {"valid_max": np.int16(1)}, 1),
        ("i2", 7, {"valid_range": np.int16([1, 6]), "scale_factor": -0.1}, -0.1),
        ("i2", 700, {"valid_range": np.float32([0.1, 60]), "scale_factor": 0.1}, 0.1),
    ],
)
@pytest.mark.filterwarnings("ignore:1 values of .v. lie outside")
def test_netcdf_marks_missing_values_in_many_ways(
    tmp_path, budget, engine, is_large, dtype, odd, attrs, one
):
    netcdf4 = pytest.importorskip("netCDF4")
    layout = "NETCDF3_CLASSIC" if engine == "scipy" else "NETCDF4"
    with netcdf4.Dataset(tmp_path / "a.nc", "w", format=layout) as file:
        variable = file.createVariable("v", dtype, [file.createDimension(d, 2) for d in "yx"])
        variable[:] = np.array([[1, odd], [1, 1]], dtype)
        variable.setncatts(attrs)
    budget(1e-6 if is_large else 256)
    np.testing.assert_allclose(read(tmp_path / "a.nc"), [[one, np.nan], [one, one]])
