import subprocess
import sys
import threading

import numpy as np
import pytest
import xarray as xr
from helpers import Stream, assert_triplets, gaussian, peak_bytes, planted

import einop

MATRIX = gaussian((60, 40))


@pytest.fixture(scope="module")
def falling():
    """6000 by 3000 with the values i^-0.7. More rows would not change the count of reads."""
    values = np.arange(1, 3001) ** -0.7
    mixed = np.fft.ifft(np.fft.fft(np.diag(values), axis=1) * _phases(3000), axis=1).real
    return np.vstack([mixed * 0.6, mixed[:1000] * 0.8, mixed[1000:] * 0.8]), values


def _phases(size):
    spectrum = np.fft.fft(gaussian(size))
    return spectrum / np.abs(spectrum)


@pytest.mark.parametrize(("is_wide", "along"), [(False, "rows"), (True, "cols"), (True, "rows")])
@pytest.mark.slow
def test_twelve_reads_are_enough(falling, is_wide, along):
    matrix, values = falling
    stream = Stream(matrix.T if is_wide else matrix, along)
    result = einop.svd(stream.operator(), 20)
    assert_triplets(stream.matrix, result, spectrum=values)
    assert stream.reads == result.passes <= 12


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_short_side_takes_two_reads(dtype):
    stream = Stream(planted((3000, 200), np.arange(1, 201) ** -0.7, dtype))
    result = einop.svd(stream.operator(), 20)
    assert_triplets(stream.matrix, result)
    assert stream.reads == result.passes == 2


def test_the_next_slab_is_read_during_the_arithmetic():
    threads = set()

    def read():
        threads.add(threading.current_thread())
        buffer = np.empty((10, 40))  # refilled while the last slab may still be in use
        for slab in np.split(MATRIX, 6):
            buffer[:] = slab
            yield buffer

    A = einop.from_blocks(read, row_shape=60, col_shape=40, dtype=float)
    assert_triplets(MATRIX, einop.svd(A, 3))
    assert threading.current_thread() not in threads


STALLED = """
import signal, threading, einop
signal.signal(signal.SIGINT, signal.default_int_handler)

def read():
    signal.raise_signal(signal.SIGINT)  # it reaches this thread, not the one that waits
    threading.Event().wait()
    yield

try:
    einop.svd(einop.from_blocks(read, row_shape=3, col_shape=2, dtype=float), 1)
except KeyboardInterrupt:
    print("interrupted")
"""


def test_ctrl_c_ends_the_process_while_the_reader_is_stalled_for_good():
    done = subprocess.run([sys.executable, "-c", STALLED], capture_output=True, timeout=120)
    assert (done.returncode, done.stdout.strip()) == (0, b"interrupted")


def test_the_reader_s_own_error_passes_and_its_thread_ends():
    threads = []

    def read():
        threads.append(threading.current_thread())
        yield MATRIX[:10]
        raise KeyError("no such day")

    with pytest.raises(KeyError, match="no such day"):
        einop.svd(einop.from_blocks(read, row_shape=60, col_shape=40, dtype=float), 2)
    threads[0].join(60)
    assert not threads[0].is_alive()


@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1, 1e10, 1e25])
def test_single_precision_takes_two_reads_at_any_scale(scale):
    stream = Stream(planted((500, 30), scale * 0.5 ** np.arange(30), np.complex64))
    assert_triplets(stream.matrix, einop.svd(stream.operator(), 6))
    assert stream.reads == 2


def test_a_generator_is_refused():
    slabs = iter(np.split(MATRIX, 6))
    with pytest.raises(TypeError, match="generator runs once"):
        einop.from_blocks(slabs, row_shape=60, col_shape=40, dtype=float)
    with pytest.raises(ValueError, match="exhausted generator"):
        einop.svd(einop.from_blocks(lambda: slabs, row_shape=60, col_shape=40, dtype=float), 2)


@pytest.mark.parametrize(
    ("later", "cause"),
    [([MATRIX[:50]], "ended at 50"), ([MATRIX, MATRIX], "run past"), ([MATRIX[:, 1:]], "shape")],
)
def test_a_stream_that_changes(later, cause):
    reads = iter([[MATRIX], later])
    A = einop.from_blocks(lambda: next(reads), row_shape=60, col_shape=40, dtype=float)
    with pytest.raises(ValueError, match=cause):
        einop.svd(A, 2)


@pytest.fixture(params=["memmap", "h5py", "zarr", "netcdf", "xarray zarr"])
def on_disk(request, tmp_path):
    """A function that stores a tensor and opens it lazily."""
    pytest.importorskip("zarr")
    opened = []

    def store(tensor):
        import h5py
        import zarr

        path, chunks = tmp_path / "tensor", (500, *tensor.shape[1:])
        array = xr.DataArray(tensor, dims=("t", "y", "x"), name="a")
        match request.param:
            case "memmap":
                tensor.tofile(path)
                return np.memmap(path, tensor.dtype, "r", shape=tensor.shape)
            case "h5py":
                opened.append(h5py.File(path, "w"))
                return opened[0].create_dataset("a", data=tensor, chunks=chunks)
            case "zarr":
                return zarr.create_array(path, data=tensor, chunks=chunks, compressors=None)
            case "netcdf":
                array.to_netcdf(path, engine="h5netcdf")
                opened.append(xr.open_dataset(path, engine="h5netcdf"))
                return opened[0].a
        array.to_zarr(path, consolidated=False, encoding={"a": {"chunks": chunks}})
        return xr.open_zarr(path, chunks=None, consolidated=False).a

    yield store
    for file in opened:
        file.close()


@pytest.mark.slow
def test_a_store_is_never_loaded_whole(on_disk):
    tensor = np.random.default_rng(0).integers(0, 255, (300_000, 10, 20), np.uint8)
    store, results = on_disk(tensor), []
    assert peak_bytes(lambda: results.append(einop.svd(store, 2, rows=1))) < 0.9 * tensor.nbytes
    flat = tensor.reshape(-1, 200)
    gram = sum(part.T @ part for part in map(np.float64, np.split(flat, 100)))
    np.testing.assert_allclose(results[0].s, np.sqrt(np.linalg.eigvalsh(gram)[:-3:-1]))
