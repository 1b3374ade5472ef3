"""The leading patterns of sea surface temperature, by einop and by SciPy.

The data is the Met Office's OSTIA analysis (Open Government Licence), from iris-sample-data.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.dates import YearLocator
from scipy.sparse.linalg import svds

import einop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", type=Path, default=Path("ostia.png"))
picture = parser.parse_args().picture

with xr.open_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"), engine="h5netcdf") as file:
    sst = file.surface_temperature.load().astype(float)
anomaly = (sst - sst.mean("time")).fillna(0)  # land is NaN

A = einop.EinsteinOperator(anomaly, cols="time")
result = einop.svd(A, k=5)
print(A, result, sep="\n")

theirs = np.sort(svds(A, k=5, return_singular_vectors=False))[::-1]
print(f"\n{'':9}{'einop':>16}{'scipy svds':>16}{'residual':>10}")
for i in range(5):
    print(f"pattern {i}{result.s[i]:16.10f}{theirs[i]:16.10f}{result.residuals[i]:10.0e}")

figure, panels = plt.subplots(3, 2, figsize=(10, 4.2), width_ratios=(3, 1), layout="constrained")
patterns = result.U.where(sst.notnull().all("time"))
for i, (on_map, in_time) in enumerate(panels):
    patterns.sel(component=i).plot(ax=on_map, cmap="RdBu_r", robust=True, add_colorbar=False)
    on_map.set(title=f"U[{i}], s = {result.s[i]:.1f} K", xlabel="", ylabel="lat", facecolor="0.7")
    result.V.sel(component=i).plot(ax=in_time)
    in_time.set(title=f"V[{i}]", xlabel="", ylabel="")
    for axes in on_map, in_time:
        axes.tick_params(labelbottom=i == 2)
panels[2, 0].set_xlabel("degrees east")
panels[2, 1].xaxis.set_major_locator(YearLocator())
figure.savefig(picture, dpi=100)
print(f"\nsaved {picture}")
