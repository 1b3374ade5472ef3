"""The true singular values of a convolution layer, and a network's most sensitive directions.

Spectral normalisation reshapes a layer's kernel to a matrix, whose norm is not the layer's own.
The network here learns, in a moment, to tell upright stripes from level ones. Needs PyTorch.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

import einop


def stripes(count: int, size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Noisy images of stripes, and whether each is upright."""
    waves = torch.sin(1.5 * torch.arange(size) + 2 * torch.pi * torch.rand(count, 1, 1, 1))
    upright = torch.arange(count) % 2
    images = torch.where(upright.reshape(-1, 1, 1, 1) == 1, waves, waves.mT)
    return images + torch.randn(count, 1, size, size), upright


def trained_network(size: int) -> nn.Sequential:
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.Tanh(),
        nn.Conv2d(8, 8, 3, padding=1),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(-3),
        nn.Linear(8, 2),
    )
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    for _ in range(30):
        images, upright = stripes(16, size)
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(images), upright).backward()
        optimizer.step()
    return network.eval()


def layer_spectrum(layer: nn.Conv2d, size: int, k: int) -> einop.SVDResult:
    """A layer is affine, so its derivative anywhere is its linear part."""
    return einop.svd(einop.jacobian(layer, torch.zeros(layer.in_channels, size, size)), k)


def sensitive_directions(network: nn.Module, image: torch.Tensor, k: int) -> einop.SVDResult:
    return einop.svd(einop.jacobian(network, image, col_dims=("channel", "y", "x")), k)


def main(picture: Path, size: int) -> None:
    network = trained_network(size)
    layer, image = network[2], stripes(1, size)[0][0]
    spectrum = layer_spectrum(layer, size, k=8)
    reshaped = float(torch.linalg.matrix_norm(layer.weight.detach().flatten(1), 2))
    print(f"the layer's norm is {spectrum.s[0]:.3f}; its reshaped kernel's is {reshaped:.3f}")

    features = network[:-1]
    directions = sensitive_directions(features, image, k=3)
    step = 0.01 * torch.from_numpy(directions.V.values[..., 0].copy())
    with torch.no_grad():
        change = (features(image + step) - features(image)).norm() / step.norm()
    print(f"the features' largest gain is {float(directions.s[0]):.4f}; a step gives {change:.4f}")

    figure, panels = plt.subplots(1, 5, figsize=(14, 2.9), layout="constrained")
    panels[0].plot(spectrum.s, ".", label="the layer")
    panels[0].axhline(reshaped, color="grey", label="norm of its reshaped kernel")
    panels[0].set(xlabel="component", ylabel="singular value", ylim=(0, 1.1 * spectrum.s[0]))
    panels[0].legend()
    panels[1].imshow(image[0].numpy(), cmap="grey")
    panels[1].set(title="image", xticks=[], yticks=[])
    for component, axes in enumerate(panels[2:]):
        axes.imshow(directions.V.sel(component=component)[0], cmap="RdBu_r")
        axes.set(title=f"gain {float(directions.s[component]):.3f}", xticks=[], yticks=[])
    figure.savefig(picture, dpi=100)
    print(f"saved {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("network.png"))
    parser.add_argument("--size", type=int, default=32, help="the side of the images")
    main(**vars(parser.parse_args()))
