# %% [markdown]
# # Patterns of sea temperature, with gaps
#
# A few patterns, which climate science calls EOFs, explain most of how the ocean's temperature
# varies. You find them in a record with holes, and use them to fill the holes.
#
# You need the `examples` extra. The data is the Met Office's OSTIA analysis (Open Government
# Licence): 54 monthly maps, with NaN on land. We hide 30% of it under made-up clouds.

# %%
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import einop

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
haze = gaussian_filter(np.random.default_rng(0).standard_normal(sst.shape), (0, 3, 6))
is_cloudy = sst.copy(data=haze > np.quantile(haze, 0.7))
seen = sst.where(~is_cloudy)

# %% [markdown]
# ## Find the patterns
#
# Each month is one sample, and each weight is the root of a cell's area. `missing="impute"` fits
# the patterns to the entries that are there. The *scores* say how strong each is in each month.

# %%
weights = np.sqrt(np.cos(np.deg2rad(seen.latitude)))
pca = einop.PCA(8, sample_dims="time", weights=weights, missing="impute")
scores = pca.fit_transform(seen)

print("patterns:", pca.components_.dims, "scores:", scores.dims)
print("shares of the variance:", pca.explained_variance_ratio_.values[:3].round(2))

# %% [markdown]
# ## Fill the gaps
#
# `inverse_transform` adds up the patterns, each times its score, and gives whole maps in kelvin.

# %%
filled = seen.fillna(pca.inverse_transform(scores))

for name, guess in ("the patterns", filled), ("the mean", seen.mean("time")):
    error = np.sqrt(((guess - sst).where(is_cloudy) ** 2).mean())
    print(f"error under the clouds, from {name}: {error:.2f} K")

# %% [markdown]
# ## Take out the seasons
#
# `anomalies="month"` subtracts each cell's mean for each calendar month. The strongest pattern that
# remains is El Niño, whose score peaks around December 2009.

# %%
unusual = einop.PCA(3, sample_dims="time", weights=weights, anomalies="month")
strength = unusual.fit_transform(filled)

figure, panels = plt.subplots(4, figsize=(9, 6), layout="constrained")
colours = {"vmin": 295, "vmax": 304, "cbar_kwargs": {"label": "K"}}
seen.sel(time="2009-12").squeeze().plot(ax=panels[0], **colours)
filled.sel(time="2009-12").squeeze().plot(ax=panels[1], **colours)
unusual.components_.sel(component=0).plot(ax=panels[2])
strength.sel(component=0).plot(ax=panels[3])
titles = "December 2009, as seen", "filled", "the first pattern without the seasons", "its score"
for axes, title in zip(panels, titles, strict=True):
    axes.set(title=title, xlabel="", ylabel="")
figure.savefig("sea_temperature.png")

# %% [markdown]
# [The PCA guide](../guides/pca.md) adds trends, rotation and several variables.
