"""The smallest triplets of a 3-D diffusion operator that is too large to factorise.

A preconditioner is enough, and PyAMG's multigrid goes in as it is.
"""

import argparse
from typing import Any

import numpy as np
import pyamg
import scipy.sparse

import einop


def diffusion(n: int) -> Any:
    """`-div(c grad u)` on n³ points of the unit cube, with c ten times as large in a ball."""
    step = (n + 1) * scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n + 1, n))
    nodes, faces = np.arange(1, n + 1) / (n + 1), np.arange(0.5, n + 1) / (n + 1)
    total = 0
    for axis in range(3):
        x, y, z = np.ix_(*(faces if other == axis else nodes for other in range(3)))
        is_inside = (x - 0.4) ** 2 + (y - 0.5) ** 2 + (z - 0.65) ** 2 < 0.25**2
        before, after = (scipy.sparse.eye_array(n**power) for power in (axis, 2 - axis))
        slope = scipy.sparse.kron(before, scipy.sparse.kron(step, after), "csr")
        total += slope.T @ scipy.sparse.diags_array(np.where(is_inside, 10.0, 1.0).ravel()) @ slope
    matrix = scipy.sparse.csr_matrix(total)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def smallest(n: int, k: int) -> einop.SVDResult:
    matrix = diffusion(n)
    multigrid = pyamg.ruge_stuben_solver(matrix).aspreconditioner()
    grid = dict.fromkeys("xyz", np.arange(1, n + 1) / (n + 1))
    operator = einop.EinsteinOperator(matrix, row_shape=grid, col_shape=grid)
    return einop.svd(operator, k, which="smallest", preconditioner=multigrid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=64, help="along each axis (default: 64)")
    print(smallest(parser.parse_args().points, k=3))


if __name__ == "__main__":
    main()
