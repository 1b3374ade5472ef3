"""Failed, interrupted and killed saves, and damaged or replaced files."""

import errno
import io
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, labelled_field

import einop
from einop._storage import blocks, netcdf, sink
from einop._storage.atomic import replacing
from einop._support import memory

h5py = pytest.importorskip("h5py")
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture(scope="module")
def result():
    return einop.svd(labelled_field("strings"), 2, cols="t")


@pytest.fixture
def path(tmp_path, result):
    result.save(tmp_path / "a.nc")
    return tmp_path / "a.nc"


@pytest.fixture
def untouched(path):
    before = path.read_bytes()
    yield path
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


LIMITED = """
import errno, resource, sys, numpy as np, xarray as xr, einop
from einop._storage.netcdf import write_dataset

field = xr.DataArray(np.random.rand(9000, 3), {"x": np.arange(9000).astype(str)}, ("x", "t"))
result = einop.svd(field, 2)
for size in 0, 50, 3000, 30_000, 200_000, 400_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    for save in result.save, lambda path: write_dataset(path, field.to_dataset(name="a")):
        try:
            save(sys.argv[1])
        except OSError as error:
            print(errno.errorcode[error.errno], error.filename == sys.argv[1])
"""


@on_posix
def test_a_failed_write_leaves_the_old_file_whole(untouched):
    done = subprocess.run([sys.executable, "-c", LIMITED, untouched], capture_output=True)
    assert (done.returncode, done.stderr, done.stdout) == (0, b"", b"EFBIG True\n" * 12)


def test_what_could_not_be_written_can_still_be_read_back():
    class Full(io.BytesIO):
        def write(self, content):
            if self.tell() >= 6:
                raise OSError(errno.ENOSPC, "no space")
            return super().write(content[: 6 - self.tell()])

    file = sink.Sink(Full())
    file.write(b"abcd"), file.write(b"efgh"), file.seek(1), file.write(b"XY"), file.seek(2)
    assert file.read(8) == b"Ydefgh\0\0"
    with pytest.raises(OSError, match="no space"):
        file.check()


@pytest.mark.parametrize("at_write", [1, 2, 9, 25])
def test_ctrl_c_inside_hdf5_ends_the_save(untouched, monkeypatch, at_write):
    sizes, write = [], sink.Sink.write

    def interrupted(self, buffer):
        sizes.append(len(buffer))
        if len(sizes) == at_write:
            signal.raise_signal(signal.SIGINT)
        return write(self, buffer)

    monkeypatch.setattr(sink.Sink, "write", interrupted)
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 2**16)
    with pytest.raises(KeyboardInterrupt):
        netcdf.write(untouched, netcdf.Contents("test", {"a": np.ones((40, 2**13))}, {}))
    assert sizes.count(2**16) <= at_write
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@on_posix
def test_the_next_save_clears_a_killed_one_and_spares_one_under_way(path, result):
    program = (
        "import os, sys; from einop._storage.atomic import replacing\n"
        "with replacing(sys.argv[1]) as own: own.write_text('half'); os.kill(os.getpid(), 9)"
    )
    with replacing(path) as under_way:
        under_way.write_text("last")
        in_use = set(path.parent.iterdir())
        subprocess.run([sys.executable, "-c", program, path])
        assert set(path.parent.iterdir()) > in_use
        result.save(path)
        assert set(path.parent.iterdir()) == in_use
    assert path.read_text() == "last"
    assert list(path.parent.iterdir()) == [path]


@on_posix
def test_the_file_is_synced_before_the_rename_and_the_folder_after(tmp_path, result, monkeypatch):
    synced = []

    def fsync(descriptor):
        synced.append((stat.S_ISDIR(os.fstat(descriptor).st_mode), (tmp_path / "b.nc").exists()))

    monkeypatch.setattr(os, "fsync", fsync)
    result.save(tmp_path / "b.nc")
    assert synced == [(False, False), (True, True)]


@on_posix
def test_a_pipe_is_not_replaced(tmp_path, result):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="a pipe"):
        result.save(tmp_path / "pipe")


@on_posix
@pytest.mark.parametrize(
    "name", ["run::1.nc", "http:x.nc", "~", "[a]*%d.nc", "a\n.gz", "a." + "b" * 250, "-"]
)
def test_any_name_loads_as_it_was_saved(tmp_path, result, name, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save(name)
    xr.testing.assert_identical(einop.load(name).U, result.U)
    assert [own.name for own in tmp_path.iterdir()] == [name]


def test_every_flipped_bit_is_refused(path):
    whole = path.read_bytes()
    ends = [*range(64), *range(len(whole) - 40, len(whole))]
    for at in ends + list(range(64, len(whole), 61)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            einop.load(path)


@pytest.mark.parametrize("lost", [1, 8, 32, 64])
def test_the_last_bytes_are_missed(path, lost):
    os.truncate(path, path.stat().st_size - lost)
    with pytest.raises(ValueError, match="truncated"):
        einop.load(path)


def test_a_note_added_by_another_tool_does_no_harm(path, result):
    with h5py.File(path, "r+") as file:
        file.attrs["institution"] = "ours"
    xr.testing.assert_identical(einop.load(path).V, result.V)


@pytest.mark.parametrize("part", ["U", "y", "t_exact", "height", "einop_manifest", "einop_kind"])
def test_contents_changed_by_another_tool_are_refused(path, part):
    with h5py.File(path, "r+") as file:
        if part in file:
            file[part][(0,) * file[part].ndim] = "7" if part == "t_exact" else 7
        else:
            file.attrs[part] = file.attrs[part].replace("result", "pca").replace("north", "south")
    with pytest.raises(ValueError, match="damaged"):
        einop.load(path)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_lazily_loaded_result_never_takes_another_files_values(
    tmp_path, monkeypatch, version, in_place
):
    pytest.importorskip("dask")
    path = shutil.copy(Path(__file__).parents[1] / "saved/format1/result.nc", tmp_path / "a.nc")
    eager = einop.load(path)
    if version == 2:
        eager.save(path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(memory, "limit", lambda: 100)
    lazy = pickle.loads(pickle.dumps(einop.load("a.nc")))
    monkeypatch.undo()
    assert lazy.U.chunks
    lazy.save(path)
    xr.testing.assert_identical(lazy.U.compute(), eager.U)

    other = einop.svd(gaussian((3, 4, 6), complex), len(eager.s), rows=2)
    other.save(tmp_path / "b.nc" if in_place else path)
    if in_place:
        path.write_bytes((tmp_path / "b.nc").read_bytes())
    with pytest.raises(ValueError, match="replaced or damaged"):
        lazy.U.compute()
