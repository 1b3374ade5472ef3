"""Small videos, image folders and fields, made on the spot."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian


def moving_bars(height, width, count):
    y, x, c, t = np.ogrid[:height, :width, :3, :count]
    levels = 128 + 150 * np.sin(0.3 * x + 0.2 * t + c) * np.cos(0.1 * y * (1 + t / count))
    return np.clip(levels + 3 * gaussian(levels.shape), 0, 255).astype(np.uint8)


def write_video(path, video, rate=30, sound=False):
    """Losslessly, and with a longer sound track first if asked."""
    av = pytest.importorskip("av")
    with av.open(str(path), "w") as container:
        audio = container.add_stream("pcm_s16le", 8000, layout="mono") if sound else None
        stream = container.add_stream("ffv1", rate)
        codec = stream.codec_context
        codec.height, codec.width, codec.pix_fmt = *video.shape[:2], "bgr0"
        for frame in np.moveaxis(video, -1, 0):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.copy(), "rgb24")))
        container.mux(stream.encode())
        if audio:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 40000), np.int16), layout="mono")
            silence.sample_rate = 8000
            container.mux(audio.encode(silence))
    return path


def portraits(people=4, each=6, shape=(16, 12, 3)):
    """Noisy copies of one random picture a person, and their labels."""
    rng = np.random.default_rng(0)
    faces = rng.uniform(40, 215, (people, *shape)).repeat(each, axis=0)
    images = (faces + rng.uniform(-30, 30, faces.shape)).astype(np.uint8)
    return images, np.repeat([f"s{person}" for person in range(people)], each)


def write_portraits(folder, name="{label}/{index}.png"):
    pillow = pytest.importorskip("PIL.Image")
    for index, (image, label) in enumerate(zip(*portraits(), strict=True)):
        path = folder / name.format(label=label, index=index)
        path.parent.mkdir(parents=True, exist_ok=True)
        pillow.fromarray(image).save(path)
    return folder


def monthly_field(steps=12, time="time"):
    """A labelled field of (time, lat, lon), whose latitudes run from north to south."""
    coords = {
        time: xr.date_range("2000-01-01", periods=steps, freq="MS"),
        "lat": ("lat", [60.0, 40, 20, 0], {"units": "degrees_north"}),
        "lon": ("lon", [0.0, 10, 20, 30, 40], {"units": "degrees_east"}),
    }
    values = gaussian((steps, 4, 5))
    return xr.DataArray(values, coords, (time, "lat", "lon"), name="sst", attrs={"units": "K"})


def centred_values(samples, k=2):
    """LAPACK's largest singular values of samples along the first axis, without their mean."""
    flat = np.asarray(samples, float).reshape(len(samples), -1)
    return np.linalg.svd(flat - flat.mean(0), compute_uv=False)[:k]
