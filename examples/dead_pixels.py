"""Both ends of the spectrum of a blur seen through a sensor with dead pixels, from two callables.

Each dead pixel gives a zero singular value: a pattern that can be added to any scene unseen. Its
left vector is the dead pixel itself, which no product of the operator ever lights. The picture is
a US Navy portrait of Grace Hopper (public domain), from Matplotlib.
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
parser.add_argument("picture", nargs="?", type=Path, default=Path("dead_pixels.png"))
picture = parser.parse_args().picture

with get_sample_data("grace_hopper.jpg") as file:
    scene = xr.DataArray(plt.imread(file)[::5, ::5].mean(axis=2) / 255, dims=("y", "x"))
height, width = scene.shape
WIDTH_IN_PIXELS = 0.4
DEAD = [(20, 30), (64, 90), (95, 45)]
frequency = np.hypot(fft.fftfreq(height)[:, None], fft.fftfreq(width))
transfer = np.exp(-2 * (np.pi * WIDTH_IN_PIXELS * frequency) ** 2)
is_alive = np.ones(scene.shape)
is_alive[tuple(np.transpose(DEAD))] = 0


def blur(pixels: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(pixels) * transfer[:, : width // 2 + 1], scene.shape)


camera = einop.EinsteinOperator(
    lambda pixels: is_alive * blur(pixels),
    adjoint=lambda pixels: blur(is_alive * pixels),
    row_shape=scene.sizes,
    col_shape=scene.sizes,
)
largest = einop.svd(camera, k=4)
smallest = einop.svd(camera, k=len(DEAD) + 1, which="smallest")
print(camera, largest, smallest, sep="\n")

# Dropping d rows moves each value of the blur down by at most d places.
of_blur, dead = np.sort(transfer, axis=None)[::-1], len(DEAD)
assert (of_blur[:4] + 1e-9 >= largest.s).all() and (largest.s >= of_blur[dead:][:4] - 1e-9).all()
assert smallest.s[dead - 1] < 1e-12 and of_blur[-1] <= smallest.s[dead] + 1e-9
# The left null vectors lie on the dead pixels, and the right ones are invisible to the camera.
null = smallest.truncate(dead)
np.testing.assert_allclose(null.U * is_alive[..., None], 0, atol=1e-10)
unseen = null.V.sum("component")
np.testing.assert_allclose(camera @ (scene + unseen), camera @ scene, atol=1e-10)

figure, panels = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
shown = {
    "what the camera records": camera @ scene,
    "a scene that records the same": (scene + unseen).clip(0, 1),
    f"largest: V[1], s = {largest.s[1]:.4f}": largest.V.sel(component=1),
    f"least above zero, s = {smallest.s[dead]:.4f}": smallest.V.sel(component=dead),
}
for axes, (title, pixels) in zip(panels, shown.items(), strict=True):
    axes.imshow(pixels, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(picture, dpi=100)
print(f"saved {picture}")
