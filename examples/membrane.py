# %% [markdown]
# # The modes of a membrane
#
# A drum vibrates in a set of shapes, each at its own frequency. In this tutorial you find the
# lowest nine for an L-shaped drum that is clamped along its edge, and check them against values
# that are known.
#
# You need einop's `plot` extra.
#
# ## Build the matrices
#
# Finite elements turn the wave equation into `stiffness v = λ mass v`. Each solution `v` is a
# shape, and `λ` is the square of its angular frequency. We build the two sparse matrices for a
# square of side 2 from those for a line. Then we drop the nodes in one quarter of the square.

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
print(stiffness.shape)

# %% [markdown]
# ## Solve
#
# Ask `eigh` for the smallest values. You do not choose a shift, as you would for SciPy's `eigsh`.
# `eigh` sees that it has the entries of the matrices, and factorises the stiffness by itself.

# %%
result = einop.eigh(stiffness, 9, which="smallest", mass=mass)
values, shapes = result
print(result)

# %% [markdown]
# The last line names the route that `eigh` took, and counts its multiplications by the stiffness.
#
# ## Check the answer
#
# The L is made of three unit squares, so a shape of the unit square is a shape of the L too. That
# makes the third value 2 π². The eighth and the ninth are both 5 π², since the square has two
# shapes at that frequency. The small differences below come from the mesh.

# %%
print((values[[2, 7, 8]] / np.pi**2).round(3))

# %% [markdown]
# A repeated value is easy for an iterative solver to miss. When `eigh` says that it has converged,
# it has also [checked that it missed none](../guides/accuracy.md#the-guarantee).
#
# ## Draw the shapes
#
# Each column of `shapes` has the heights of the free nodes. We put them back on the grid.

# %%
figure, panels = plt.subplots(3, 3, figsize=(6, 6), layout="constrained")
for axes, value, shape in zip(panels.flat, values, shapes.T, strict=True):
    height, peak = np.full(is_free.shape, np.nan), abs(shape).max()
    height[is_free] = shape
    axes.imshow(height, cmap="RdBu_r", vmin=-peak, vmax=peak, origin="lower")
    axes.set_title(f"λ = {value:.2f}")
    axes.set_axis_off()
figure.savefig("membrane.png")

# %% [markdown]
# ## Next
#
# Try `einop.eigh(stiffness, 4, near=200, mass=mass)` for the shapes whose `λ` is closest to 200.
# [The eigenpairs guide](../guides/eigenpairs.md) shows how to bring a solver of your own.
