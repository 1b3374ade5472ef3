# %% [markdown]
# # Deblurring a photograph
#
# A camera that shakes applies a linear map to the scene. In this tutorial you write that map as a
# function, and undo it by least squares. The map's matrix would have over a billion entries, and
# nothing ever forms it.
#
# You need einop's `examples` extra. The picture is a US Navy portrait of Grace Hopper (public
# domain), which comes with Matplotlib.

# %%
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from scipy import ndimage

import einop

with get_sample_data("grace_hopper.jpg") as file:
    photograph = plt.imread(file)[::3, ::3] / 255
print(photograph.shape)

# %% [markdown]
# ## Make the operator
#
# einop needs the function and its *adjoint*, which multiplies by the transposed matrix. If the
# edges wrap around, the adjoint of a convolution is a correlation with the same kernel. `like=`
# gives an example of what the function takes: here, one colour of the picture.

# %%
streak = np.eye(9) + 0.7 * np.eye(9, k=1) + 0.3 * np.eye(9, k=-1)
streak /= streak.sum()

A = einop.EinsteinOperator(
    lambda image: ndimage.convolve(image, streak, mode="wrap"),
    adjoint=lambda image: ndimage.correlate(image, streak, mode="wrap"),
    like=photograph[..., 0],
)
einop.check_adjoint(A)  # raises ValueError if the two functions do not match
print(A)

# %% [markdown]
# ## Take a bad picture
#
# `A.apply` blurs each of the three colours. Then we add 1% of noise, as a sensor would.

# %%
shaken = A.apply(photograph)
grain = np.random.default_rng(0).standard_normal(shaken.shape)
seen = shaken + 0.01 * np.sqrt((shaken**2).mean(axis=(0, 1))) * grain

# %% [markdown]
# ## Undo the blur
#
# The blur almost erases fine detail, so undoing it exactly would magnify the noise. `lstsq` finds
# the image `x` with the least `‖A x - seen‖² + damp² ‖x‖²`. Too little damping leaves noise, and
# too much leaves blur.
#
# If you know the size of the noise, give it as `noise=`, and `lstsq` chooses the damping that
# leaves just that much unexplained. If you do not, `damp="gcv"` estimates a damping from the data,
# by cross-validation. Each colour gets its own. A picture needs few digits, so we loosen `tol`.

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
# The second picture has too little damping, and is full of grain. The automatic choices avoid that.
#
# ## Next
#
# [The least-squares guide](../guides/least-squares.md) shows how to penalise roughness instead of
# size. [The guide to functions](../guides/functions.md) covers labels, PyTorch and threads.
