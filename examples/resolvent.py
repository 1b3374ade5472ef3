"""Resolvent analysis of the linear Ginzburg-Landau equation, a model of a spatially growing flow.

Every eigenvalue is stable, yet a forcing upstream is amplified many times over on its way
downstream. The gain at a frequency is the largest singular value of the resolvent, measured in
the energy norm, which on this uneven grid of finite elements is that of the mass matrix.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import einop

ADVECTION, DIFFUSION = 2 + 0.4j, 1 - 1j


def discretised(points: int) -> tuple[np.ndarray, Any, Any]:
    """The grid, M and K for `M du/dt + K u = M f`, with linear elements crowded near zero."""
    nodes = 50 * np.sinh(2 * np.linspace(-1, 1, points + 2)) / np.sinh(2)
    widths, middles = np.diff(nodes), (nodes[1:] + nodes[:-1]) / 2

    def summed(elements: np.ndarray, coupling: float) -> Any:
        beside = coupling * elements[1:-1]
        return scipy.sparse.diags_array(
            [beside, elements[1:] + elements[:-1], beside], offsets=[-1, 0, 1]
        )

    slope = scipy.sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(points, points))
    growth = summed((0.2 - 0.005 * middles**2) * widths / 3, 0.5)
    stiffness = ADVECTION * slope + DIFFUSION * summed(1 / widths, -1) - growth
    return nodes[1:-1], summed(widths / 3, 0.5), stiffness


def resolvent_modes(points: int, frequencies: np.ndarray) -> tuple[np.ndarray, Any, Any]:
    """Three gains at each frequency, and the forcing and response with the largest of all."""
    grid, *matrices = discretised(points)
    modes = {"row_shape": {"x": grid}, "col_shape": {"x": grid}}
    mass, stiffness = (einop.EinsteinOperator(matrix, **modes) for matrix in matrices)
    F = einop.cholesky(mass)  # the energy of u is ‖F u‖²
    results = [
        einop.svd(F @ einop.inv(1j * omega * mass + stiffness) @ mass @ einop.inv(F), k=3)
        for omega in frequencies
    ]
    gains = np.array([result.s for result in results])
    best = results[gains[:, 0].argmax()]
    forcing, response = (einop.inv(F) @ side.isel(component=0) for side in (best.V, best.U))
    return gains, forcing, response


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("resolvent.png"))
    parser.add_argument("--points", type=int, default=2000)
    parser.add_argument("--frequencies", type=int, default=41)
    args = parser.parse_args()
    frequencies = np.linspace(-2.5, 1.5, args.frequencies)
    gains, forcing, response = resolvent_modes(args.points, frequencies)
    peak = frequencies[gains[:, 0].argmax()]
    print(f"the largest gain is {gains.max():.2f}, at frequency {peak:.2f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    left.semilogy(frequencies, gains, label=["first", "second", "third"])
    left.set(xlabel="frequency", ylabel="gain", title="Resolvent gains")
    for name, mode in ("forcing", forcing), ("response", response):
        (envelope,) = right.plot(mode.x, abs(mode), label=name)
        right.plot(mode.x, mode.real, color=envelope.get_color(), linewidth=0.7)
    right.set(xlabel="x", xlim=(-30, 30), title=f"Leading modes at frequency {peak:.2f}")
    left.legend()
    right.legend()
    figure.savefig(args.picture, dpi=100)
    print(f"saved {args.picture}")


if __name__ == "__main__":
    main()
