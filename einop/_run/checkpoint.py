"""The iteration's state on disk, so that a killed solve goes on where it was."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._krylov.factorization import Factorization
from einop._krylov.iteration import Iteration
from einop._krylov.protocol import Which
from einop._krylov.start import warm_start
from einop._run.counting import CountingOperator, finite, fixed_noise
from einop._storage import netcdf
from einop._storage.atomic import check_writable
from einop._support.arrays import Array, double, epsilon, row_norms, unit_rows

KIND = "checkpoint"
_FINGERPRINT_LENGTH = 16
_WORK_OVER_WRITING = 5


@dataclass(frozen=True)
class Checkpoint:
    """What `load` tells of a checkpoint."""

    shape: tuple[int, ...]
    dtype: np.dtype
    which: Which
    vectors: int

    @classmethod
    def from_contents(cls, contents: netcdf.Contents) -> "Checkpoint":
        facts, operator = contents.facts, contents.facts["operator"]
        shape, dtype = tuple(operator["shape"]), np.dtype(operator["dtype"])
        return cls(shape, dtype, facts["which"], facts["factorization"]["size"])


class Checkpointer:
    """Reads `path` if it exists, refusing any file that is not this solve's own."""

    def __init__(
        self, path: str | os.PathLike[str], operator: CountingOperator, which: Which, lazy: bool
    ) -> None:
        self.path = Path(path)
        netcdf.need_backend()
        check_writable(self.path)
        self.saved = netcdf.read(self.path) if self.path.exists() else None
        self.identity = {"shape": list(operator.shape), "dtype": operator.dtype.name}
        self.which = which
        if self.saved and self.saved.kind != KIND:
            raise ValueError(
                f"{self.path} holds a saved {self.saved.kind}, not a checkpoint; "
                "give checkpoint= another path"
            )
        self.fingerprint = _fingerprint(operator.tall, lazy)
        if self.saved:
            self._check_is_ours(self.saved, epsilon(operator.dtype))

    def _check_is_ours(self, saved: netcdf.Contents, rounding: float) -> None:
        advice = "delete it, or give checkpoint= another path"
        theirs = saved.arrays["fingerprint"]
        if saved.facts["operator"] != self.identity or (
            np.abs(theirs - self.fingerprint).max() > 200 * rounding * np.abs(theirs).max()
        ):
            raise ValueError(
                f"the checkpoint {self.path} belongs to another operator, with a different "
                f"shape, dtype or entries; {advice}"
            )
        if saved.facts["which"] != self.which:
            raise ValueError(
                f"the checkpoint {self.path} is for the {saved.facts['which']} triplets; {advice}"
            )

    @property
    def is_two_sided(self) -> bool:
        return self.saved is not None and "left" in self.saved.arrays

    def resume(self, side: CountingOperator, iteration: Iteration) -> bool:
        """Put the saved state into a new iteration, once; False if it is not of this route."""
        saved, self.saved = self.saved, None
        factorization = iteration.factorization
        if saved is None or saved.facts["route"] != _route(side, factorization):
            return False
        # Single precision can pass off a changed entry as rounding, so trust only the vectors.
        is_identical = np.array_equal(saved.arrays["fingerprint"], self.fingerprint)
        if is_identical or side.dtype == double(side.dtype):
            iteration.restore(saved.arrays, saved.facts)
            return True
        factorization.restore(
            saved.arrays, saved.facts["factorization"], iteration.target.transform.thetas
        )
        best = factorization.ritz(self.which).take(slice(iteration.target.k))
        factorization.locked_values, factorization.norm = np.zeros(0), 0.0
        warm_start(iteration, factorization.right.combined(best.right))
        return True

    def saver(self, side: CountingOperator) -> Callable[[Iteration, bool], None]:
        """Saves after every step; for data in memory, once the steps outweigh the write.

        It gets each state from which a run can resume, and whether the user is stopping it there.
        """
        is_dear = side.traits.streamed or side.traits.hidden
        due = 0.0

        def save(iteration: Iteration, is_last: bool) -> None:
            nonlocal due
            began = time.monotonic()
            if is_last or is_dear or began >= due:
                self._write(side, iteration)
                due = began + _WORK_OVER_WRITING * (time.monotonic() - began)

        return save

    def _write(self, side: CountingOperator, iteration: Iteration) -> None:
        arrays, state = iteration.state()
        route = _route(side, iteration.factorization)
        facts = {"operator": self.identity, "which": self.which, "route": route, **state}
        arrays["fingerprint"] = self.fingerprint
        netcdf.write(self.path, netcdf.Contents(KIND, arrays, facts))


def _route(side: CountingOperator, factorization: Factorization) -> dict[str, Any]:
    return {
        "transposed": side.flipped,
        "two_sided": "left" in factorization.bases,
        "dtype": factorization.dtype.name,
    }


def _fingerprint(tall: CountingOperator, lazy: bool) -> Array:
    """A few numbers that depend on every entry, for one read."""
    probe = unit_rows(fixed_noise(tall.shape[1]).astype(tall.dtype)[None])
    with np.errstate(all="ignore"):
        image = (finite(tall.normal(probe)) if lazy else tall.signature[1])[0]
    sums = np.zeros(_FINGERPRINT_LENGTH, np.complex128)
    np.add.at(sums, np.arange(len(image)) % len(sums), image * fixed_noise(len(image)))
    return np.append(sums, row_norms(image[None]))
