"""The slowest flows in a square cavity: a Stokes system, with a velocity and a pressure as fields.

The grid is staggered. Each component of the velocity lies on the faces that it crosses, and the
pressure at the centres of the cells. Every operator is written along one axis, and `expand_dims`
makes it one on the plane.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import einop


def stokes(n: int, viscosity: float) -> einop.EinsteinOperator:
    """``[[-viscosity Δ, grad], [-div, 0]]`` on n by n cells, with walls that the flow sticks to."""
    faces, centres = np.arange(1, n) / n, (np.arange(n) + 0.5) / n

    def stiffness(axis: str, points: np.ndarray) -> einop.EinsteinOperator:
        middle = np.full(len(points), 2.0)
        middle[[0, -1]] += points is centres  # the wall is then only half a cell away
        bands = [-np.ones(len(points) - 1), middle, -np.ones(len(points) - 1)]
        matrix = viscosity * n**2 * scipy.sparse.diags(bands, [-1, 0, 1])
        return einop.EinsteinOperator(matrix, row_shape={axis: points}, col_shape={axis: points})

    def slope(axis: str) -> einop.EinsteinOperator:
        matrix = n * scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n))
        along = einop.EinsteinOperator(matrix, row_shape={axis: faces}, col_shape={axis: centres})
        return along.expand_dims({"y": centres, "x": centres})

    return einop.block(
        {
            "u": {
                "u": einop.kronsum(stiffness("y", centres), stiffness("x", faces)),
                "p": slope("x"),
            },
            "v": {
                "v": einop.kronsum(stiffness("y", faces), stiffness("x", centres)),
                "p": slope("y"),
            },
            "p": {"u": slope("x").H, "v": slope("y").H},
        }
    )


def main(picture: Path, cells: int) -> None:
    # The values of the pressure's modes lie near 1 / viscosity, far above those of these flows.
    viscosity = 0.01
    system = stokes(cells, viscosity)
    result = einop.svd(system, k=5, which="smallest")
    print(system, result, sep="\n")
    print("The first mode is a constant pressure, which moves nothing.")
    slowest = float(result.s[1]) / viscosity
    print(f"The slowest flow decays at {slowest:.2f} times the viscosity.")

    figure, panels = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    for component, axes in enumerate(panels, 1):
        u, v, p = (result.V[field].isel(component=component) for field in "uvp")
        p.plot(ax=axes, add_colorbar=False)
        u, v = (own.interp_like(p).values for own in (u, v))
        axes.streamplot(p.x.values, p.y.values, u, v, color="black", linewidth=0.6)
        axes.set(title=f"s = {float(result.s[component]):.3f}", aspect=1)
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("stokes.png"))
    parser.add_argument("--cells", type=int, default=48, help="along each side")
    main(**vars(parser.parse_args()))
