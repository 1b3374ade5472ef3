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
from einop._labels.axes import split_axes
from einop._readers.pixels import Orientation, checked_size, resized
from einop._support import disk, memory
from einop._support.arrays import Array
from einop._support.extras import need

SUFFIXES = ".avi .gif .m4v .mkv .mov .mp4 .mpeg .mpg .mts .ogv .ts .webm .wmv".split()  # noqa: SIM905
VIDEO_DIMS = "height", "width", "channel", "time"
_FRAMES_OF_DOUBT = 3  # edit lists and rounded durations make headers a little off


def read_video(path: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Any:
    """The frames of a video file as upright RGB pixels, in memory.

    Parameters
    ----------
    path : path
        Any format that FFmpeg reads. Of a file that is cut off or damaged, the frames that decode
        are returned, with a warning.
    size : (height, width), optional
        A size to bring the frames to. Resizing is bicubic.

    Returns
    -------
    DataArray
        With dims ``(height, width, channel, time)`` and the attribute ``frame_rate``. It is uint8,
        or uint16 with white at 65535 if the file has more than 8 bits.
    """
    return Video(path, size).labelled()


class Video:
    """Decoded once to count its frames, since headers lie. They are kept if within the budget."""

    def __init__(self, path: str | os.PathLike[str], size: Any = None) -> None:
        self.path, self.size = Path(path), checked_size(size)
        with self._opened() as (container, stream):
            self.frame_rate = Fraction(stream.average_rate or stream.guessed_rate or 25)
            promised = stream.frames or _tagged_seconds(container, stream) * self.frame_rate

        self.dtype: np.dtype = np.dtype(np.uint8)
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
        self.nbytes = self.count * frame.nbytes
        is_short = self.count < promised - _FRAMES_OF_DOUBT
        if self.is_damaged or (is_short and self._has_lost_packets()):
            message = f"{path} is cut off or damaged; using the {self.count} frames that decode"
            warnings.warn(message, stacklevel=3)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, Any]]:
        av = need("av")
        # From version 19, PyAV reads metadata in any encoding without being asked.
        lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
        with self.path.open("rb") as file:  # a file object, so that no name is taken for a URL
            try:
                container = av.open(file, **lenient)
            except (av.FFmpegError, OSError) as error:
                raise ValueError(
                    f"{self.path} is not a video that can be read, or it is cut off before its "
                    f"index ({error.strerror})"
                ) from error
            with container:
                if not container.streams.video:
                    raise ValueError(f"{self.path} has no video track")
                yield container, container.streams.video[0]

    def _has_lost_packets(self) -> bool:
        """A sound file has fewer frames than promised too, if its rate varies or it was trimmed."""
        times, end = [], 0
        with self._opened() as (container, stream), _errors_logged() as errors:
            for packet in self._packets(container, stream):
                if (time := packet.dts if packet.pts is None else packet.pts) is not None:
                    times.append(time)
                    end = max(end, time + (packet.duration or 0))
            if errors:
                return True
            if 0 < stream.frames <= len(times):
                return False
            tick, promised_end = stream.time_base, _tagged_seconds(container, stream)
            if container.format.name == "avi":  # it counts ticks, and skips repeated frames
                promised_end = stream.frames * tick
            elif stream.duration:
                promised_end += (stream.start_time or 0) * tick
        return bool(end * tick < promised_end - _FRAMES_OF_DOUBT / self.frame_rate)

    def _packets(self, container: Any, stream: Any) -> Iterator[Any]:
        try:
            yield from container.demux(stream)
        except need("av").FFmpegError:
            self.is_damaged = True

    def _frames(self) -> Iterator[Any]:
        with self._opened() as (container, stream):
            for packet in self._packets(container, stream):
                if packet.is_corrupt:  # cut short; some decoders would make up the rest
                    self.is_damaged = True
                    continue
                try:
                    frames = packet.decode()
                except need("av").FFmpegError:
                    self.is_damaged = True
                    continue
                self.is_damaged |= any(frame.is_corrupt for frame in frames)
                yield from frames

    def _decoded(self) -> Iterator[Array]:
        orientation = None
        for frame in self._frames():
            if orientation is None:
                orientation = _orientation(frame)
                is_deep = max(part.bits for part in frame.format.components) > 8
                self.dtype = np.dtype(np.uint16 if is_deep else np.uint8)
            pixels = orientation.upright(_rgb(frame, self.dtype))
            self.size = self.size or (pixels.shape[0], pixels.shape[1])
            yield resized(pixels, self.size)

    def labelled(self) -> Any:
        import xarray as xr

        attrs = {"frame_rate": float(self.frame_rate)}
        return xr.DataArray(self.array(), dims=VIDEO_DIMS, attrs=attrs)

    def array(self, on_disk: bool = False) -> Array:
        """All of it, laid out so that the default split is a matrix view."""
        height, width, channels, count = self.shape
        if not on_disk:
            advice = "give a smaller size, or give its path to compress"
            memory.require(self.nbytes, "this video", advice)
        allocate = disk.temporary_array if on_disk else np.empty
        planes = allocate((channels, count, height, width), self.dtype)
        for index, frame in enumerate(self.kept or self._decoded()):
            planes[:, index] = frame.transpose(2, 0, 1)
        self.kept = None
        return planes.transpose(2, 3, 0, 1)

    def source(self, rows: Any, cols: Any) -> tuple[Any, Any, Any]:
        """The video, and the `rows` and `cols` to give with it.

        A video past the budget goes to a temporary file, where a solve can read across the frames.
        Without room for that, it is decoded anew in each pass if the split keeps the modes' order.
        """
        rows = 2 if rows is None and cols is None else rows
        row_axes, col_axes = split_axes(len(VIDEO_DIMS), VIDEO_DIMS, rows, cols)
        on_disk = not self.kept and disk.has_room(self.nbytes)
        if self.kept or on_disk or row_axes + col_axes != (0, 1, 2, 3):
            return self.array(on_disk), row_axes, col_axes
        stream = from_slabs(
            lambda: (frame[..., None] for frame in self._decoded()),
            row_shape=self.shape[: len(row_axes)],
            col_shape=self.shape[len(row_axes) :],
            dtype=self.dtype,
            along="cols",
        )
        return stream, None, None


def _rgb(frame: Any, dtype: np.dtype) -> Array:
    if dtype == np.uint8:
        return frame.to_ndarray(format="rgb24")
    if frame.format.name.startswith("gray"):  # FFmpeg's way to RGB would round the levels
        return np.dstack([frame.to_ndarray(format="gray16le")] * 3)
    return frame.to_ndarray(format="rgb48le")


def _orientation(frame: Any) -> Orientation:
    """The display matrix shows the stored point (x, y) at (a x + c y, b x + d y)."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return Orientation()
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    if abs(b) > abs(a):
        return Orientation(True, flips_rows=b < 0, flips_cols=c < 0)
    return Orientation(False, flips_rows=d < 0, flips_cols=a < 0)


@contextmanager
def _errors_logged() -> Iterator[list[Any]]:
    """FFmpeg skips a damaged stretch of a container, and tells only its log."""
    log = need("av").logging
    level, skips_repeats = log.get_level(), log.get_skip_repeated()
    log.set_level(log.ERROR)
    log.set_skip_repeated(False)
    try:
        with log.Capture() as errors:
            yield errors
    finally:
        log.set_level(level)
        log.set_skip_repeated(skips_repeats)


def _tagged_seconds(container: Any, stream: Any) -> float:
    """The length that the header gives the picture, or zero. The sound may be longer."""
    if stream.duration:
        return float(stream.duration * stream.time_base)
    try:
        hours, minutes, seconds = map(float, stream.metadata["DURATION"].split(":"))
    except (KeyError, ValueError):
        return (container.duration or 0) / 1e6 if len(container.streams) == 1 else 0
    return 3600 * hours + 60 * minutes + seconds
