import tempfile
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import SHARED, Stream, gaussian, labelled_field, needs_shared, peak_bytes, planted
from media import moving_bars, write_video

import einop
from einop._readers.video import Video

VIDEO = moving_bars(24, 30, 20)


def true_error(tensor, small):
    exact = np.asarray(tensor).astype(complex)
    return np.linalg.norm(exact - np.asarray(small.reconstruct())) / np.linalg.norm(exact)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, bool, np.float32, np.complex128])
@pytest.mark.parametrize("split", [{}, {"cols": "time"}, {"rows": ["time", "height"]}])
def test_the_error_is_that_of_the_decoded_tensor(split, dtype):
    video = (VIDEO > 128 if dtype is bool else VIDEO).astype(dtype)
    small = einop.compress(video, 4, **split)
    decoded = small.reconstruct()
    assert (decoded.shape, decoded.dtype) == (video.shape, dtype)
    assert small.relative_error == pytest.approx(true_error(video, small), rel=1e-5)
    np.testing.assert_allclose(small.frame(-3) * 1.0, decoded[..., -3] * 1.0, atol=1e-3)
    assert small.ratio == (small.U.nbytes + small.s.nbytes + small.V.nbytes) / video.nbytes


@pytest.mark.parametrize("error", [0.3, 0.1, 0.02, 0.002, 0])
@pytest.mark.parametrize("dtype", [np.uint8, np.float64])
def test_the_rank_is_the_smallest_that_meets_the_error(dtype, error):
    video = VIDEO.astype(dtype)
    small = einop.compress(video, error=error)
    assert true_error(video, small) <= max(error, 1e-14)
    assert small.k == 1 or true_error(video, einop.compress(video, small.k - 1)) > error


@pytest.mark.parametrize("tail", [0.1, 1e-11])
@pytest.mark.parametrize("source", ["sparse", "stream", "dask"])
def test_other_sources(source, tail):
    matrix = planted((40, 60), [3, 2, tail])
    wrap = {
        "sparse": scipy.sparse.csr_array,
        "stream": lambda m: Stream(m, "cols").operator(),
        "dask": lambda m: pytest.importorskip("dask.array").from_array(m, 25),
    }[source]
    small = einop.compress(wrap(matrix), 2)
    assert small.relative_error == pytest.approx(tail / np.linalg.norm(matrix), rel=1e-4)


def test_labels_come_back():
    field = labelled_field("dates").rename(t="time").rename("rain").assign_attrs(units="mm")
    small = einop.compress(field, 6, cols="time")
    xr.testing.assert_allclose(small.reconstruct(), field)
    xr.testing.assert_allclose(small.frame(2), field.isel(time=2))
    assert (small.reconstruct().name, small.reconstruct().attrs) == ("rain", {"units": "mm"})


def test_a_frame_decodes_alone():
    small = einop.compress(gaussian((60, 60, 3, 200)), 2)
    assert peak_bytes(lambda: small.frame(7)) < 500_000


@pytest.mark.slow
@pytest.mark.parametrize("has_room", [True, False])
def test_a_video_past_the_budget_goes_to_disk_or_streams(has_room, tmp_path, budget, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_room else tmp_path / "absent"))
    decodings, decoded = [], Video._decoded
    monkeypatch.setattr(Video, "_decoded", lambda own: decodings.append(1) or decoded(own))
    video = moving_bars(48, 64, 300)
    path = write_video(tmp_path / "long.mkv", video, Fraction(30000, 1001))
    expected = einop.compress(video, 5)
    budget(1)
    small = einop.compress(path, 5)
    assert (len(decodings) == 2) == has_room
    assert small.relative_error == pytest.approx(expected.relative_error, rel=1e-4)
    assert (small.shape, small.dtype) == (video.shape, np.uint8)
    assert small.frame_rate == pytest.approx(30000 / 1001, rel=1e-4)


@needs_shared
@pytest.mark.parametrize(
    ("split", "errors"),
    [({}, [0.0747, 0.0546, 0.0450]), ({"cols": "time"}, [0.0614, 0.0463, 0.0374])],
)
def test_the_xylophone_errors(split, errors):
    pytest.importorskip("av")
    video = einop.read_video(SHARED / "video" / "xylophone.mp4", size=(72, 96))
    for tensor in (video.astype(float), video):
        found = [einop.compress(tensor, k, **split).relative_error for k in (10, 20, 30)]
        np.testing.assert_allclose(found, errors, atol=1e-4)


def test_a_frame_rate_that_is_no_number_stays_an_attribute():
    small = einop.compress(xr.DataArray(np.eye(4), attrs={"frame_rate": "25 Hz"}), 2)
    assert (small.frame_rate, small.reconstruct().attrs) == (None, {"frame_rate": "25 Hz"})


def test_a_sparse_input_counts_its_own_bytes():
    matrix = scipy.sparse.diags_array(0.5 ** np.arange(100), format="csr")
    held = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    assert einop.compress(matrix, 2).ratio == 2 * 201 * 8 / held


def test_limits_that_would_mask_the_decoded_values_are_dropped():
    field = xr.DataArray(np.eye(4)[[0, 1, 0, 2]].cumsum(1), attrs={"valid_min": 0, "valid_max": 9})
    decoded = einop.compress(field, 2).reconstruct()
    assert decoded.min() < 0
    assert decoded.attrs == {"valid_max": 9}
    field.attrs, field.encoding = {"valid_range": [-32000, 32000]}, {"scale_factor": 0.5}
    assert einop.compress(field, 2).reconstruct().attrs == {}
