"""The curvature of a small network's loss, from its Hessian at a dict of parameters.

The network learns, in a moment, to tell three spirals apart. Gradient descent with a step h is
stable only while the Hessian's largest value is below 2 / h. A negative value is a direction in
which the loss curves down, and the trace gives the mean curvature. Needs PyTorch.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn
from torch.func import functional_call

import einop

Batch = tuple[torch.Tensor, torch.Tensor]


def spirals(count: int) -> Batch:
    """Points in the plane, and the arm that each lies on."""
    arms, radii = torch.arange(count) % 3, torch.rand(count)
    angles = 2 * torch.pi * arms / 3 + 4 * radii + 0.2 * torch.randn(count)
    return radii[:, None] * torch.stack([angles.cos(), angles.sin()], 1), arms


def trained_network(width: int, batches: list[Batch]) -> nn.Module:
    layers = nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 3)
    network = nn.Sequential(*layers)
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for points, arms in batches * 50:
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(points), arms).backward()
        optimizer.step()
    return network


def loss(network: nn.Module, parameters: dict[str, torch.Tensor], batch: Batch) -> torch.Tensor:
    return nn.functional.cross_entropy(functional_call(network, parameters, batch[0]), batch[1])


def mean_hessian(network: nn.Module, batches: list[Batch]) -> einop.EinsteinOperator:
    parameters = dict(network.named_parameters())

    def of_batch(batch: Batch) -> einop.EinsteinOperator:
        return einop.hessian(lambda at: loss(network, at, batch), parameters)

    return sum(map(of_batch, batches)) / len(batches)


def main(picture: Path, width: int) -> None:
    torch.manual_seed(0)
    batches = [spirals(100) for _ in range(3)]
    network = trained_network(width, batches)
    hessian = mean_hessian(network, batches)
    values, directions = einop.eigh(hessian, 12)
    lowest = einop.eigh(hessian, 4, which="smallest", tol=1e-4).values
    total = einop.trace(hessian, tol=0.02)
    print(f"the sharpness is {values[0]:.2f}, so a step must stay below {2 / values[0]:.3f}")
    print(
        f"the lowest value is {lowest[0]:.4f}, and the trace {total.value:.2f} ± {total.error:.2f}"
    )

    sharpest = {name: torch.tensor(tensors[..., 0]) for name, tensors in directions.items()}
    steps, losses = np.linspace(-0.1, 0.1, 21), []
    for step in steps:
        moved = {
            name: own.detach() + step * sharpest[name] for name, own in network.named_parameters()
        }
        losses.append(np.mean([float(loss(network, moved, batch)) for batch in batches]))
    curvature = (losses[9] - 2 * losses[10] + losses[11]) / (steps[1] - steps[0]) ** 2
    print(f"along its direction, differences of the loss give {curvature:.2f}")

    figure, panels = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    panels[0].plot(values, "o", label="largest")
    panels[0].plot(lowest, "o", label="smallest")
    panels[0].set_yscale("symlog", linthresh=0.01)
    panels[0].set(xlabel="component", ylabel="eigenvalue")
    panels[0].legend()
    panels[1].barh(list(sharpest), [float(own.square().sum()) for own in sharpest.values()])
    panels[1].set(xlabel="share of the sharpest direction")
    panels[2].plot(steps, losses)
    panels[2].set(xlabel="step along it", ylabel="loss")
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("curvature.png"))
    parser.add_argument("--width", type=int, default=32, help="of the hidden layers")
    main(**vars(parser.parse_args()))
