"""What GDAL says of a raster, in its tags or in the files beside it: its bands and its place."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from einop._intake.marks import Decoder
from einop._intake.record import nan_filled
from einop._support.arrays import Array

_METADATA, _NODATA, _PLACEMENT = 42112, 42113, (33550, 33922, 34264)
_ATTRIBUTES = {"nodatavalue": "nodata", "scale": "scale_factor", "offset": "add_offset"}


class Bands:
    """How the stored numbers of each band of a page become values. False if they are so already."""

    def __init__(self, path: Path, page: Any) -> None:
        bands = [{"nodata": page.tags.valueof(_NODATA)} for _ in range(page.samplesperpixel)]
        items, beside = ElementTree.fromstring(page.tags.valueof(_METADATA) or "<a/>"), _aux(path)
        said = [(int(own.get("sample", 0)), own.get("role", ""), own.text) for own in items]
        for band in beside.iter("PAMRasterBand"):
            said += [(int(band.get("band", 1)) - 1, own.tag.lower(), own.text) for own in band]
        for number, role, text in said:
            if role in _ATTRIBUTES:
                bands[number][_ATTRIBUTES[role]] = text
        # This one marks a pixel, by the values of all its bands together.
        joint = items.findtext("*[@name='NODATA_VALUES']")
        joint = joint or beside.findtext(".//*[@key='NODATA_VALUES']")
        self.empty_pixel = np.array((joint or "").split(), float)
        self.decoders = [
            Decoder(np.zeros(0, page.dtype if page.bitspersample != 1 else "u1"), own, path.name)
            for own in bands
        ]

    def __bool__(self) -> bool:
        return any(own.is_declared for own in self.decoders) or bool(self.empty_pixel.size)

    def __call__(self, stored: Array, axis: int | None) -> Array:
        """The values of pixels that have all their bands along `axis`, with NaN where missing."""
        bands = stored[None] if axis is None else np.moveaxis(stored, axis, 0)
        values = np.stack(
            [nan_filled(own(band)) for own, band in zip(self.decoders, bands, strict=False)]
        )
        if len(self.empty_pixel) == len(bands):
            values[:, (np.moveaxis(bands, 0, -1) == self.empty_pixel).all(axis=-1)] = np.nan
        return values[0] if axis is None else np.moveaxis(values, 0, axis)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{nan_filled(np.zeros(0, own.gives)).dtype for own in self.decoders})


def place(path: Path, page: Any) -> str:
    """Text that is the same for rasters on one grid; empty for a mere picture."""
    numbers = [own for code in _PLACEMENT for own in page.tags.valueof(code, ())]
    numbers += _aux(path).findtext("GeoTransform", "").replace(",", " ").split()
    if (world := path.with_suffix(".tfw")).exists():
        numbers += world.read_text().split()
    grid = " ".join(f"{float(own):.9g}" for own in numbers if float(own))
    system = int((page.geotiff_tags or {}).get("ProjectedCSTypeGeoKey", 0))
    text = f"{page.imagelength}x{page.imagewidth} at {grid}" + f" in EPSG:{system}" * bool(system)
    return grid and text


def _aux(path: Path) -> Any:
    beside = path.with_name(f"{path.name}.aux.xml")
    return ElementTree.fromstring(beside.read_bytes() if beside.exists() else "<a/>")
