"""The stability of the flow between two walls, by `eig` of the Orr-Sommerfeld equation.

A wave `ψ(y) exp(i x + λ t)` on the flow `1 - y²` grows if λ has a positive real part. At a Reynolds
number of 10,000 just one does, with λ = 0.00374 - 0.23753i (Orszag, 1971).
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import einop


def orr_sommerfeld(points: int, reynolds: float) -> tuple[einop.EinsteinOperator, ...]:
    """A and M of `M dψ/dt = A ψ`, by differences on the points between the walls."""
    y, gap = np.linspace(-1, 1, points + 2)[1:-1], 2 / (points + 1)
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(points, points))
    eye = scipy.sparse.eye_array(points)
    laplacian = (second / gap**2 - eye).tocsr()
    no_slip = scipy.sparse.diags_array(np.isin(y, y[[0, -1]]) * 2 / gap**4)
    friction = (laplacian @ laplacian + no_slip) / reynolds
    transport = scipy.sparse.diags_array(1 - y**2) @ laplacian + 2 * eye
    modes = {"row_shape": {"y": y}, "col_shape": {"y": y}}
    return tuple(
        einop.EinsteinOperator(each, **modes) for each in (friction - 1j * transport, laplacian)
    )


def waves(points: int, reynolds: float, count: int) -> einop.EigResult:
    """No wave outruns the flow, so those that matter lie around half of its speed."""
    A, M = orr_sommerfeld(points, reynolds)
    return einop.eig(A, count, near=0.5 - 0.55j, mass=M)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("channel_flow.png"))
    parser.add_argument("--points", type=int, default=2000)
    parser.add_argument("--reynolds", type=float, default=10_000)
    args = parser.parse_args()
    values, vectors = waves(args.points, args.reynolds, 16)
    leading = int(np.argmax(values.real.values))
    print(f"the least stable wave has λ = {values[leading].item():.5f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.scatter(-values.imag, values.real, c=np.where(values.real > 0, "tab:red", "tab:blue"))
    left.axhline(0, color="grey", linewidth=0.7)
    left.set(xlabel="speed", ylabel="growth rate", title=f"Waves at Re = {args.reynolds:,.0f}")
    x, shape = np.linspace(0, 2 * np.pi, 200), vectors.isel(component=leading)
    right.contourf(x, shape.y, np.outer(shape, np.exp(1j * x)).real, 15, cmap="RdBu_r")
    right.set(xlabel="x", ylabel="y", title="The stream function of the least stable")
    figure.savefig(args.picture, dpi=100)
    print(f"saved {args.picture}")


if __name__ == "__main__":
    main()
