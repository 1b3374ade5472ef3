"""How often each solver misses a copy of a repeated singular value, at the same tolerance.

The operators are periodic Gaussian blurs. Their singular values are known in closed form, and come
in fours and eights. `einop.compare` holds every solver to a residual of 1e-10 of the norm.
"""

import argparse
import itertools

import numpy as np
import scipy.fft
from workloads import blur

import einop

WRONG = 1e-6  # of the norm, which is 1


def main(sides: list[int]) -> None:
    errors: dict[str, list[float]] = {"einop": [], "arpack": [], "propack": []}
    for side, width, k in itertools.product(sides, (2, 4), (5, 9, 13)):
        squares = scipy.fft.fftfreq(side) ** 2
        exact = np.sort(np.exp(-2 * (np.pi * width) ** 2 * np.add.outer(squares, squares)), None)
        A = blur(side, width, vignette=False, aspect=1)
        for row in einop.compare(A, k, solvers=("arpack", "propack"), progress=False).rows:
            if row.values is None:
                print(f"{row.solver} on side {side}, width {width}, k={k}: {row.status}")
            else:
                errors[row.solver].append(abs(row.values - exact[::-1][:k]).max())
    for solver, found in errors.items():
        wrong = sum(error > WRONG for error in found)
        print(f"{solver:8} wrong on {wrong:2} of {len(found)}; largest error {max(found):.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[64, 128, 256], help="in pixels")
    main(**vars(parser.parse_args()))
