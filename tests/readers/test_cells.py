import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_triplets

import einop
from einop._readers import cells, files

h5py = pytest.importorskip("h5py")

COUNTS = np.random.default_rng(0).poisson(0.5, (40, 12)).astype(np.int32)
CELLS, GENES = [f"AAAC-{i}" for i in range(40)], [f"gène{i}" for i in range(12)]


def assert_read(path, matrix=COUNTS, genes=GENES, variable=None):
    assert cells.holds(path)
    parts = cells.read(path, variable)
    result = einop.svd(parts, 2)
    assert_triplets(matrix, result)
    assert result.U.cell.values.tolist() == CELLS
    assert result.V.gene.values.tolist() == genes
    return parts, result


def write_10x(path, groups=("matrix",), names=GENES):
    by_cell = scipy.sparse.csc_matrix(COUNTS.T)
    ids, names = np.bytes_([f"ENSG{i}" for i in range(12)]), np.char.encode(names)
    with h5py.File(path, "w") as file:
        for name in groups:
            group = file.create_group(name)
            group.update(
                data=by_cell.data, indices=np.int64(by_cell.indices), indptr=by_cell.indptr
            )
            group.update(shape=by_cell.shape, barcodes=np.bytes_(CELLS))
            if name == "matrix":
                group.update({"features/id": ids, "features/name": names})
            else:
                group.update(genes=ids, gene_names=names)
    return path


@pytest.mark.parametrize("mebibytes", [256, 0.001])
@pytest.mark.parametrize("make", [scipy.sparse.csr_matrix, scipy.sparse.csc_matrix, np.array])
def test_h5ad(make, mebibytes, budget, tmp_path):
    anndata, path = pytest.importorskip("anndata"), tmp_path / "a.h5ad"
    obs, var = (pd.DataFrame(index=pd.Index(names, object)) for names in (CELLS, GENES))
    data = anndata.AnnData(make(COUNTS), obs.rename_axis("barcode"), var)
    data.raw, data.layers["doubled"] = data.copy(), make(2 * COUNTS)
    data[:, :9].copy().write_h5ad(path)

    budget(mebibytes)
    parts, _ = assert_read(path, COUNTS[:, :9], GENES[:9])
    assert parts.backend.traits.streamed == (mebibytes < 1)
    assert_read(path, 2 * COUNTS[:, :9], GENES[:9], "doubled")
    assert_read(path, variable="raw")
    with pytest.raises(ValueError, match="from: X, raw/X, layers/doubled"):
        cells.read(path, "counts")


@pytest.mark.parametrize("mebibytes", [256, 0.001])
@pytest.mark.parametrize("group", ["matrix", "GRCh38"])
def test_10x(group, mebibytes, budget, tmp_path):
    budget(mebibytes)
    names = [*GENES[:-1], GENES[0]]  # symbols repeat
    _, result = assert_read(write_10x(tmp_path / "a.h5", [group], names), genes=names)
    assert result.V.gene_id.values[-1] == "ENSG11"


def test_two_genomes(tmp_path):
    path = write_10x(tmp_path / "a.h5", ["hg19", "mm10"])
    assert_read(path, variable="mm10")
    with pytest.raises(ValueError, match="--variable from: hg19, mm10"):
        cells.read(path, None)


def test_other_files_and_damaged_ones(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["X"] = COUNTS
    assert not cells.holds(tmp_path / "plain.h5")

    path = write_10x(tmp_path / "a.h5")
    (tmp_path / "cut.h5ad").write_bytes(path.read_bytes()[:3000])
    with h5py.File(path, "r+") as file:
        file["matrix/indices"][0] = 12
    for damaged in path, tmp_path / "cut.h5ad":
        with pytest.raises(ValueError, match="damaged"):
            cells.read(damaged, None)


KINDS = ["Gene Expression"] * 9 + ["Antibody Capture", "Peaks", "Peaks"]


def write_mixed(folder, form):
    """Counts whose last three features are no genes."""
    path = folder / form
    if form == "a.h5":
        write_10x(path)
        with h5py.File(path, "a") as file:
            file["matrix/features"].pop("feature_type", None)
            file["matrix/features/feature_type"] = np.bytes_(KINDS)
    elif form == "run":
        path.mkdir()
        scipy.io.mmwrite(path / "GSM1_matrix.mtx", scipy.sparse.coo_array(COUNTS.T))
        pd.Series(CELLS).to_csv(path / "GSM1_barcodes.tsv.gz", header=False, index=False)
        features = pd.DataFrame({"name": GENES, "kind": KINDS})
        features.to_csv(path / "GSM1_features.tsv.gz", sep="\t", header=False)
    else:
        genes = pd.DataFrame({"feature_types": KINDS}, GENES)
        with warnings.catch_warnings(action="ignore"):
            matrix = COUNTS if "dense" in form else scipy.sparse.csc_matrix(COUNTS)
            data = pytest.importorskip("anndata").AnnData(matrix, pd.DataFrame(index=CELLS), genes)
            (data.write_zarr if form.endswith(".zarr") else data.write_h5ad)(path)
        with pytest.raises(ValueError, match="mixes the features"):
            einop.svd(data, 1)
    return path


@pytest.mark.parametrize("mebibytes", [256, 1e-3])
@pytest.mark.parametrize("form", ["a.h5", "run", "a.h5ad", "a.zarr", "dense.zarr"])
def test_features_that_are_no_genes_are_left_out_unless_selected(form, mebibytes, tmp_path, budget):
    path = write_mixed(tmp_path, form)
    budget(mebibytes)
    with pytest.warns(UserWarning, match="left out the Antibody Capture, Peaks"):
        assert_read(path, COUNTS[:, :9], GENES[:9])
    assert_triplets(COUNTS, einop.svd(cells.read(path, None, ["feature_type"]), 2))


def test_a_matrix_beside_its_barcodes_is_cells_by_genes(tmp_path):
    for prefix, counts in ("A_", COUNTS), ("B_", COUNTS[:3]):
        scipy.io.mmwrite(tmp_path / f"{prefix}matrix.mtx", scipy.sparse.coo_array(counts.T))
        (tmp_path / f"{prefix}barcodes.tsv").write_text("\n".join(CELLS[: len(counts)]))
        (tmp_path / f"{prefix}genes.tsv").write_text("\n".join(GENES))
    found = einop.EinsteinOperator(files.read(tmp_path / "B_matrix.mtx", None, None))
    np.testing.assert_array_equal(found.to_dense(), COUNTS[:3])
