"""The melting of a domain wall in a Heisenberg chain, by `expm`; and the chain's density of states.

The state is a tensor with one mode of length two for each spin, and the Hamiltonian is a function
that exchanges neighbouring modes. Neither it nor its exponential is ever a matrix.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import einop


def hamiltonian(spins: int) -> einop.EinsteinOperator:
    """The sum of `S·S` over the bonds, each of which is half of an exchange less a quarter."""

    def energy(state: np.ndarray) -> np.ndarray:
        exchanged = sum(state.swapaxes(site, site + 1) for site in range(spins - 1))
        return exchanged / 2 - (spins - 1) / 4 * state

    return einop.EinsteinOperator(energy, hermitian=True, like=np.zeros((2,) * spins))


def magnetisation(spins: int, time: float, frames: int) -> np.ndarray:
    """At each frame and site, from a start whose left half points up and whose right half down."""
    step = einop.expm(-1j * time / frames * hamiltonian(spins), tol=1e-8)
    state = np.zeros((2,) * spins, complex)
    state[tuple(int(2 * site >= spins) for site in range(spins))] = 1
    profiles = []
    for frame in range(frames + 1):
        state = step.apply(state) if frame else state
        chances = abs(state) ** 2
        profiles.append([chances.take(0, site).sum() - 0.5 for site in range(spins)])
    return np.array(profiles)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("spin_chain.png"))
    parser.add_argument("--spins", type=int, default=14)
    parser.add_argument("--time", type=float, default=12)
    args = parser.parse_args()
    profiles = magnetisation(args.spins, args.time, frames=48)
    levels = einop.spectrum(hamiltonian(args.spins), vectors=10, steps=60)
    print(f"the total magnetisation changes by {np.ptp(profiles.sum(axis=1)):.0e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    extent = 0.5, args.spins + 0.5, 0, args.time
    drawn = left.imshow(profiles, "RdBu_r", origin="lower", aspect="auto", extent=extent)
    left.set(xlabel="site", ylabel="time", title="A domain wall melts")
    figure.colorbar(drawn, label="magnetisation")
    energies = np.linspace(-args.spins / 2, args.spins / 3, 400)
    right.plot(energies, levels.density(energies))
    right.set(xlabel="energy", ylabel="density", title=f"Its {2**args.spins:,} levels")
    figure.savefig(args.picture, dpi=100)
    print(f"saved {args.picture}")


if __name__ == "__main__":
    main()
