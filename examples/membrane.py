# %% [markdown]
# # The eigenmodes of a membrane
#
# You find the lowest nine shapes in which a clamped, L-shaped drum vibrates. You need the `plot`
# extra.
#
# Finite elements give `stiffness v = λ mass v`, where `λ` is the squared angular frequency. We
# build both matrices for a square from those for a line, and drop one quarter of the nodes.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import einop

cells = 80  # for each unit of length
nodes = np.linspace(-1, 1, 2 * cells + 1)[1:-1]
bands = {"offsets": [-1, 0, 1], "shape": (len(nodes), len(nodes))}
line_stiffness = sparse.diags_array([-1.0, 2.0, -1.0], **bands) * cells
line_mass = sparse.diags_array([1.0, 4.0, 1.0], **bands) / (6 * cells)

stiffness = sparse.kron(line_stiffness, line_mass) + sparse.kron(line_mass, line_stiffness)
mass = sparse.kron(line_mass, line_mass)

is_free = ~np.outer(nodes > -1e-9, nodes > -1e-9)
free = np.flatnonzero(is_free)
stiffness, mass = stiffness.tocsr()[free][:, free], mass.tocsr()[free][:, free]

# %% [markdown]
# ## Solve
#
# You choose no shift, as you would for SciPy's `eigsh`: `eigh` factorises the stiffness by itself.
# A shape of the unit square is one of the L too, so the third value is 2 π², and the eighth and
# ninth are both 5 π². `eigh` [checks that it missed no copy](../guides/accuracy.md#the-guarantee).

# %%
values, shapes = einop.eigh(stiffness, 9, which="smallest", mass=mass)
print((values[[2, 7, 8]] / np.pi**2).round(3))

figure, panels = plt.subplots(3, 3, figsize=(6, 6), layout="constrained")
for axes, value, shape in zip(panels.flat, values, shapes.T, strict=True):
    height, peak = np.full(is_free.shape, np.nan), abs(shape).max()
    height[is_free] = shape
    axes.imshow(height, cmap="RdBu_r", vmin=-peak, vmax=peak, origin="lower")
    axes.set_title(f"λ = {value:.2f}")
    axes.set_axis_off()
figure.savefig("membrane.png")

# %% [markdown]
# Try `near=200` in place of `which`, for the shapes whose `λ` is closest to 200.
