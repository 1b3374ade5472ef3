"""One new layer of tasks on a Dask graph."""

import functools
import itertools
import math
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, List, Task, TaskRef

from einop._backends.streams.passes import Summed
from einop._backends.streams.reading import unreadable
from einop._support.arrays import Array
from einop._support.user_code import called
from einop._support.warning_filters import muted

Key: TypeAlias = tuple[Any, ...]

_FAN_IN = 4
_FILE_LIBRARIES = {"h5netcdf", "h5py", "netCDF4", "numcodecs", "zarr"}


class Layer:
    """Tasks that may refer to any key in the graphs of `inputs`."""

    def __init__(self, *inputs: Any) -> None:
        self.inputs, self.token = list(inputs), uuid.uuid4().hex
        self.tasks: dict[Any, Any] = {}

    def _new_key(self, kind: str) -> Key:
        return f"einop-{kind}-{self.token}", len(self.tasks)

    def data(self, value: Any) -> Key:
        """A value that rides in the graph, since scattered data dies with its worker."""
        key = self._new_key("data")
        self.tasks[key] = DataNode(key, value)
        return key

    def task(self, function: Callable[..., Any], *arguments: Any, kind: str = "tile") -> Key:
        """`function` of the values of these keys, or nested lists of keys."""
        key = self._new_key(kind)
        self.tasks[key] = Task(key, function, *map(_references, arguments))
        return key

    def reduced(self, join: Callable[[Any, Any], Any], keys: list[Key]) -> Key:
        """The values of `keys`, joined in a tree."""
        reduce = functools.partial(_reduce, join)
        while len(keys) > 1:
            batches = (keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN))
            keys = [self.task(reduce, batch, kind="sum") for batch in batches]
        return keys[0]

    def _delayed(self, keys: Sequence[Key]) -> list[Delayed]:
        name = f"einop-{self.token}"
        graph = HighLevelGraph.from_collections(name, self.tasks, self.inputs)
        return [Delayed(key, graph, layer=name) for key in keys]

    def compute(self, keys: Sequence[Key]) -> list[Any]:
        with _running():
            result = self.task(list, list(keys), kind="result")
            (values,) = called(dask.compute, *self._delayed([result]))
        return list(values)

    def persist(self, keys: Sequence[Key]) -> list[Any]:
        """Collections that keep the values of `keys`, as inputs for another layer."""
        with _running():
            return list(called(dask.persist, *self._delayed(keys)))

    def array(self, keys: list[Key], chunks: Sequence[tuple[int, ...]], dtype: np.dtype) -> Any:
        """A Dask array of shape `(b, *modes)`, whose chunks come in C order from these blocks.

        Chunks that have the same key take that block's columns in turn.
        """
        name, taken = f"einop-{self.token}", dict.fromkeys(keys, 0)
        indices = itertools.product(*(range(len(own)) for own in chunks))
        for key, index, shape in zip(keys, indices, itertools.product(*chunks), strict=True):
            own = slice(taken[key], taken[key] + math.prod(shape[1:]))
            taken[key] = own.stop
            shaped = functools.partial(_shaped, columns=own, shape=shape, dtype=dtype)
            self.tasks[name, *index] = Task((name, *index), shaped, TaskRef(key))
        graph = HighLevelGraph.from_collections(name, self.tasks, self.inputs)
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _references(keys: Any) -> Any:
    return List(*map(_references, keys)) if isinstance(keys, list) else TaskRef(keys)


def _reduce(join: Callable[[Any, Any], Any], values: list[Any]) -> Any:
    with np.errstate(all="ignore"):  # the solver checks the sum
        if isinstance(values[0], Summed):
            values, sums = map(list, zip(*values, strict=True))
            return Summed(functools.reduce(join, values), np.sum(sums, axis=0))
        return functools.reduce(join, values)


def _shaped(block: Array, columns: slice, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return block[:, columns].astype(dtype, copy=False).reshape(shape)


@contextmanager
def _running() -> Iterator[None]:
    """An error in the user's own tasks passes as it is; one from a file's library is explained."""
    with muted("Sending large graph"):
        try:
            yield
        except (MemoryError, ImportError, PermissionError, Warning):
            raise
        except Exception as error:
            frames = traceback.walk_tb(error.__traceback__)
            modules = {frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in frames}
            if modules.isdisjoint(_FILE_LIBRARIES):
                raise
            raise unreadable("a chunk of the Dask array", error) from error
