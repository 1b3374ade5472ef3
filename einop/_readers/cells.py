"""Single-cell counts from AnnData and from 10x Genomics' files and folders, as cells by genes.

AnnData's own library is not needed. A matrix in HDF5 or Zarr that is past the budget stays there.
"""

import csv
import glob
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.sparse import Sparse
from einop._backends.streams.stored_sparse import StoredSparse, stored_sparse
from einop._intake.parts import Parts
from einop._intake.tensors import from_tensor
from einop._labels.modes import Modes
from einop._readers import market, selection, zarr
from einop._readers.common import attribute, chosen, listed, opened_text, reading
from einop._support import memory
from einop._support.arrays import Array
from einop._support.extras import need

_FORM, _GENES = "single-cell data", "Gene Expression"
_10X_ARRAYS = {"barcodes", "data", "indices", "indptr", "shape"}
_LAYOUTS = {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}


def holds(path: Path) -> bool:
    """Whether `path` is named `.h5ad`, or is laid out as AnnData or 10x do it."""
    if path.is_dir():
        return _is_anndata(zarr.opened(path)) if zarr.holds(path) else bool(_10x_files(path))
    if "matrix.mtx" in path.name:
        return bool(_10x_files(path))
    if path.suffix.lower() not in (".h5", ".hdf5"):
        return path.suffix.lower() == ".h5ad"
    try:
        with need("h5py").File(path, "r") as file:
            return _is_anndata(file) or bool(_10x_groups(file))
    except (OSError, KeyError, RuntimeError):  # the general reader says what is wrong with it
        return False


def read(
    path: Path, variable: str | None, selected: Collection[str] = (), encoding: str | None = None
) -> Parts:
    """The matrix, with the modes `cell` and `gene` labelled by their names.

    In AnnData, `variable` is `X`, `raw` or a layer. In an old 10x file it is a genome. Features
    that are no genes are left out, unless `feature_type` is among the `selected` labels.
    """
    with reading(path, _FORM):
        if files := _10x_files(path):
            parts = _from_10x_files(files, encoding)
        else:
            file = zarr.opened(path) if path.is_dir() else need("h5py").File(path, "r")
            parts = _from_groups(path, file, variable)
    kinds = set(np.asarray(parts.cols.coords.get("feature_type", ())))
    if not kinds > {_GENES} or "feature_type" in selected:
        return parts
    message = f"{path}: read the genes, and left out the {listed(sorted(kinds - {_GENES}))}"
    warnings.warn(f"{message}; give --sel feature_type=NAME, or : for all", stacklevel=2)
    return selection.selected_parts(parts, "feature_type", _GENES)


def _from_groups(path: Path, file: Any, variable: str | None) -> Parts:
    """An HDF5 file closes once no matrix refers to it."""
    is_10x = not _is_anndata(file) and bool(_10x_groups(file))
    names = _10x_groups(file) if is_10x else _anndata_matrices(file)
    spellings = f"layers/{variable}", f"{variable}/X", f"{variable}.X"
    variable = next((own for own in spellings if own in names), variable)
    name = chosen(path, names, variable, ["X"] if "X" in names and not variable else names)
    return _from_10x(file[name]) if is_10x else _from_anndata(file, name)


def _10x_files(path: Path) -> list[Path]:
    """A matrix, or a folder's only one, and the barcodes and features beside it; or none."""
    matrices = list(path.glob("*matrix.mtx*")) if path.is_dir() else [path]
    if len(matrices) != 1 or "matrix.mtx" not in matrices[0].name:
        return []
    prefix = glob.escape(matrices[0].name.partition("matrix.mtx")[0]) if path.is_file() else "*"
    beside = matrices[0].parent.glob
    barcodes = [*beside(f"{prefix}barcodes.tsv*")]
    features = [*beside(f"{prefix}features.tsv*"), *beside(f"{prefix}genes.tsv*")]
    return [*matrices, barcodes[0], features[0]] if barcodes and features else []


def _from_10x_files(files: list[Path], encoding: str | None) -> Parts:
    def columns(path: Path) -> Array:
        with opened_text(path, encoding) as file:
            return np.array(list(filter(None, csv.reader(file, "excel-tab")))).T

    barcodes, features = map(columns, files[1:])
    backend = from_tensor(market.read(files[0], encoding).T, None, None, None).backend
    return _labelled(backend, barcodes[0], features[:2][-1], features[0], *features[2:3])


def _is_anndata(file: Any) -> bool:
    names = set(file) if hasattr(file, "keys") else set()
    return attribute(file, "encoding-type") == "anndata" or {"X", "obs", "var"} <= names


def _10x_groups(file: Any) -> list[str]:
    """`matrix` since Cell Ranger 3, and before that a group for each genome."""
    return [name for name, own in file.items() if hasattr(own, "keys") and set(own) >= _10X_ARRAYS]


def _anndata_matrices(file: Any) -> list[str]:
    layers = [f"layers/{name}" for name in file.get("layers", ())]
    return [name for name in ("X", "raw/X", "raw.X", *layers) if name in file]


def _from_anndata(file: Any, name: str) -> Parts:
    matrix = file[name]
    genes = file[name.removesuffix("X") + "var" if name.startswith("raw") else "var"]
    if hasattr(matrix, "keys"):
        layout = attribute(matrix, "encoding-type") or attribute(matrix, "h5sparse_format")
        sizes = matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape"))
        backend = _sparse(matrix, sizes, _LAYOUTS[layout])
    else:
        entries = matrix[()] if matrix.nbytes <= memory.budget() else matrix
        backend = from_tensor(entries, None, None, None).backend
    has_kinds = hasattr(genes, "keys") and "feature_types" in genes
    kinds = _labels(genes["feature_types"]) if has_kinds else None
    return _labelled(backend, _index(file["obs"]), _index(genes), None, kinds)


def _from_10x(group: Any) -> Parts:
    """The file lists genes by cells, column by column. Names may repeat, and so ids are kept."""
    old, new = ("gene_names", "genes"), ("features/name", "features/id", "features/feature_type")
    backend = _sparse(group, group["shape"][:][::-1], "csr")
    return _labelled(
        backend, *(_labels(group[key]) for key in ("barcodes", *old, *new) if key in group)
    )


def _sparse(arrays: Any, sizes: Any, layout: str) -> Backend:
    rows, cols = map(int, sizes)
    listed = StoredSparse(arrays, (rows, cols) if layout == "csr" else (cols, rows))
    if not listed.fits_budget:
        return stored_sparse(arrays, (rows, cols), layout)
    return Sparse.from_scipy(listed.whole() if layout == "csr" else listed.whole().T)


def _labelled(
    backend: Backend, cells: Array, genes: Array, ids: Any = None, kinds: Any = None
) -> Parts:
    import xarray as xr

    if backend.shape != (len(cells), len(genes)):
        raise ValueError(
            f"its matrix has shape {backend.shape}, for {len(cells)} cells and {len(genes)} genes"
        )
    along = {"gene": genes, "gene_id": ids, "feature_type": kinds}
    coords = xr.Coordinates({key: ("gene", own) for key, own in along.items() if own is not None})
    rows = Modes((len(cells),), ("cell",), xr.Coordinates({"cell": cells}))
    return Parts(backend, rows, Modes((len(genes),), ("gene",), coords))


def _index(table: Any) -> Array:
    """The names in a data frame: a group of columns, or before AnnData 0.7 an array of records."""
    if hasattr(table, "keys"):
        return _labels(table[attribute(table, "_index") or "_index"])
    return _labels(table[table.dtype.names[0]])


def _labels(column: Any) -> Array:
    if hasattr(column, "keys") and "categories" in column:
        return _labels(column["categories"])[column["codes"][:]]
    values = np.asarray((column["values"] if hasattr(column, "keys") else column)[:])
    if values.dtype.kind not in "SOT":
        return values
    texts = (own.decode(errors="replace") if isinstance(own, bytes) else own for own in values)
    return np.array(list(map(str, texts)), object)
