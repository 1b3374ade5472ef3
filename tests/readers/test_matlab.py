import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import gaussian

from einop._readers import files

TENSOR = gaussian((3, 4, 5))
SPARSE = scipy.sparse.csc_array(np.where(TENSOR[0] > 0.3, TENSOR[0], 0))
ARRAYS = {
    "double": TENSOR,
    "single": TENSOR[0].astype("f4"),
    "complex": TENSOR[0] + 1j * TENSOR[1],
    "int16": (100 * TENSOR).astype("i2"),
    "logical": TENSOR[0] > 0,
    "sparse": SPARSE,
    "sparse_complex": SPARSE * (1 + 2j),
    "sparse_zero": scipy.sparse.csc_array((3, 4)),
}


def save_73(path, variables):
    """As MATLAB's -v7.3 does: HDF5 behind a header, with the axes reversed."""
    h5py = pytest.importorskip("h5py")

    def stored(array):
        if array.dtype.kind == "c":
            return np.rec.fromarrays([array.real, array.imag], names="real,imag")
        return array.astype("u1") if array.dtype == bool else array

    def add(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for item in value.items():
                add(node, *item)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]]).T), "char"
        elif scipy.sparse.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"], node["jc"] = (
                np.uint64(value.shape[0]),
                np.uint64(value.indptr),
            )
            if value.nnz:
                node["data"], node["ir"] = stored(value.data), np.uint64(value.indices)
        else:
            node = group.create_dataset(name, data=stored(np.atleast_2d(value).T))
            kinds = {"f": "single", "d": "double", "D": "double", "?": "logical", "h": "int16"}
            kind = kinds[np.asarray(value).dtype.char]
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            add(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[scipy.io.savemat, save_73], ids=["5", "7.3"])
def read(request, tmp_path):
    def saved_and_read(variables, variable=None):
        request.param(tmp_path / "a.mat", variables)
        return files.read(tmp_path / "a.mat", variable, None)

    return saved_and_read


@pytest.mark.parametrize("kind", ARRAYS)
def test_the_one_matrix_is_read_as_matlab_shows_it(read, kind):
    given = ARRAYS[kind]
    found = read({"rate": 30.0, "title": "run", "times": np.arange(5.0), "A": given})
    assert (found.shape, found.dtype) == (given.shape, given.dtype)
    assert scipy.sparse.issparse(found) == scipy.sparse.issparse(given)
    assert not (found != given).sum()


def test_fields_of_structs(read):
    variables = {"Problem": {"name": "x", "A": SPARSE, "aux": {"B": TENSOR}}}
    with pytest.raises(ValueError, match="Problem/A, Problem/aux/B"):
        read(variables)
    assert not (read(variables, "Problem.A") != SPARSE).sum()
    np.testing.assert_array_equal(read(variables, "Problem/aux/B"), TENSOR)


def test_a_large_array_stays_on_disk(tmp_path, budget):
    budget(1e-5)
    save_73(tmp_path / "a.mat", {"A": TENSOR})
    found = files.read(tmp_path / "a.mat", None, None)
    assert not isinstance(found, np.ndarray)
    np.testing.assert_array_equal(found[1:, 2, ::2], TENSOR[1:, 2, ::2])


def test_a_file_that_is_cut_off(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": TENSOR})
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match=r"a\.mat.*cut off"):
        files.read(path, None, None)


def test_a_matrix_is_found_between_objects(tmp_path):
    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    def opaque(name):
        """As MATLAB writes a datetime or a table: three names, and then an array of numbers."""
        numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 2, 1))
        numbers += element(1, b"") + element(6, struct.pack("<II", 0xDD000000, 2))
        names = b"".join(element(1, own) for own in (name, b"MCOS", b"table"))
        return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, numbers))

    scipy.io.savemat(path := tmp_path / "a.mat", {"s": {"X": (matrix := gaussian((6, 4)))}})
    plain = path.read_bytes()
    path.write_bytes(plain[:128] + opaque(b"one") + plain[128:] + opaque(b"two"))
    np.testing.assert_array_equal(files.read(path, None, None), matrix)
