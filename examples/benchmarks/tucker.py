"""einop.tucker beside TensorLy's tucker, at equal ranks and with default options.

Indian Pines is by Baumgardner, Biehl and Landgrebe (2015), Purdue University, CC BY 3.0.
"""

import argparse
from pathlib import Path

import numpy as np
import tensorly.datasets
import tensorly.decomposition
from timing import interleaved, run_workloads

import einop


def indian_pines(_: Path) -> np.ndarray:
    return np.asarray(tensorly.datasets.load_indian_pines().tensor, float)


def xylophone(data: Path) -> np.ndarray:
    return einop.read_video(data / "video" / "xylophone.mp4").values.astype(float)


WORKLOADS = {
    "pines": (indian_pines, [(20, 20, 10), (60, 60, 20)]),
    "xylophone": (xylophone, [(40, 40, 3, 20)]),
}


def compare(name: str, tensor: np.ndarray, ranks: tuple[int, ...], rounds: int) -> None:
    found = {}
    solvers = {
        "einop": lambda: found.update(ours=einop.tucker(tensor, ranks)),
        "TensorLy": lambda: found.update(theirs=tensorly.decomposition.tucker(tensor, ranks)),
    }
    einop.tucker(np.ones((2, 2)), 1)  # TensorLy's imports are not timed either
    seconds = interleaved(solvers, rounds)
    wholes = found["ours"].reconstruct(), tensorly.tucker_to_tensor(found["theirs"])
    print(f"\n{name}: {tensor.shape} to {ranks}\n{'seconds':>21}   speed    error")
    for (solver, own), whole in zip(seconds.items(), wholes, strict=True):
        error = np.linalg.norm(whole - tensor) / np.linalg.norm(tensor)
        print(f"  {solver:10}{own:9.3f}{seconds['TensorLy'] / own:7.1f}x{error:9.5f}")


def run(name: str, args: argparse.Namespace) -> None:
    load, choices = WORKLOADS[name]
    tensor = load(args.data)
    for ranks in choices:
        compare(name, tensor, ranks, args.rounds)


if __name__ == "__main__":
    run_workloads(argparse.ArgumentParser(description=__doc__), WORKLOADS, run)
