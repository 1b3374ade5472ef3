# %% [markdown]
# # Data larger than memory, on Dask
#
# When data does not fit in memory, the cost of a solve is the number of times that it reads the
# data. In this tutorial you find the leading patterns of a store on disk in two reads, while
# holding only a small part of it at a time.
#
# You need einop's `dask` and `examples` extras, and 1 GB of free disk.
#
# ## Write a large store
#
# We start from 240 years of air temperature over North America, from a Met Office climate model
# (Open Government Licence). To make it large, we interpolate it to a fine grid. Each chunk of the
# store holds all the years of a band of latitudes.

# %%
import tracemalloc

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import einop

coarse = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc").air_temperature
wide = coarse.drop_encoding().interp(longitude=np.linspace(225, 315, 1200))
for number, latitudes in enumerate(np.linspace(15, 60, 800).reshape(-1, 10)):
    band = wide.interp(latitude=latitudes).astype("float32").chunk()
    how = {"append_dim": "latitude"} if number else {"mode": "w"}
    band.to_zarr("air.zarr", consolidated=False, **how)

# %% [markdown]
# ## Open it lazily
#
# xarray opens the store as a Dask array, and reads none of it yet. Subtracting the first 30 years'
# mean is lazy too. We compute that mean now, since Dask would otherwise repeat it in every read.

# %%
air = xr.open_zarr("air.zarr", consolidated=False).air_temperature
warming = air - air.isel(time=slice(30)).mean("time").compute()
print(dict(warming.sizes), f"{warming.nbytes / 1e6:.0f} MB")

# %% [markdown]
# ## Solve
#
# The call is the same as for an array in memory. `cols="time"` makes each year's map one column.
# `tracemalloc` is here only to show how much memory the solve takes.

# %%
tracemalloc.start()
result = einop.svd(warming, k=3, cols="time")
peak = tracemalloc.get_traced_memory()[1]
tracemalloc.stop()

print(result)
print(f"peak memory: {peak / 1e6:.0f} MB")

# %% [markdown]
# A *pass* is one read of the data. There are only 240 columns, so the first pass adds up the small
# matrix `AᵀA`, which gives the singular values and `V`. The second pass computes the maps `U`, and
# measures the residuals. They are tiny beside the largest value, for data in single precision. The
# solve holds only a few chunks at a time, and the result.
#
# ## Draw the first pattern
#
# The results carry the store's coordinates. The first pattern is the warming itself, which is
# strongest in the north. A singular vector's sign is arbitrary, so we scale the map to show the
# last year in kelvin.

# %%
first = result.U.sel(component=0) * result.s[0] * result.V.sel(component=0)[-1]
course = result.V.sel(component=0) / result.V.sel(component=0)[-1]

figure, panels = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
first.plot.imshow(ax=panels[0], cmap="Reds", cbar_kwargs={"label": ""})
panels[0].set(title="the first pattern in 2099, in K")
panels[1].plot(course.time.dt.year, course)
panels[1].set(title="its strength, relative to 2099")
figure.savefig("larger_than_memory.png")

# %% [markdown]
# ## Next
#
# This ran on Dask's threads. To use a cluster, create a `dask.distributed.Client` before the same
# call. [The guide to large data](../guides/large-data.md) covers clusters, other layouts of chunks,
# and checkpoints. You can now delete `air.zarr`.
