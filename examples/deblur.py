"""A photograph, shaken and noisy, made sharp again from the blur's two functions alone.

Undoing a blur magnifies the noise, so the solve must be damped. `lstsq` chooses the damping from
the size of the noise, or without knowing it. The picture is a US Navy portrait of Grace Hopper
(public domain), from Matplotlib.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy import ndimage

import einop

SHAKE = np.eye(9) + 0.5 * np.eye(9, k=1) + 0.5 * np.eye(9, k=-1)  # a diagonal streak
SHAKE /= SHAKE.sum()


def blur(image: xr.DataArray) -> xr.DataArray:
    return image.copy(data=ndimage.convolve(image.values, SHAKE, mode="wrap"))


def blur_adjoint(image: xr.DataArray) -> xr.DataArray:
    return image.copy(data=ndimage.correlate(image.values, SHAKE, mode="wrap"))


def main(picture: Path, noise: float, step: int) -> None:
    with get_sample_data("grace_hopper.jpg") as file:
        photograph = xr.DataArray(plt.imread(file)[::step, ::step] / 255, dims=("y", "x", "colour"))
    A = einop.EinsteinOperator(blur, adjoint=blur_adjoint, like=photograph.isel(colour=0))

    shaken = A @ photograph  # each colour is a right-hand side of its own
    grain = shaken.copy(data=np.random.default_rng(0).standard_normal(shaken.shape))
    seen = shaken + grain * noise * np.sqrt((shaken**2).mean(("y", "x")))

    shown = {"photograph": photograph, "shaken, with noise": seen}
    for title, rule in ("noise known", {"noise": noise}), ("cross-validation", {"damp": "gcv"}):
        result = einop.lstsq(A, seen, tol=1e-5, **rule)
        print(f"{title}: damp {result.damp.values.round(3)}, {result.products} products")
        shown[title] = result.x

    figure, panels = plt.subplots(1, 4, figsize=(12, 3.8), layout="constrained")
    for axes, (title, image) in zip(panels, shown.items(), strict=True):
        error = np.linalg.norm(image - photograph) / np.linalg.norm(photograph)
        axes.imshow(image.clip(0, 1))
        axes.set(title=title, xlabel=f"error {error:.1%}" if error else "", xticks=[], yticks=[])
        print(f"{title}: error {error:.1%}")
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("deblur.png"))
    parser.add_argument("--noise", type=float, default=0.01, help="relative to the shaken image")
    parser.add_argument("--step", type=int, default=3, help="keep one pixel in so many, each way")
    main(**vars(parser.parse_args()))
