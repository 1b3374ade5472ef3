"""Single-cell counts from AnnData's `.h5ad` and 10x Genomics' `.h5`, as cells by genes.

Only h5py is needed. A matrix past the memory budget stays in its file.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.sparse import Sparse
from einop._backends.streams.stored_sparse import StoredSparse, stored_sparse
from einop._intake.parts import Parts
from einop._intake.tensors import from_tensor
from einop._labels.modes import Modes
from einop._support import memory
from einop._support.arrays import Array
from einop._support.extras import need

_HDF5_SUFFIXES = ".h5", ".hdf5"
_10X_ARRAYS = {"barcodes", "data", "indices", "indptr", "shape"}
_LAYOUTS = {"csr_matrix": "csr", "csc_matrix": "csc", "csr": "csr", "csc": "csc"}


def holds(path: Path) -> bool:
    """Whether `path` is named `.h5ad`, or is an HDF5 file laid out as AnnData or 10x do it."""
    suffix = path.suffix.lower()
    if suffix not in _HDF5_SUFFIXES or not path.is_file():
        return suffix == ".h5ad"
    try:
        with need("h5py").File(path, "r") as file:
            return _is_anndata(file) or bool(_10x_groups(file))
    except (OSError, KeyError, RuntimeError):  # the general reader says what is wrong with it
        return False


def read(path: Path, variable: str | None) -> Parts:
    """The matrix, with the modes `cell` and `gene` labelled by their names.

    In AnnData, `variable` is `X`, `raw` or a layer. In an old 10x file it is a genome.
    """
    path.stat()
    h5py = need("h5py")
    with _reading(path):
        file = h5py.File(path, "r")
    stays_open = False
    try:
        with _reading(path):
            is_10x = not _is_anndata(file) and bool(_10x_groups(file))
            names = _10x_groups(file) if is_10x else _anndata_matrices(file)
        name = _chosen(path, names, variable)
        with _reading(path):
            parts = _from_10x(file[name]) if is_10x else _from_anndata(file, name)
        stays_open = parts.backend.traits.streamed
        return parts
    finally:
        if not stays_open:
            file.close()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"cannot read {path} as single-cell data: it is damaged, cut off or of another "
            f"format ({error.__cause__ or error})"
        ) from error


def _is_anndata(file: Any) -> bool:
    return _text(file.attrs.get("encoding-type")) == "anndata" or {"X", "obs", "var"} <= set(file)


def _10x_groups(file: Any) -> list[str]:
    """`matrix` since Cell Ranger 3, and before that a group for each genome."""
    return [name for name, own in file.items() if hasattr(own, "keys") and set(own) >= _10X_ARRAYS]


def _anndata_matrices(file: Any) -> list[str]:
    layers = [f"layers/{name}" for name in file.get("layers", ())]
    return [name for name in ("X", "raw/X", "raw.X", *layers) if name in file]


def _chosen(path: Path, names: list[str], variable: str | None) -> str:
    if not names:
        raise ValueError(f"{path} holds no matrix of cells by genes")
    if variable is None and ("X" in names or len(names) == 1):
        return names[0]
    for name in variable, f"layers/{variable}", f"{variable}/X", f"{variable}.X":
        if variable is not None and name in names:
            return str(name)
    problem = "has several matrices" if variable is None else f"has no matrix {variable!r}"
    raise ValueError(f"{path} {problem}; choose with --variable from: {', '.join(names)}")


def _from_anndata(file: Any, name: str) -> Parts:
    matrix = file[name]
    genes = _index(file[name.removesuffix("X") + "var" if name.startswith("raw") else "var"])
    if hasattr(matrix, "keys"):
        attrs = matrix.attrs
        layout = _LAYOUTS[_text(attrs.get("encoding-type", attrs.get("h5sparse_format")))]
        backend = _sparse(matrix, attrs.get("shape", attrs.get("h5sparse_shape")), layout)
    else:
        entries = matrix[()] if matrix.nbytes <= memory.budget() else matrix
        backend = from_tensor(entries, None, None, None).backend
    return _labelled(backend, _index(file["obs"]), genes)


def _from_10x(group: Any) -> Parts:
    """The file lists genes by cells, column by column. Names may repeat, and so ids are kept."""
    features = group.get("features")
    ids, names = (
        (group["genes"], group["gene_names"])
        if features is None
        else (features["id"], features["name"])
    )
    backend = _sparse(group, group["shape"][:][::-1], "csr")
    return _labelled(backend, _labels(group["barcodes"]), _labels(names), gene_id=_labels(ids))


def _sparse(arrays: Any, sizes: Any, layout: str) -> Backend:
    rows, cols = map(int, sizes)
    listed = StoredSparse(arrays, (rows, cols) if layout == "csr" else (cols, rows))
    if not listed.fits_budget:
        return stored_sparse(arrays, (rows, cols), layout)
    return Sparse.from_scipy(listed.whole() if layout == "csr" else listed.whole().T)


def _labelled(backend: Backend, cells: Array, genes: Array, **of_genes: Array) -> Parts:
    import xarray as xr

    if backend.shape != (len(cells), len(genes)):
        raise ValueError(
            f"its matrix has shape {backend.shape}, for {len(cells)} cells and {len(genes)} genes"
        )
    coords = xr.Coordinates({"gene": genes}).assign({k: ("gene", v) for k, v in of_genes.items()})
    rows = Modes((len(cells),), ("cell",), xr.Coordinates({"cell": cells}))
    return Parts(backend, rows, Modes((len(genes),), ("gene",), coords))


def _index(table: Any) -> Array:
    """The names in a data frame: a group of columns, or before AnnData 0.7 an array of records."""
    if hasattr(table, "keys"):
        return _labels(table[_text(table.attrs.get("_index", "_index"))])
    return _labels(table[table.dtype.names[0]])


def _labels(column: Any) -> Array:
    if hasattr(column, "keys") and "categories" in column:
        return _labels(column["categories"])[column["codes"][:]]
    values = np.asarray((column["values"] if hasattr(column, "keys") else column)[:])
    if values.dtype.kind not in "SOT":
        return values
    return np.array([_text(value) for value in values.tolist()], object)


def _text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value
