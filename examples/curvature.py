# %% [markdown]
# # A network's curvature
#
# The Hessian of a loss says how sharply it curves along each direction of the parameters. You find
# its extreme eigenvalues, the density of the rest, and the training points that sway a prediction.
#
# You need the `plot` extra, and PyTorch. The network learns to tell three spirals apart.

# %%
import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.colors import SymLogNorm
from torch import nn

import einop

torch.manual_seed(0)
arms, radii = torch.arange(300) % 3, torch.rand(300)
angles = 2 * torch.pi * arms / 3 + 4 * radii + 0.2 * torch.randn(300)
points = radii[:, None] * torch.stack([angles.cos(), angles.sin()], 1)

network = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 3))
optimizer = torch.optim.Adam(network.parameters(), 0.02)
for _ in range(150):
    optimizer.zero_grad()
    nn.functional.cross_entropy(network(points), arms).backward()
    optimizer.step()

# %% [markdown]
# ## The spectrum
#
# Write the loss as a function of a dict of parameters, which JAX calls a pytree. Gradient descent
# is stable while its step is below 2 over the largest eigenvalue. A negative one shows that
# training has not reached a minimum.


# %%
def loss(parameters: dict, chosen: slice | int = slice(None)) -> torch.Tensor:
    outputs = torch.func.functional_call(network, parameters, points[chosen])
    return nn.functional.cross_entropy(outputs, arms[chosen])


trained = {name: tensor.detach() for name, tensor in network.named_parameters()}
H = einop.hessian(loss, trained)

values, directions = einop.eigh(H, 12)
lowest = einop.eigh(H, 1, which="smallest").values[0]
found = einop.spectrum(H, vectors=10, steps=60)
sharp = found.count(0.01)  # the eigenvalues from there up
print(f"from {lowest:.4f} to {values[0]:.2f}; {sharp.value:.0f} ± {sharp.error:.0f} above 0.01")

# %% [markdown]
# ## An influence function
#
# More weight on one training point moves the parameters along `-H⁻¹ g`, where `g` is that point's
# gradient. One solve thus shows how every point changes the loss at a chosen one. The damping must
# outweigh the negative eigenvalue.

# %%
gradient = torch.func.grad(loss)
target = 40
move = einop.solve(H + 0.01 * einop.eye(H), gradient(trained, target)).x
influence = [
    -sum(np.vdot(part.numpy(), move[name]) for name, part in gradient(trained, point).items())
    for point in range(300)
]

figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
grid = np.linspace(-0.3, 1.1 * values[0], 400)
panels[0].semilogy(grid, found.density(grid, width=0.04))
panels[0].plot(values, np.full(12, 2e-4), "k|")
panels[0].set(xlabel="eigenvalue", ylabel="density", ylim=(1e-4, 20))
most = np.abs(influence).max()
shades = SymLogNorm(most / 100, vmin=-most, vmax=most)
dots = panels[1].scatter(*points.T, c=influence, cmap="coolwarm", norm=shades)
panels[1].plot(*points[target], "k+")
figure.colorbar(dots, label="influence on the loss at +")
figure.savefig("curvature.png")

# %% [markdown]
# Almost all directions are flat; the ticks are the values from `eigh`. Blue points help the
# prediction at the cross, and red ones hurt it.
#
# For batches of equal size, make a Hessian of each, and take `sum(hessians) / len(hessians)`.
