"""`einop pca` on a CSV file, against a script of pandas and scikit-learn; each in a new process."""

import argparse
import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import interleaved

SCRIPT = """
import sys, pandas, sklearn.decomposition
table = pandas.read_csv(sys.argv[1], index_col=0)
print(sklearn.decomposition.PCA(3).fit(table).singular_values_)
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--cols", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    values = np.random.default_rng(0).standard_normal((args.rows, args.cols))
    times = pd.date_range("2000", periods=args.rows, freq="h", name="time")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        pd.DataFrame(values, times).add_prefix("x").to_csv(path)
        lines = {"einop": ["-m", "einop", "pca", path, "-k", "3"], "script": ["-c", SCRIPT, path]}
        run = functools.partial(subprocess.run, check=True, capture_output=True)
        runs = {name: functools.partial(run, [sys.executable, *own]) for name, own in lines.items()}
        seconds = interleaved(runs, args.rounds)
    ratio = seconds["script"] / seconds["einop"]
    print(f"einop {seconds['einop']:.2f} s, the script {seconds['script']:.2f} s: {ratio:.2f}x")


if __name__ == "__main__":
    main()
