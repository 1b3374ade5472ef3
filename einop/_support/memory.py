"""How much memory einop allows itself."""

import ctypes
import functools
import math
import mmap
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

try:
    import resource
except ImportError:  # Windows
    resource = None  # type: ignore[assignment]

MIB = 2**20
_BUDGET_VARIABLE = "EINOP_BUDGET_MIB"
_DEFAULT_BUDGET_MIB = 256
_ASSUMED_MACHINE_BYTES = 16 * 1024 * MIB
_ALWAYS_ALLOWED = 64 * MIB
_FEWEST_VECTORS = 4  # a recurrence keeps three, and a product makes another
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")
# `ulimit -v` and `ulimit -d`, each with the field of /proc/self/statm that counts against it.
_ULIMITS = {"RLIMIT_AS": 0, "RLIMIT_DATA": 5}


class TooLarge(ValueError):
    """A task would pass the limit."""


def budget(default: float = _DEFAULT_BUDGET_MIB * MIB) -> int:
    """The bytes that the working arrays of one solve may fill: the user's, or else `default`."""
    text = os.environ.get(_BUDGET_VARIABLE, default / MIB)
    try:
        mebibytes = float(text)
    except ValueError:
        mebibytes = math.nan
    if not 0 < mebibytes < math.inf:
        raise ValueError(f"{_BUDGET_VARIABLE} must be a positive number of MiB, not {text!r}")
    return int(mebibytes * MIB)


def limit() -> int:
    """The bytes past which a dense computation is refused: half of what this process may use.

    That is the least of the machine's memory, its cgroup's limit, and what a ulimit leaves free.
    """
    return int(min(_machine_bytes(), _cgroup_bytes(int(time.monotonic())), *_ulimit_room())) // 2


def require(nbytes: float, task: str, advice: str) -> None:
    """Refuse `task` before it starts if it needs more than the limit."""
    if nbytes > _ALWAYS_ALLOWED and nbytes > (most := limit()):
        raise TooLarge(
            f"{task} is too large: it needs {_in_words(nbytes)} of memory and the limit is "
            f"{_in_words(most)}, half of what this process may use; {advice}"
        )


def require_vectors(count: int, length: int, itemsize: int) -> None:
    """Refuse to make so many vectors, unless there is room to work on them too."""
    if (nbytes := max(count, _FEWEST_VECTORS) * length * itemsize) > _ALWAYS_ALLOWED:
        advice = "use a smaller operator, or work with its factors or its parts"
        require(nbytes, f"work on vectors of {length:,} entries", advice)


def _in_words(nbytes: float) -> str:
    if nbytes > 1e21:  # a product of sizes may be too large even for a float
        return "over a trillion GB"
    return f"{nbytes / 1e9:,.1f} GB" if nbytes >= 1e9 else f"{nbytes / 1e6:.0f} MB"


def _machine_bytes() -> int:
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _windows_bytes()
    return total if total > 0 else _ASSUMED_MACHINE_BYTES


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("ullAvailPhys", ctypes.c_uint64),
        ("ullTotalPageFile", ctypes.c_uint64),
        ("ullAvailPageFile", ctypes.c_uint64),
        ("ullTotalVirtual", ctypes.c_uint64),
        ("ullAvailVirtual", ctypes.c_uint64),
        ("ullAvailExtendedVirtual", ctypes.c_uint64),
    )


def _windows_bytes() -> int:
    """The physical memory, or 0 if this is not Windows."""
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    if libraries := getattr(ctypes, "windll", None):
        libraries.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
    return int(status.ullTotalPhys)


@functools.lru_cache(maxsize=1)
def _cgroup_bytes(second: int) -> float:
    """The tightest limit on this process's group, read at most once in each `second`."""
    limits = [math.inf]
    for file in _cgroup_files():
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _cgroup_files() -> Iterator[Path]:
    """Where v2 and v1 keep the limits of the group and of those above it, which bind it too.

    A container may see only its own group, as the root.
    """
    groups: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update(dict.fromkeys(controllers.split(","), path))
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = PurePosixPath(groups.get(controller, "").lstrip("/"))
        yield from (_CGROUPS / controller / folder / name for folder in (group, *group.parents))


def _ulimit_room() -> Iterator[int]:
    """What each ulimit in force leaves free. Libraries and idle threads may take much of it."""
    for name, field in _ULIMITS.items():
        if not hasattr(resource, name):
            continue
        most, _ = resource.getrlimit(getattr(resource, name))
        if most != resource.RLIM_INFINITY:
            try:
                used = int((_PROCESS / "statm").read_text().split()[field]) * mmap.PAGESIZE
            except OSError:
                used = 0
            yield max(most - used, 0)
