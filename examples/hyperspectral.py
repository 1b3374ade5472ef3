"""A hyperspectral image compressed in all three modes, and by a single split of pixels by bands.

The image is Indian Pines, 145 x 145 pixels in 200 bands, by Baumgardner, Biehl and Landgrebe
(2015), Purdue University, CC BY 3.0. It comes with TensorLy.
"""

import argparse
from importlib.metadata import distribution
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import einop

ERRORS = 0.1, 0.08, 0.06, 0.045, 0.03, 0.02, 0.01
SHOWN_ERROR, SHOWN_BAND = 0.045, 30


def indian_pines(step: int = 1) -> xr.DataArray:
    path = distribution("tensorly").locate_file("tensorly/datasets/data/Indian_pines_corrected.npy")
    return xr.DataArray(
        np.load(path)[::step, ::step, ::step].astype(float), dims=("y", "x", "band")
    )


def compressed(image: xr.DataArray) -> dict[str, list]:
    """The image at each of the errors, both ways."""
    return {
        "Tucker": [einop.tucker(image, error=error) for error in ERRORS],
        "pixels by bands": [einop.compress(image, error=error, cols="band") for error in ERRORS],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("hyperspectral.png"))
    parser.add_argument("--step", type=int, default=1, help="take every n-th row, column and band")
    args = parser.parse_args()
    image = indian_pines(args.step)
    results = compressed(image)

    figure, (curves, *panels) = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
    shown = {"original": image}
    for name, series in results.items():
        print(name, *series, sep="\n  ")
        sizes, errors = np.array([(own.ratio, own.relative_error) for own in series]).T
        curves.semilogx(100 * sizes, 100 * errors, "o-", label=name)
        small = series[ERRORS.index(SHOWN_ERROR)]
        title = f"{name}\nerror {small.relative_error:.1%}, size {small.ratio:.1%}"
        shown[title] = small.reconstruct()
    curves.set(xlabel="size, % of the original", ylabel="relative error, %")
    curves.legend()
    band = SHOWN_BAND // args.step
    black, white = np.percentile(image.isel(band=band), [1, 99])
    for axes, (title, tensor) in zip(panels, shown.items(), strict=True):
        axes.imshow(tensor.isel(band=band), cmap="gray", vmin=black, vmax=white)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.picture, dpi=100)
    print(f"saved {args.picture}")


if __name__ == "__main__":
    main()
