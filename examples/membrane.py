"""The lowest modes of an L-shaped membrane, from the stiffness and mass of bilinear elements.

The L is three unit squares, clamped along its edge. Its first eigenvalue is 9.6397 (Fox, Henrici
and Moler, 1967). Its third is 2 π², that of one square, and its eighth and ninth are both 5 π².
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import einop


def main(picture: Path, cells: int) -> None:
    line = np.linspace(-1, 1, 2 * cells + 1)[1:-1]
    bands = {"offsets": [-1, 0, 1], "shape": (len(line), len(line))}
    bend = sparse.diags_array([-1.0, 2.0, -1.0], **bands) * cells
    weigh = sparse.diags_array([1.0, 4.0, 1.0], **bands) / (6 * cells)
    is_free = ~np.outer(line > -1e-9, line > -1e-9)  # one quarter is cut away

    def on_the_membrane(matrix: sparse.sparray) -> sparse.sparray:
        return sparse.csr_array(matrix)[is_free.ravel()][:, is_free.ravel()]

    stiffness = on_the_membrane(sparse.kron(bend, weigh) + sparse.kron(weigh, bend))
    mass = on_the_membrane(sparse.kron(weigh, weigh))
    values, modes = result = einop.eigh(stiffness, 9, which="smallest", mass=mass)
    print(result)
    print(f"over π²: {(values / np.pi**2).round(3)}")

    figure, panels = plt.subplots(3, 3, figsize=(8, 8), layout="constrained")
    for axes, value, mode in zip(panels.flat, values, modes.T, strict=True):
        height, peak = np.full(is_free.shape, np.nan), abs(mode).max()
        height[is_free] = mode
        axes.imshow(height, cmap="RdBu_r", vmin=-peak, vmax=peak, origin="lower")
        axes.set_title(f"λ = {value:.3f}")
        axes.set_axis_off()
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("membrane.png"))
    parser.add_argument("--cells", type=int, default=80, help="along the side of each square")
    main(**vars(parser.parse_args()))
