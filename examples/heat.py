# %% [markdown]
# # A PDE from its stencil
#
# You write the flow of heat in a plate as one NumPy function. einop finds the steady state, the
# slowest eigenmodes and the evolution, with no matrix and no adjoint. You need the `plot` extra.
#
# The plate is a unit square with cold edges, crossed by a wall that conducts a hundred times
# worse. The wall has a door.

# %%
import matplotlib.pyplot as plt
import numpy as np

import einop

n = 150
y, x = np.mgrid[0 : 1 : (n + 2) * 1j, 0 : 1 : (n + 2) * 1j]
resistance = np.where((abs(x - 0.55) < 0.01) & (abs(y - 0.6) > 0.08), 100.0, 1.0)
down = 2 / (resistance[1:, 1:-1] + resistance[:-1, 1:-1])
across = 2 / (resistance[1:-1, 1:] + resistance[1:-1, :-1])


def loss_of_heat(u: np.ndarray) -> np.ndarray:
    """-div(conductivity grad u)"""
    flow_down = down * np.diff(u, axis=0, prepend=0, append=0)
    flow_across = across * np.diff(u, axis=1, prepend=0, append=0)
    return -(np.diff(flow_down, axis=0) + np.diff(flow_across, axis=1)) * (n + 1) ** 2


heater = np.exp(-((x - 0.35) ** 2 + (y - 0.4) ** 2) / 0.005)[1:-1, 1:-1]
A = einop.EinsteinOperator(loss_of_heat, like=heater)

# %% [markdown]
# ## The steady state and the modes
#
# Iterating would take many hundreds of products. Each solver foresees that,
# [recovers the matrix](../guides/sparse-functions.md) from about a hundred, and factorises it: that
# is the method `direct` or `inverse`.

# %%
steady = einop.solve(A, heater)
modes = einop.eigh(A, 3, which="smallest")
print(steady.method, steady.products, modes.method, modes.products)
print("rates of decay:", modes.values.round(1))

# %% [markdown]
# ## The evolution
#
# Turn the heater on at time zero. The difference from the steady state then decays by
# `exp(-t A)`, which takes a step of any length.

# %%
fields = {f"t = {t}": steady.x - einop.expm(-t * A).apply(steady.x) for t in (0.003, 0.03)}
fields["steady"] = steady.x
fields |= {f"mode {i}": modes.vectors[..., i] for i in range(3)}

figure, panels = plt.subplots(2, 3, figsize=(7.5, 5.2), layout="constrained")
for axes, (title, field) in zip(panels.flat, fields.items(), strict=True):
    axes.imshow(field, cmap="RdBu_r", vmin=-abs(field).max(), vmax=abs(field).max())
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("heat.png")

# %% [markdown]
# Add a wind, such as `10 * (n + 1) * np.diff(u, axis=1, prepend=0)`, and `solve` and `expm` work as
# they are. The modes then come from `einop.eig(A, 3, near=0)`; plot their `.real`.
