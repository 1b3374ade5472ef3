"""PCA with 50 components of generated single-cell data, from a backed .h5ad file.

The cells are of 80 types, each with marker genes of its own, and the values are logarithms of
Poisson counts. To write the file quickly, a pool of cells is drawn from again and again, each time
with fresh noise on its values. Each fit runs in a process of its own; its reads are the bytes that
Linux saw it read, over the size of the file. Needs anndata.
"""

import argparse
import functools
import re
import tempfile
import time
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import scipy.sparse
from scale import apart, peak_bytes
from timing import print_blas

import einop

TYPES, POOL = 80, 4000


def pool_of_cells(genes: int, rng: np.random.Generator) -> scipy.sparse.csr_array:
    """About 1,000 genes are seen in each cell. Later types are rarer."""
    shares = 1 / np.arange(5, 5 + TYPES)
    background = rng.lognormal(0, 1.5, genes)
    background *= min(900, genes / 8) / background.sum()
    types = []
    for count in rng.multinomial(POOL, shares / shares.sum()):
        rates = background.copy()
        rates[rng.choice(genes, min(250, genes // 20), replace=False)] += 8
        depths = rng.lognormal(0, 0.25, (count, 1))
        types.append(scipy.sparse.csr_array(np.log1p(rng.poisson(depths * rates), dtype="f4")))
    return scipy.sparse.vstack(types, format="csr")


def write(path: Path, entries: float, genes: int) -> None:
    rng = np.random.default_rng(0)
    pool = pool_of_cells(genes, rng)
    batches = max(1, round(entries / pool.nnz))
    with h5py.File(path, "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"] = batches * POOL, genes
        data = group.create_dataset("data", (batches * pool.nnz,), "f4")
        indices = group.create_dataset("indices", data.shape, "i4")
        lengths = []
        for first in range(0, len(data), pool.nnz):
            batch, own = pool[rng.permutation(POOL)], slice(first, first + pool.nnz)
            data[own] = batch.data * (0.7 + 0.6 * rng.random(pool.nnz, "f4"))
            indices[own] = batch.indices
            lengths.append(np.diff(batch.indptr))
        group["indptr"] = np.r_[0, np.cumsum(lengths, dtype=np.int64)]
        for name, size in ("obs", batches * POOL), ("var", genes):
            labels = pd.Index(np.arange(size).astype(str), object)
            anndata.io.write_elem(file, name, pd.DataFrame(index=labels))


def bytes_read() -> int:
    return int(re.findall(r"rchar:\s*(\d+)", Path("/proc/self/io").read_text())[0])


def report(path: Path, k: int) -> None:
    X = anndata.read_h5ad(path, backed="r").X
    entries = len(X.group["data"])
    before, began = bytes_read(), time.perf_counter()
    scores = einop.PCA(k).fit_transform(X)
    seconds, reads = time.perf_counter() - began, (bytes_read() - before) / (8 * entries)
    print(
        f"{entries / 1e6:17.0f}{X.shape[0]:9}{seconds:9.1f}{reads:7.0f}{peak_bytes() / 1e6:9.0f}"
        f"{scores.nbytes / 1e6:11.0f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("millions", nargs="*", type=float, default=[50, 500], help="of entries")
    parser.add_argument("--genes", type=int, default=20_000)
    parser.add_argument("-k", type=int, default=50)
    parser.add_argument("--scratch", help="a folder with room for 8 bytes an entry")
    args = parser.parse_args()
    print_blas()
    print("  million entries    cells  seconds  reads  peak MB  scores MB", flush=True)
    for millions in args.millions:
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            path = Path(folder) / "cells.h5ad"
            apart(functools.partial(write, path, millions * 1e6, args.genes))
            apart(functools.partial(report, path, args.k))


if __name__ == "__main__":
    main()
