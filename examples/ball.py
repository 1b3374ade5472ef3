"""The lowest sounds inside a hard ball, from nothing but its stencil function.

`eigh` finds out that the function is sparse, recovers its entries, and builds multigrid from them.
The values are the squared zeros of the derivatives of spherical Bessel functions: zero for the
uniform pressure, and then one three times and one five times.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import einop

EXACT = np.repeat([0.0, 2.0816, 3.3421], [1, 3, 5])  # wave numbers in a ball of radius one


def air(n: int) -> einop.EinsteinOperator:
    """Minus the Laplacian on the n³ cells around the ball, with no flow through its wall."""
    x, y, z = np.ix_(*[np.linspace(-1, 1, 2 * n + 1)[1::2]] * 3)
    inside = x**2 + y**2 + z**2 < 1
    is_open = [inside & np.roll(inside, 1, axis) for axis in range(3)]
    for axis, faces in enumerate(is_open):
        faces.swapaxes(0, axis)[0] = False

    def stencil(pressure: np.ndarray) -> np.ndarray:
        total = ~inside * pressure  # which puts the cells outside far above the wanted values
        for axis, faces in enumerate(is_open):
            flow = faces * (pressure - np.roll(pressure, 1, axis))
            total += flow - np.roll(flow, -1, axis)
        return total * (n / 2) ** 2

    return einop.EinsteinOperator(stencil, hermitian=True, like=np.zeros(inside.shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=72, help="along each axis (default: 72)")
    n = parser.parse_args().cells
    modes = einop.eigh(air(n), len(EXACT), which="smallest")
    print(modes, modes.counts, sep="\n")

    figure, axes = plt.subplots(3, 3, figsize=(7, 7.5), layout="constrained")
    for index, (ax, exact) in enumerate(zip(axes.flat, EXACT, strict=True)):
        cut = modes.vectors[:, :, 3 * n // 5, index]
        ax.imshow(cut, cmap="RdBu_r", vmin=-abs(cut).max(), vmax=abs(cut).max())
        ax.set(
            title=f"k = {abs(modes.values[index]) ** 0.5:.3f} ({exact:.3f})", xticks=[], yticks=[]
        )
    figure.savefig("ball.png")


if __name__ == "__main__":
    main()
