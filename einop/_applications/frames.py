"""The mode along which a tensor is a sequence of frames."""

from collections.abc import Collection, Sequence

import numpy as np

from einop._labels.modes import Modes
from einop._readers import axes


def frame_axis(modes: Modes, sides: Collection[Sequence[int]] = ()) -> int:
    """Time; or else the last mode, unless that would cut through a map or a picture.

    `sides` are the axes of a split. With one, only a mode that is alone on its side, or that
    numbers pictures, takes the place of the last.
    """
    last = len(modes.shape) - 1
    if (dims := modes.dims) is None:
        return last
    if "time" in dims:
        return dims.index("time")
    field = modes.label(np.broadcast_to(False, modes.shape))
    alone = {side[0] for side in sides if len(side) == 1}
    claimants = axes.time_dims(field)
    if not claimants:
        within, is_of_pictures = axes.map_dims(field), {"height", "width"} <= set(dims)
        if is_of_pictures and len(dims) > 3:
            within.add("channel")
        claimants = [dim for dim in dims if dim not in within]
        if sides and not is_of_pictures:
            claimants = [dim for dim in claimants if dims.index(dim) in alone]
        if not claimants or dims[last] not in within:
            return last
    return max(map(dims.index, claimants), key=lambda axis: (modes.shape[axis] > 1, axis in alone))
