"""The mode along which a tensor is a sequence of frames."""

from collections.abc import Collection, Sequence

import numpy as np

from einop._labels import roles
from einop._labels.modes import Modes


def frame_axis(modes: Modes, sides: Collection[Sequence[int]] = ()) -> int:
    """The mode called ``time``; or else the last, unless that cuts through a map or a picture.

    Then it is time under another name, or a mode that numbers pictures, or one that is alone on
    one of the `sides` of a split.
    """
    last = len(modes.shape) - 1
    if (dims := modes.dims) is None:
        return last
    if "time" in dims:
        return dims.index("time")
    field = modes.label(np.broadcast_to(False, modes.shape))
    within, is_of_pictures = roles.map_dims(field), {"height", "width"} <= set(dims)
    if is_of_pictures and len(dims) > 3:
        within.add("channel")
    alone = {side[0] for side in sides if len(side) == 1}
    others = [dim for dim in dims if dim not in within]
    if sides and not is_of_pictures:
        others = [dim for dim in others if dims.index(dim) in alone]
    if dims[last] not in within or not (claimants := roles.time_dims(field) or others):
        return last
    return max(map(dims.index, claimants), key=lambda axis: (modes.shape[axis] > 1, axis in alone))
