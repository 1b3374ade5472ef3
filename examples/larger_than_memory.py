# %% [markdown]
# # Data larger than memory, on Dask
#
# You find the leading patterns of a store on disk in two reads, holding little of it at a time. You
# need the `dask` and `examples` extras, and 1 GB of disk.
#
# The data is 240 years of air temperature from a Met Office model (Open Government Licence),
# interpolated to make it large. Each chunk holds all the years of a band of latitudes.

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
# ## Solve
#
# The call is the same as for an array in memory. We compute the early mean first, since Dask would
# repeat that in every read. `tracemalloc` only measures the memory.

# %%
air = xr.open_zarr("air.zarr", consolidated=False).air_temperature
warming = air - air.isel(time=slice(30)).mean("time").compute()

tracemalloc.start()
result = einop.svd(warming, k=3, cols="time")
peak = tracemalloc.get_traced_memory()[1]
tracemalloc.stop()

print(f"{result.passes} reads of {warming.nbytes / 1e6:.0f} MB, holding {peak / 1e6:.0f} MB")

# %% [markdown]
# The first read adds up the small matrix `AᵀA`. The second computes the maps `U`, and measures the
# residuals. The first pattern is the warming itself, which is strongest in the north.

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
# For [a cluster](../guides/large-data.md#dask), create a `Client` before the same call. You can now
# delete `air.zarr`.
