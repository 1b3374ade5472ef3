"""Named arrays and plain facts in one NetCDF-4 file, as docs/format.md describes it.

The variables are laid out for any NetCDF reader. A JSON manifest in one attribute holds what
NetCDF cannot: the exact dtypes, names, attributes and indexes, and the checksums.
"""

import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from einop._storage import fields, layout, legends, plain, reader, seal, writer
from einop._storage.atomic import replacing
from einop._storage.legends import descriptions as descriptions
from einop._storage.tagged import from_json, to_json
from einop._support import signals
from einop._support.arrays import is_integer
from einop._support.extras import need

FORMAT_VERSION = 4
_VERSION, _KIND = "einop_format_version", "einop_kind"
_MANIFEST, _CHECKSUM = "einop_manifest", "einop_manifest_crc32"


@dataclass(frozen=True)
class Contents:
    """What a file holds. `source` says in words what it was made from.

    An array may be a dict or a Dataset of arrays.
    """

    kind: str
    arrays: dict[str, Any]
    facts: dict[str, Any]
    source: str | None = None


def need_backend() -> None:
    """Fail now if the `io` extra is missing."""
    need("h5py")
    need("h5netcdf")


@signals.never_lost
def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Save `contents` for `read`. On any failure, a file already at `path` stays whole."""
    need_backend()
    arrays, trees = fields.spread(contents.arrays)
    legend = legends.Legend(contents.kind, arrays, contents.facts, contents.source)
    laid_out = layout.Layout(arrays)
    manifest = {
        "arrays": {
            name: laid_out.add(name, array, legend.of_array(name)) for name, array in arrays.items()
        },
        "fields": trees,
        "facts": to_json(contents.facts),
        "source": contents.source,
    }

    def attrs(checksums: dict[str, Any]) -> dict[str, Any]:
        text = json.dumps({**manifest, "blocks": checksums})
        return {
            **plain.attributes(legend.of_file()),
            _VERSION: FORMAT_VERSION,
            _KIND: contents.kind,
            _CHECKSUM: _checksum(contents.kind, text),
            _MANIFEST: text,
        }

    with replacing(path) as temporary:
        writer.write(temporary, laid_out.variables, attrs)
        with temporary.open("rb+") as file:
            seal.append(file)


@signals.never_lost
def write_dataset(path: str | os.PathLike[str], dataset: Any) -> None:
    """Write a plain xarray Dataset as safely, mending the names and values that NetCDF forbids."""
    need_backend()
    variables, attrs = plain.variables(dataset), plain.attributes(dataset.attrs)
    with replacing(path) as temporary:
        writer.write(temporary, variables, lambda _: attrs)


def _checksum(kind: str, manifest: str) -> str:
    return f"{zlib.crc32((kind + manifest).encode()):08x}"


class _NotForUsError(Exception):
    """The file may be sound, but this einop cannot read it. The message follows its name."""


@signals.never_lost
def read(path: str | os.PathLike[str]) -> Contents:
    """What `write` saved, or a `ValueError` that says why not."""
    need_backend()
    # Given a name, the libraries would take some for URLs.
    with Path(path).open("rb") as file:
        try:
            _check_is_sound_hdf5(file)
            kind, manifest, stored = _read_stored(Path(path), file)
            arrays = {
                name: layout.restore(entry, stored.__getitem__)
                for name, entry in manifest["arrays"].items()
            }
            arrays = fields.gathered(arrays, manifest.get("fields", {}))
            return Contents(kind, arrays, from_json(manifest["facts"]), manifest.get("source"))
        except _NotForUsError as reason:
            raise ValueError(f"{path} {reason}") from None
        except reader.DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged, and cannot be read; "
                "restore it or compute it again"
            ) from error


_FOREIGN = "is not an einop file: it was not written by einop"


def _check_is_sound_hdf5(file: BinaryIO) -> None:
    signature = file.read(len(seal.HDF5_SIGNATURE))
    if seal.is_broken(file):
        raise ValueError("the file does not match its checksum")
    if not seal.HDF5_SIGNATURE.startswith(signature):
        raise _NotForUsError(_FOREIGN)


@signals.deferred
def _read_stored(path: Path, file: BinaryIO) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The kind, the manifest, and the values of each variable that the manifest names."""
    with need("h5py").File(file) as stored:
        version = reader.attribute(stored, _VERSION)
        if version is None:
            raise _NotForUsError(_FOREIGN)
        if is_integer(version) and version > FORMAT_VERSION:
            raise _NotForUsError(
                f"has format version {version}, newer than this einop's {FORMAT_VERSION}; "
                "upgrade einop to open it"
            )
        kind, text, checksum = (
            reader.attribute(stored, own) for own in (_KIND, _MANIFEST, _CHECKSUM)
        )
        if version != 1 and (checksum != _checksum(kind, text) or seal.is_torn(file)):
            raise ValueError("the manifest or the seal does not match")
        manifest = json.loads(text)
        sums = manifest.get("blocks") or {
            entry["variable"]: None
            for array in manifest["arrays"].values()
            for entry in (array, *array.get("coords", ()))
        }
        values = {name: reader.values(path, stored[name], own) for name, own in sums.items()}
    return kind, manifest, values
