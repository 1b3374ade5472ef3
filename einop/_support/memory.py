"""How much memory einop allows itself."""

import math
import os
from pathlib import Path

MIB = 2**20
_BUDGET_VARIABLE = "EINOP_BUDGET_MIB"
_DEFAULT_BUDGET_MIB = 256
_ASSUMED_MACHINE_BYTES = 16 * 1024 * MIB
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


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
    """The bytes past which a dense computation is refused: half of the machine's memory."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_MACHINE_BYTES
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text())) // 2
    except (OSError, ValueError):
        return total // 2


def require(nbytes: float, task: str, advice: str) -> None:
    """Refuse `task` before it starts if it needs more than the limit."""
    if nbytes > 64 * MIB and nbytes > limit():
        raise ValueError(
            f"{task} is too large: it needs {nbytes / 1e9:,.1f} GB of memory and the limit is "
            f"{limit() / 1e9:,.1f} GB, half of this machine's; {advice}"
        )
