"""Maximum covariance analysis of two fields, without forming their cross-covariance.

The fields are the sea temperatures of the Pacific and of the Atlantic, from the Met Office's
OSTIA analysis (Open Government Licence).
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import einop

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("picture", nargs="?", type=Path, default=Path("mca.png"))
picture = parser.parse_args().picture

with xr.open_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"), engine="h5netcdf") as file:
    sst = file.surface_temperature.load().astype(float)
by_month = sst.groupby("time.month")
anomaly = (by_month - by_month.mean()) * np.sqrt(np.cos(np.deg2rad(sst.latitude)))
oceans = {
    "Pacific": anomaly.sel(longitude=slice(130, 280)),
    "Atlantic": anomaly.sel(longitude=slice(310, 360)),
}

X, Y = (einop.EinsteinOperator(field.fillna(0), cols="time") for field in oceans.values())
covariance = X @ Y.H / (sst.sizes["time"] - 1)
result = einop.svd(covariance, k=3)
print(covariance, result, sep="\n")
first, second = X.H @ result.U, Y.H @ result.V
print("correlation of the paired time series:", xr.corr(first, second, "time").values.round(2))

figure, panels = plt.subplots(3, 2, figsize=(10, 4.2), width_ratios=(3, 1), layout="constrained")
for column, patterns, (name, field) in zip(
    panels.T, (result.U, result.V), oceans.items(), strict=True
):
    at_sea = patterns.where(field.notnull().all("time"))
    for i, axes in enumerate(column):
        at_sea.sel(component=i).plot(ax=axes, cmap="RdBu_r", center=0, add_colorbar=False)
        axes.set(title=f"{name}, pair {i}", xlabel="", ylabel="", facecolor="0.7")
figure.savefig(picture, dpi=100)
print(f"saved {picture}")
