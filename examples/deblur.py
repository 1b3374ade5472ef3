# %% [markdown]
# # Deblurring a photograph
#
# A camera that shakes applies a linear map to the scene. You write that map as a function, and undo
# it by least squares. Its matrix would have over a billion entries.
#
# You need the `examples` extra. The picture is the US Navy's portrait of Grace Hopper (public
# domain).

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import ndimage

import einop

with get_sample_data("grace_hopper.jpg") as file:
    photograph = plt.imread(file)[::3, ::3] / 255

# %% [markdown]
# ## Make the operator
#
# einop needs the function, its *adjoint*, which multiplies by the transposed matrix, and an example
# of what it takes. `A.apply` then blurs each colour, and we add 1% of noise.

# %%
streak = np.eye(9) + 0.7 * np.eye(9, k=1) + 0.3 * np.eye(9, k=-1)
streak /= streak.sum()

A = einop.EinsteinOperator(
    lambda image: ndimage.convolve(image, streak, mode="wrap"),
    adjoint=lambda image: ndimage.correlate(image, streak, mode="wrap"),
    like=photograph[..., 0],
)
einop.check_adjoint(A)  # raises ValueError if the two functions do not match

shaken = A.apply(photograph)
grain = np.random.default_rng(0).standard_normal(shaken.shape)
seen = shaken + 0.01 * np.sqrt((shaken**2).mean(axis=(0, 1))) * grain

# %% [markdown]
# ## Undo the blur
#
# Undoing it exactly would magnify the noise, so `lstsq` finds the `x` with the least
# `‖A x - seen‖² + damp² ‖x‖²`. It chooses `damp` for each colour, from the size of the `noise` or
# by cross-validation. A picture needs few digits, so we loosen `tol`.

# %%
images = {
    "shaken, with noise": seen,
    "damp=0.001": einop.lstsq(A, seen, damp=0.001, tol=1e-4).x,
    "noise=0.01": einop.lstsq(A, seen, noise=0.01, tol=1e-4).x,
    'damp="gcv"': einop.lstsq(A, seen, damp="gcv", tol=1e-4).x,
}

figure, panels = plt.subplots(1, 4, figsize=(10, 3.2), layout="constrained")
for axes, (title, image) in zip(panels, images.items(), strict=True):
    error = np.linalg.norm(image - photograph) / np.linalg.norm(photograph)
    print(f"{title}: error {error:.0%}")
    axes.imshow(image.clip(0, 1))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("deblur.jpg")

# %% [markdown]
# The second picture has too little damping. [The guide](../guides/least-squares.md) adds penalties
# on roughness, and bounds.
