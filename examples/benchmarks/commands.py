"""Each `einop` command beside the script that a user would otherwise write, in new processes.

python examples/benchmarks/commands.py [names] [--rounds 3]
"""

import argparse
import contextlib
import functools
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn.decomposition
import xarray as xr
from everyday import terrain, write_portraits
from timing import interleaved, run_workloads

import einop

# The command's arguments, and the script.
JOBS = {
    "svd": (
        "svd field.npy -k 5 --cols 1",
        "import numpy, scipy.sparse.linalg as sla; X = numpy.load('field.npy');"
        "print(sla.svds(X.reshape(-1, X.shape[-1]), 5, tol=1e-5)[1])",
    ),
    "pca": (
        "pca field.nc -k 5",
        "import xarray, sklearn.decomposition as d; X = xarray.load_dataarray('field.nc').values;"
        "print(d.PCA(5, svd_solver='arpack').fit(X.reshape(len(X), -1)).singular_values_)",
    ),
    "pca-csv": (
        "pca table.csv -k 5",
        "import pandas, sklearn.decomposition as d;"
        "print(d.PCA(5).fit(pandas.read_csv('table.csv', index_col=0)).singular_values_)",
    ),
    "transform": (
        "transform model.nc field.nc -o scores.csv --force",
        "import pickle, numpy, xarray; X = xarray.load_dataarray('field.nc').values;"
        "model = pickle.load(open('model.pickle', 'rb'));"
        "numpy.savetxt('scores.txt', model.transform(X.reshape(len(X), -1)))",
    ),
    "compress": (
        "compress field.npy -k 5 --cols 1 -o out.nc --force",
        "import numpy, scipy.sparse.linalg as sla; X = numpy.load('field.npy');"
        "numpy.savez('out.npz', *sla.svds(X.reshape(-1, X.shape[-1]), 5, tol=1e-5))",
    ),
    "tucker": (
        "tucker field.npy --ranks 5 -o out.nc --force",
        "import numpy, tensorly.decomposition as d;"
        "core, factors = d.tucker(numpy.load('field.npy'), [5] * 3, n_iter_max=1);"
        "numpy.savez('out.npz', core, *factors)",
    ),
    "decompress": (
        "decompress small.nc -o out.npy --force",
        "import numpy, xarray; d = xarray.load_dataset('small.nc');"
        "numpy.save('out.npy', (d.U.values * d.s.values) @ d.V.values.T)",
    ),
    "faces": (
        "faces people -k 5 --test 1",
        "import glob, numpy, PIL.Image, sklearn.decomposition as d, sklearn.neighbors as n;"
        "files = sorted(glob.glob('people/*/*')); y = numpy.array([f[:14] for f in files]);"
        "X = numpy.stack([numpy.ravel(PIL.Image.open(f)) for f in files]) / 255;"
        "test = numpy.unique(y, return_index=True)[1]; pca = d.PCA(5);"
        "known = pca.fit_transform(numpy.delete(X, test, 0)), numpy.delete(y, test);"
        "print(n.KNeighborsClassifier(1).fit(*known).score(pca.transform(X[test]), y[test]))",
    ),
}


@functools.cache
def inputs(side: int) -> tempfile.TemporaryDirectory:
    """A folder with a field of this side, and the other files that the jobs read."""
    folder, field = tempfile.TemporaryDirectory(), terrain(side, side, side)
    with contextlib.chdir(folder.name):
        np.save("field.npy", field)
        xr.DataArray(field, dims=("time", "y", "x"), name="height").to_netcdf("field.nc")
        table = field.reshape(-1, side)[:, :60]
        times = pd.date_range("2000", periods=len(table), freq="h", name="time")
        pd.DataFrame(table, times).add_prefix("x").to_csv("table.csv")
        einop.PCA(5).fit(xr.load_dataarray("field.nc")).save("model.nc")
        model = sklearn.decomposition.PCA(5).fit(field.reshape(side, -1))
        Path("model.pickle").write_bytes(pickle.dumps(model))
        einop.compress(field, 5, cols=1).save("small.nc")
        write_portraits(side, Path("people"))
    return folder


def run(name: str, args: argparse.Namespace) -> None:
    command, script = JOBS[name]
    lines = {"einop": ["-m", "einop", *command.split()], "script": ["-c", script]}
    print(f"{name:12}", end="")
    for side in args.sides:
        start = functools.partial(
            subprocess.run, check=True, capture_output=True, cwd=inputs(side).name
        )
        runs = {key: functools.partial(start, [sys.executable, *lines[key]]) for key in lines}
        seconds = interleaved(runs, args.rounds)
        print(f"{seconds['einop']:8.2f} s {seconds['script'] / seconds['einop']:6.2f}x", end="")
    print(flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[12, 300], help="of the field")
    run_workloads(parser, JOBS, run, "einop's time, and its speed against the script, at each side")
