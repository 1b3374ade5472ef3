"""Both ends of the spectrum of 3-D PDE operators, held as their one-dimensional factors."""

import argparse

import numpy as np
import scipy.sparse

import einop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=16, help="along each axis (default: 16)")
n = parser.parse_args().points
grid, step = np.linspace(0, 1, n + 2)[1:-1], 1 / (n + 1)


def along(axis: str, velocity: float = 0) -> einop.EinsteinOperator:
    """-u'' + velocity u' by central differences, with u = 0 at both ends."""
    stencil = np.array([-1, 2, -1]) / step**2 + velocity * np.array([-1, 0, 1]) / (2 * step)
    matrix = scipy.sparse.diags_array(list(stencil), offsets=[-1, 0, 1], shape=(n, n))
    return einop.EinsteinOperator(matrix, row_shape={axis: grid}, col_shape={axis: grid})


laplacian = einop.kronsum(along("x"), along("y"), along("z"))
line = (2 * np.sin(np.pi * grid / 2) / step) ** 2
exact = np.sort(line[:, None, None] + line[:, None] + line, axis=None)
lowest = einop.svd(laplacian, k=10, which="smallest")
print(f"The Laplacian, whose values come in threes and sixes:\n{laplacian}")
for found, known in zip(lowest.s.values, exact, strict=False):
    print(f"  {found:14.9f}   closed form {known:14.9f}")
np.testing.assert_allclose(lowest.s, exact[:10], rtol=1e-9)

transport = einop.kronsum(along("x", velocity=20), along("y", velocity=5), along("z"))
largest, smallest = (einop.svd(transport, k=1, which=end) for end in ("largest", "smallest"))
print(f"\nWith a flow, the condition number is {largest.s.item() / smallest.s.item():.2f}.")
for name, field in ("the source that excites it most", smallest.U), ("its response", smallest.V):
    peak = abs(field).isel(abs(field).argmax(...))
    print(f"  {name} peaks at", ", ".join(f"{axis} = {peak[axis]:.2f}" for axis in "xyz"))
