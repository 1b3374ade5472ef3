# %% [markdown]
# # Patterns of sea temperature, with gaps
#
# A few spatial patterns explain most of how the temperature of the ocean varies. Climate science
# calls them empirical orthogonal functions (EOFs), and statistics calls them principal components.
# In this tutorial you find them in a record with holes, and use them to fill the holes.
#
# You need einop's `examples` extra. The data is the Met Office's OSTIA analysis (Open Government
# Licence): 54 monthly maps of the equatorial oceans, with NaN on land.

# %%
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import einop

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
print(dict(sst.sizes))

# %% [markdown]
# ## Hide some of it
#
# A satellite cannot see through clouds. We cover 30% of the maps with made-up clouds, so that we
# can compare what einop fills in with the truth.

# %%
haze = gaussian_filter(np.random.default_rng(0).standard_normal(sst.shape), (0, 3, 6))
is_cloudy = sst.copy(data=haze > np.quantile(haze, 0.7))
seen = sst.where(~is_cloudy)

# %% [markdown]
# ## Find the patterns
#
# `PCA` takes the field as it is, with no flattening. `sample_dims` says that each month is one
# sample. Each weight is the square root of a cell's area, so that its variance counts by its area.
# `missing="impute"` fits the patterns to the entries that are there. Land is missing in every
# month, so `PCA` leaves it out.

# %%
weights = np.sqrt(np.cos(np.deg2rad(seen.latitude)))
pca = einop.PCA(8, sample_dims="time", weights=weights, missing="impute")
scores = pca.fit_transform(seen)

print("patterns:", pca.components_.dims, "scores:", scores.dims)
print("shares of the variance:", pca.explained_variance_ratio_.values[:3].round(2))

# %% [markdown]
# Each pattern is a map. Its *scores* say how strong the pattern is in each month.
#
# ## Fill the gaps
#
# `inverse_transform` adds up the patterns, each times its score, and gives whole maps in kelvin.
# We keep what was measured, and take the model's values under the clouds. For comparison, we also
# fill each gap with the mean of its cell.

# %%
filled = seen.fillna(pca.inverse_transform(scores))

for name, guess in ("the patterns", filled), ("the mean", seen.mean("time")):
    error = np.sqrt(((guess - sst).where(is_cloudy) ** 2).mean())
    print(f"error under the clouds, from {name}: {error:.2f} K")

# %% [markdown]
# ## Take out the seasons
#
# The first pattern above is mostly the cycle of the seasons. `anomalies="month"` subtracts each
# cell's mean for each calendar month. The strongest pattern that remains is El Niño, in the
# Pacific. Its score peaks around December 2009. In the maps, white is land or cloud.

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
# ## Next
#
# `pca.save("model.nc")` keeps the model, and `einop.load` brings it back to score later months.
# [The PCA guide](../guides/pca.md) adds trends, rotation and several variables. The
# [`einop pca` command](../cli.md) does the same work on files.
