"""`--coslat`: the weights of a map's cells, from their latitudes."""

from typing import Any

import numpy as np

from einop._labels import roles
from einop._readers.common import listed
from einop._support.arrays import is_dataarray


def weights(name: str, data: Any, sample_axes: tuple[int, ...]) -> Any:
    """sqrt(cos(latitude)), which makes each cell's variance count as much as its area."""
    coords = list(data.coords) if is_dataarray(data) else []
    if name not in coords:
        likely = [key for key in coords if roles.is_latitude(key, data[key])] or coords
        choices = f"choose from: {listed(likely)}" if likely else "it has no coordinates"
        raise ValueError(
            f"--coslat {name} is no coordinate or variable on the data's grid; {choices}"
        )
    latitude = data[name]
    if over := [data.dims[axis] for axis in sample_axes if data.dims[axis] in latitude.dims]:
        if roles.steady(latitude.variable, over) is None:
            raise ValueError(
                f"--coslat {name} changes along {listed(over)}, which holds the samples; "
                "choose others with --sample-dims"
            )
        latitude = latitude.isel(dict.fromkeys(over, 0), drop=True)
    roots = latitude.copy(data=np.sqrt(np.cos(_radians(name, latitude)).clip(min=0)))
    roots.attrs = {"long_name": f"square root of the cosine of {name}", "units": "1"}
    return roots.rename("weights").drop_encoding()


def _radians(name: str, latitude: Any) -> Any:
    units = str(latitude.attrs.get("units", "")).strip().lower()
    in_radians = units in ("rad", "radian") or units.startswith(("radians", "radian_"))
    is_angle = latitude.dtype.kind in "iuf" and (
        in_radians or not units or "deg" in units or "°" in units
    )
    is_other = roles.is_longitude(name, latitude) and not roles.is_latitude(name, latitude)
    if is_angle and not is_other:
        values = latitude.values.astype(float)
        if not units and 0 < np.nanmax(np.abs(values), initial=0) <= np.pi / 2 + 1e-6:
            raise ValueError(
                f"--coslat {name} has no units and lies within pi/2 of zero; give it the attribute "
                "units = 'radians' or 'degrees_north'"
            )
        values = values if in_radians else np.deg2rad(values)
        if not (np.abs(values) > np.deg2rad(90.001)).any():
            return values
    raise ValueError(
        f"--coslat {name} is not a latitude: it must be degrees north from -90 to 90, "
        "or have units of radians"
    )
