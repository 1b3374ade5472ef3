"""The mode along which a tensor is a sequence of frames."""

from collections.abc import Collection, Sequence

import numpy as np

from einop._labels.modes import Modes
from einop._readers import axes


def frame_axis(modes: Modes, sides: Collection[Sequence[int]] = ()) -> int:
    """Time; or else the last mode, unless that would cut through a map or a picture.

    `sides` are the axes of a split. A mode that is alone on one has the better claim.
    """
    last = len(modes.shape) - 1
    if (dims := modes.dims) is None:
        return last
    if "time" in dims:
        return dims.index("time")
    field = modes.label(np.broadcast_to(False, modes.shape))
    claimants = axes.time_dims(field)
    if not claimants:
        within = axes.map_dims(field)
        if {"height", "width"} <= within and len(dims) > 3:
            within.add("channel")
        claimants = [dim for dim in dims if dim not in within]
        if not claimants or dims[last] in claimants:
            return last
    alone = {side[0] for side in sides if len(side) == 1}
    return max(map(dims.index, claimants), key=lambda axis: (modes.shape[axis] > 1, axis in alone))
