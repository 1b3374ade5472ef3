# %% [markdown]
# # A network's curvature
#
# The Hessian of a loss says how sharply the loss curves along each direction of the parameters.
# Gradient descent is stable only while its step is below 2 over the Hessian's largest eigenvalue.
# In this tutorial you find that eigenvalue for a trained network, and see which layer it lives in.
#
# You need einop's `plot` extra, and PyTorch, which einop does not install.
#
# ## Train a network
#
# The network learns to tell three spirals apart. Nothing in this step involves einop.

# %%
import matplotlib.pyplot as plt
import numpy as np
import torch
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
# ## Make the Hessian
#
# Write the loss as a function of a dict of parameters. `einop.hessian` turns that function into an
# operator. PyTorch computes each product with it by one backward pass, and the matrix is never
# formed.


# %%
def loss(parameters: dict[str, torch.Tensor]) -> torch.Tensor:
    outputs = torch.func.functional_call(network, parameters, points)
    return nn.functional.cross_entropy(outputs, arms)


trained = {name: tensor.detach() for name, tensor in network.named_parameters()}
H = einop.hessian(loss, trained)
print(H.shape)

# %% [markdown]
# ## Ask three questions
#
# The largest eigenvalue limits the step. A negative eigenvalue shows a direction in which the loss
# curves down, so training has not reached a minimum. The trace is the sum of all the eigenvalues.
# `trace` estimates it from random products, and gives its standard error too.

# %%
values, directions = einop.eigh(H, 12)
lowest = einop.eigh(H, 1, which="smallest").values[0]
total = einop.trace(H)

print(f"largest {values[0]:.2f}, so a step must stay below {2 / values[0]:.2f}")
print(f"smallest {lowest:.4f}")
print(f"trace {total.value:.3f} ± {total.error:.3f}")

# %% [markdown]
# ## Walk along the sharpest direction
#
# `directions` is a dict with the keys of the parameters. Each entry is a NumPy array shaped like
# its parameter, with one more axis for the 12 eigenvectors. Along the first eigenvector, the loss
# should follow a parabola whose curvature is the first eigenvalue.

# %%
sharpest = {name: torch.tensor(array[..., 0]) for name, array in directions.items()}
steps = np.linspace(-0.1, 0.1, 21)
losses = [float(loss({n: trained[n] + step * sharpest[n] for n in trained})) for step in steps]

figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
panels[0].semilogy(values, "o")
panels[0].set(xlabel="component", ylabel="eigenvalue", xticks=range(0, 12, 2))
panels[1].barh(list(sharpest), [float(part.square().sum()) for part in sharpest.values()])
panels[1].set(xlabel="share of the sharpest direction")
panels[2].plot(steps, losses, ".", label="loss")
panels[2].plot(steps, losses[10] + values[0] * steps**2 / 2, label="parabola")
panels[2].set(xlabel="step along it")
panels[2].legend()
figure.savefig("curvature.png")

# %% [markdown]
# The middle panel shows that most of this direction lies in `0.bias`, the bias of the first layer.
# The right panel confirms the eigenvalue, since the loss follows the parabola.
#
# ## Next
#
# For data in batches, make one Hessian for each batch, and average them with
# `sum(hessians) / len(hessians)`. JAX functions work in the same way, and
# [`jacobian`](../guides/functions.md#derivatives) gives first derivatives.
