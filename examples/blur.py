"""The spectrum of a blur on a colour image, applied by FFT and checked against its closed form.

A periodic blur has most of its values two or four times over, which a single Krylov sequence
can miss. The picture is a US Navy portrait of Grace Hopper (public domain), from Matplotlib.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy import fft

import einop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", type=Path, default=Path("blur.png"))
picture = parser.parse_args().picture

with get_sample_data("grace_hopper.jpg") as file:
    image = xr.DataArray(plt.imread(file)[::4, ::4] / 255, dims=("y", "x", "channel"))
height, width, _ = image.shape
WIDTH_IN_PIXELS = 3
CROSSTALK = np.array([[0.7, 0.2, 0.1], [0.25, 0.5, 0.25], [0.15, 0.1, 0.75]])
frequency = np.hypot(fft.fftfreq(height)[:, None], fft.fftfreq(width))
transfer = np.exp(-2 * (np.pi * WIDTH_IN_PIXELS * frequency) ** 2)


def smooth(pixels: np.ndarray) -> np.ndarray:
    waves = fft.rfft2(pixels, axes=(0, 1))
    return fft.irfft2(waves * transfer[:, : waves.shape[1], None], (height, width), axes=(0, 1))


blur = einop.EinsteinOperator(
    lambda pixels: smooth(pixels) @ CROSSTALK.T,
    adjoint=lambda pixels: smooth(pixels @ CROSSTALK),
    row_shape=image.sizes,
    col_shape=image.sizes,
)
result = einop.svd(blur, k=13)
exact = np.sort(np.outer(transfer, np.linalg.svdvals(CROSSTALK)), axis=None)[::-1]
print(blur, f"{blur.shape[0] ** 2 * 8 / 1e9:.0f} GB if it were formed", result, sep="\n")
print(f"largest difference from the closed form: {np.abs(result.s - exact[:13]).max():.0e}")
np.testing.assert_allclose(result.s, exact[:13], rtol=1e-10)

figure, panels = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
wave = result.V.sel(component=5)
shown = {"image": image, "blurred": blur @ image, "V[5]": 0.5 + wave / (2 * abs(wave).max())}
for axes, (title, pixels) in zip(panels, shown.items(), strict=False):
    axes.imshow(pixels.clip(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
panels[3].plot(exact[:25], "_", markersize=9, label="closed form")
panels[3].plot(result.s, ".", label="einop")
panels[3].set(xlabel="component", ylabel="singular value")
panels[3].legend()
figure.savefig(picture, dpi=100)
print(f"saved {picture}")
