"""Video files, whole or as a stream of frames."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from einop._intake.streams import from_slabs
from einop._labels.modes import split_axes
from einop._readers.pixels import checked_size, resized
from einop._support import memory
from einop._support.arrays import Array
from einop._support.extras import need

VIDEO_DIMS = "height", "width", "channel", "time"
_FRAMES_OF_DOUBT = 3  # edit lists and rounded durations make headers a little off


def read_video(path: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Any:
    """The frames of a video file as upright RGB pixels, in memory.

    Parameters
    ----------
    path : path
        Any format that FFmpeg reads. Of a file that is cut off, the frames that decode are
        returned, with a warning.
    size : (height, width), optional
        A size to bring the frames to. Resizing is bicubic.

    Returns
    -------
    DataArray
        Of uint8, with dims ``(height, width, channel, time)`` and the attribute ``frame_rate``.
    """
    import xarray as xr

    video = Video(path, size)
    return xr.DataArray(
        video.array(), dims=VIDEO_DIMS, attrs={"frame_rate": float(video.frame_rate)}
    )


class Video:
    """Decoded once to count its frames, since headers lie. They are kept if within the budget."""

    def __init__(self, path: str | os.PathLike[str], size: Any = None) -> None:
        self.path, self.size = Path(path), checked_size(size)
        with self._opened() as (container, stream):
            self.frame_rate = Fraction(stream.average_rate or stream.guessed_rate or 25)
            promised = stream.frames or _tagged_seconds(container, stream) * self.frame_rate

        self.kept: list[Array] | None = []
        self.count, self.is_damaged = 0, False
        for frame in self._decoded():
            self.count += 1
            if self.kept is not None and self.count * frame.nbytes <= memory.budget():
                self.kept.append(frame)
            else:
                self.kept = None
        if self.size is None or not self.count:
            raise ValueError(f"{path} has no frame that decodes; it is damaged or cut off")
        self.shape = (*self.size, 3, self.count)
        if self.is_damaged or self.count < promised - _FRAMES_OF_DOUBT:
            message = f"{path} is cut off or damaged; using the {self.count} frames that decode"
            warnings.warn(message, stacklevel=3)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        av = need("av")
        with self.path.open("rb") as file:  # a file object, so that no name is taken for a URL
            try:
                container = av.open(file)
            except (av.FFmpegError, OSError) as error:
                raise ValueError(
                    f"{self.path} is not a video that can be read, or it is cut off before its "
                    f"index ({error.strerror})"
                ) from error
            with container:
                if not container.streams.video:
                    raise ValueError(f"{self.path} has no video track")
                yield container, container.streams.video[0]

    def _decoded(self) -> Iterator[Array]:
        with self._opened() as (container, stream):
            try:
                for frame in container.decode(stream):
                    pixels = np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
                    self.size = self.size or (pixels.shape[0], pixels.shape[1])
                    yield resized(pixels, self.size)
            except need("av").FFmpegError:
                self.is_damaged = True

    def array(self) -> Array:
        """All of it, laid out so that the default split is a matrix view."""
        height, width, channels, count = self.shape
        nbytes = height * width * channels * count
        memory.require(nbytes, "this video", "give a smaller size, or give its path to compress")
        planes = np.empty((channels, count, height, width), np.uint8)
        for index, frame in enumerate(self.kept or self._decoded()):
            planes[:, index] = frame.transpose(2, 0, 1)
        self.kept = None
        return planes.transpose(2, 3, 0, 1)

    def source(self, rows: Any, cols: Any) -> tuple[Any, Any, Any]:
        """The video, and the `rows` and `cols` to give with it.

        It streams if it is past the budget and its split keeps the modes in their order.
        """
        rows = 2 if rows is None and cols is None else rows
        row_axes, col_axes = split_axes(len(VIDEO_DIMS), VIDEO_DIMS, rows, cols)
        if self.kept or row_axes + col_axes != (0, 1, 2, 3):
            return self.array(), row_axes, col_axes
        stream = from_slabs(
            lambda: (frame[..., None] for frame in self._decoded()),
            row_shape=self.shape[: len(row_axes)],
            col_shape=self.shape[len(row_axes) :],
            dtype=np.uint8,
            along="cols",
        )
        return stream, None, None


def _tagged_seconds(container: Any, stream: Any) -> float:
    """The length that the header gives the picture, or zero. The sound may be longer."""
    if stream.duration:
        return float(stream.duration * stream.time_base)
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        return (container.duration or 0) / 1e6 if len(container.streams) == 1 else 0
    return 3600 * hours + 60 * minutes + seconds
