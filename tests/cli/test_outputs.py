"""What the commands write and say, and how they fail."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from media import monthly_field, moving_bars, write_portraits

import einop

FIELD = monthly_field()


@pytest.mark.parametrize("picture", ["p.png", "p.jpg"])
def test_a_plot_in_the_image_folder_is_no_sample(run, picture):
    write_portraits(Path("people"), "{label}_{index}.png")
    line = f"pca people -k 2 --plot people/{picture} -o people/model.nc --force"
    assert run(line) == run(line)
    assert len(einop.read_images("people")) == 24
    assert "is an input" in run("pca people -k 2 --plot people/s0_0.png --force")


def test_scores_among_the_tables_are_warned_of(run):
    Path("in").mkdir()
    Path("in/a.csv").write_text("a,b\n1,2\n3,5\n")
    run("pca in -k 1 --scores in/s.csv")
    assert "taken for data" in run.said


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("pca a.npy -k 2 -o x.csv", "--scores"),
        ("svd a.npy -k 2 --cols 1 -o x.NPZ", "einop.load"),
        ("compress a.npy -k 2 --cols 1 -o x.mp4", "einop decompress"),
    ],
)
def test_a_misleading_suffix_is_warned_of(run, line, advice):
    assert einop.load(run(line)["output"])
    assert advice in run.said
    run(f"{line}.nc")
    assert not run.said


def test_no_output_replaces_a_part_of_an_input(run):
    FIELD.to_zarr("z.zarr", consolidated=False)
    Path("link.nc").symlink_to("z.zarr/zarr.json")
    os.link("a.npy", "same.npy")
    before = {path: path.read_bytes() for path in Path("z.zarr").rglob("*") if path.is_file()}
    for line in (
        "z.zarr -o z.zarr/zarr.json",
        "z.zarr -o z.zarr/sst/new.nc",
        "z.zarr -o link.nc",
        "z.zarr --checkpoint z.zarr/sst/zarr.json",
        "z.zarr/sst -o z.zarr/zarr.json",
        "a.npy -o same.npy",
        "a.npy --checkpoint a.npy",
    ):
        assert "input" in run(f"svd {line} -k 1 --cols 1 --force")
    assert before == {path: path.read_bytes() for path in before}
    assert "already an output" in run("pca a.npy -k 1 -o x.nc --scores x.nc")


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
@pytest.mark.parametrize("store", ["z.zarr", "z.zarr/sst"])
def test_a_damaged_zarr_chunk_is_one_line(run, budget, mebibytes, store):
    budget(mebibytes)
    FIELD.to_zarr("z.zarr", consolidated=False, encoding={"sst": {"chunks": (4, 4, 5)}})
    Path("z.zarr/sst/c/1/0/0").write_bytes(b"not a chunk")
    for command in "pca", "svd --cols 1":
        assert f"cannot read {store} as Zarr" in run(f"{command} {store} -k 1")


@pytest.mark.skipif(sys.platform != "linux", reason="it sets a limit on the size of files")
def test_a_failed_write_is_one_line_and_keeps_the_old_file(run):
    np.save("m.npy", gaussian((3000, 10)))
    einop.compress(moving_bars(64, 64, 20), 9).save("c.nc")
    lines = {
        "old.nc": "svd m.npy -k 6 -o",
        "old.csv": "pca m.npy -k 6 --scores",
        "old.png": "svd m.npy -k 6 --plot",
        **dict.fromkeys(["old.npy", "old.mkv", "plain.nc"], "decompress c.nc -o"),
    }
    for name in lines:
        Path(name).write_text("precious")
    before = sorted(Path().iterdir())
    script = (
        "import resource, sys, matplotlib.pyplot; from einop._cli import main\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))\n"
        "print([main(line.split()) for line in sys.argv[1:]])"
    )
    commands = [f"{line} {name} --force" for name, line in lines.items()]
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *commands], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, str([1] * len(lines))), done.stderr
    for name, said in zip(lines, done.stderr.splitlines(), strict=True):
        assert name in said
        assert Path(name).read_text() == "precious"
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("coordinate real general\n900000000000 5 1\n1 1", "too large"),
        ("coordinate real general\n5 5 900000000000\n1 1", "too large"),
        ("coordinate real general\n5 5 9000\n1 1", "declares 9,000"),
        ("array real general\n9000000 9000000\n", "too large"),
    ],
)
def test_a_huge_matrix_market_header(run, header, cause):
    Path("h.mtx").write_text(f"%%MatrixMarket matrix {header} 1\n")
    assert cause in run("svd h.mtx -k 1")


def test_names_are_neither_obeyed_nor_rewritten(run):
    for name in "n_components.npy", "rows=[1]  error=.npy", "an operator.npy":
        assert f"error: {name} does not exist" in run(f"pca '{name}' -k 1")
    np.save("a\x1b[31m\n.npy", gaussian((6, 4)))
    report = run("svd 'a\x1b[31m\n.npy' -k 1 --progress -o 'b\x1b[2J.nc'", as_json=False)
    assert "reading a\\x1b[31m\\n.npy" in run.said
    assert "\x1b" not in run.said + report + run("svd a.npy -k 1 --x\x1b[2J")


def test_svd_leaves_out_land(run):
    FIELD.where(FIELD.lon != 10).to_netcdf("a.nc")
    report = run("svd a.nc -k 1 --cols time -o r.nc")
    sea = FIELD.drop_sel(lon=10).values.reshape(12, -1)
    assert report["singular_values"] == [pytest.approx(np.linalg.norm(sea, 2))]
    assert einop.load("r.nc").U.isnull().all("lat").values.ravel().tolist() == [0, 1, 0, 0, 0]


def test_svd_by_a_threshold(run):
    np.save("d.npy", np.diag([5.0, 3, 3, 1]))
    assert run("svd d.npy --threshold 2")["singular_values"] == pytest.approx([5, 3, 3])
    assert run("svd d.npy --threshold 2 --which smallest")["singular_values"] == pytest.approx([1])
    assert "component" not in run("svd d.npy --threshold 9 -o r.nc --plot r.png", as_json=False)
    assert not run.said and Path("r.png").exists()
    assert einop.load("r.nc").U.shape == (4, 0)


def test_decompress_writes_plain_values_under_names_that_netcdf_allows(run):
    netcdf4 = pytest.importorskip("netCDF4")
    attrs = {"valid_range": np.int16([-9, 9]), "scale_factor": 0.5, "NAME": "x", "units": "Pa"}
    field = xr.DataArray(1e5 + gaussian((6, 4)), dims=("time", "speed m/s"), name="v", attrs=attrs)
    saturated = xr.DataArray(np.full((2, 2), 65535, "u2"), name="v")
    for tensor in field, saturated:
        einop.compress(tensor, min(tensor.shape)).save("c.nc")
        run("decompress c.nc -o d.nc --force")
        with netcdf4.Dataset("d.nc") as file:
            np.testing.assert_allclose(file["v"][:].filled(0), tensor)


@pytest.mark.parametrize("shape", [(8, 10, 3, 4), (8, 10, 1, 4)])
def test_16_bit_frames_are_written_whole(run, shape):
    einop.compress(np.random.default_rng(0).integers(0, 2**16, shape, "u2"), 3).save("c.nc")
    expected = np.broadcast_to(einop.load("c.nc").reconstruct(), (8, 10, 3, 4))
    run("decompress c.nc -o d.mkv")
    np.testing.assert_array_equal(einop.read_video("d.mkv"), expected)
    run("decompress c.nc -o d.png --frame 2")
    np.testing.assert_array_equal(
        einop.read_images(".")[0], expected[:, :, : shape[2], 2].squeeze()
    )
    run("decompress c.nc -o d.mp4")
    assert "8 of the 16 bits" in run.said
