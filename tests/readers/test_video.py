"""Depth, orientation and damage of videos."""

import struct
from fractions import Fraction

import numpy as np
import pytest
from media import moving_bars, write_video

import einop

av = pytest.importorskip("av")
PICTURE = moving_bars(32, 48, 1)[..., 0].copy()


def encode(path, times=range(20), codec="libx264", title="", muxing=None, **options):
    with av.open(str(path), "w", options=muxing or {}) as container:
        container.metadata["title"] = title
        stream = container.add_stream(codec, 25, options=options)
        stream.codec_context.height, stream.codec_context.width = PICTURE.shape[:2]
        for time in times:
            frame = av.VideoFrame.from_ndarray(np.roll(PICTURE, time, 1), "rgb24")
            frame.pts, frame.time_base = time, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def overwrite(path, at, content):
    raw = bytearray(path.read_bytes())
    raw[at : at + len(content)] = content
    path.write_bytes(raw)


@pytest.mark.parametrize(("given", "stored"), [("gray16le",) * 2, ("rgb48le", "gbrp16le")])
def test_16_bits_are_kept(tmp_path, budget, given, stored):
    frames = np.random.default_rng(0).integers(0, 2**16, (4, 8, 10, 3), np.uint16)
    frames = frames if given == "rgb48le" else frames[..., :1].repeat(3, -1)
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 25)
        codec = stream.codec_context
        codec.height, codec.width, codec.pix_fmt = 8, 10, stored
        for frame in frames if given == "rgb48le" else frames[..., 0]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.copy(), given)))
        container.mux(stream.encode())
    np.testing.assert_array_equal(einop.read_video(tmp_path / "a.mkv"), np.moveaxis(frames, 0, -1))
    budget(1e-4)
    decoded = einop.compress(tmp_path / "a.mkv", 4, cols=1).reconstruct()
    np.testing.assert_allclose(decoded, np.moveaxis(frames, 0, -1), atol=1)


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("is_turned", [False, True])
def test_each_point_lands_where_the_display_matrix_sends_it(tmp_path, signs, is_turned):
    path = encode(tmp_path / "a.mp4", range(1))
    stored = einop.read_video(path).values
    (a, b), (c, d) = np.diag(signs)[:: -1 if is_turned else 1]
    matrix = struct.pack(">9i", a << 16, b << 16, 0, c << 16, d << 16, 0, 0, 0, 1 << 30)
    overwrite(path, path.read_bytes().index(b"tkhd") + 44, matrix)
    y, x = np.indices(stored.shape[:2])
    right, down = a * x + c * y, b * x + d * y
    shown = einop.read_video(path).values
    np.testing.assert_array_equal(shown[down - down.min(), right - right.min()], stored)


def test_frames_after_a_bad_packet_are_kept(tmp_path):
    path = encode(tmp_path / "a.mp4", range(50), g="5")
    with av.open(str(path)) as container:
        overwrite(path, [packet.pos for packet in container.demux(video=0)][7], b"\xff" * 4)
    with pytest.warns(UserWarning, match="damaged"):
        assert einop.read_video(path).sizes["time"] >= 45


def test_a_stretch_that_the_container_skips_is_reported(tmp_path):
    path = write_video(tmp_path / "a.mkv", moving_bars(32, 32, 100))
    overwrite(path, path.stat().st_size // 3, bytes(20_000))
    with pytest.warns(UserWarning, match="damaged"):
        assert 60 < einop.read_video(path).sizes["time"] < 100


def test_an_mp4_that_is_cut_between_packets(tmp_path):
    path = encode(tmp_path / "a.mp4", range(50), muxing={"movflags": "faststart"}, bf="0")
    with av.open(str(path)) as container:
        end = [packet.pos for packet in container.demux(video=0)][30]
    path.write_bytes(path.read_bytes()[:end])
    with pytest.warns(UserWarning, match="cut off"):
        assert einop.read_video(path).sizes["time"] == 30


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.mov", "a.ts", "a.avi"])
@pytest.mark.parametrize(
    "times", [[*range(10), *range(10, 90, 8)], range(250, 270), range(-15, 25)], ids=str
)
def test_a_sound_video_gets_no_warning(tmp_path, name, times):
    path = encode(tmp_path / name, times, "mpeg4" if name == "a.avi" else "libx264")
    assert einop.read_video(path).sizes["time"] >= sum(time >= 0 for time in times)


def test_latin_1_metadata(tmp_path):
    path = encode(tmp_path / "a.avi", codec="mpeg4", title="cafe noir")
    overwrite(path, path.read_bytes().index(b"cafe"), "café".encode("latin-1"))
    assert einop.read_video(path).sizes["time"] == 20
