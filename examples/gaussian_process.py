# %% [markdown]
# # A Gaussian process on a field with gaps
#
# You fill the gaps in maps of sea temperature, and estimate how sure each filled value is. The
# covariance has 60 million entries, and you write only three small matrices.
#
# You need the `examples` extra. The data is the Met Office's OSTIA analysis (Open Government
# Licence). We take four months of the Pacific, less its seasons, and hide 40% of it.

# %%
import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import einop

sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
months = sst.astype(float).sel(longitude=slice(180, 270)).groupby("time.month")
truth = (months - months.mean()).sel(time=slice("2009-09", "2009-12")).reset_coords(drop=True)

rng = np.random.default_rng(0)
haze = gaussian_filter(rng.standard_normal(truth.shape), (0, 2, 4))
seen = truth.where(haze < np.quantile(haze, 0.6))

# %% [markdown]
# ## The covariance
#
# The prior `K` is a Kronecker product, with one small matrix for each dim. `S` is the covariance
# of the data: `K` between the cells seen, plus noise. A hidden cell gets a one on the diagonal,
# which changes neither the mean nor the determinant.


# %%
def along(dim: str, steps: float) -> einop.EinsteinOperator:
    apart = abs(np.subtract.outer(*[np.arange(truth.sizes[dim])] * 2)) / steps
    modes = {dim: truth[dim]}
    return einop.EinsteinOperator((1 + apart) * np.exp(-apart), row_shape=modes, col_shape=modes)


K = 0.3 * einop.kron(along("time", 1), along("latitude", 3), along("longitude", 5))
mask = einop.diag(seen.notnull())
S = mask @ K @ mask + einop.diag(xr.where(seen.notnull(), 0.1**2, 1))

# %% [markdown]
# ## The mean and the likelihood
#
# One solve gives the mean. The likelihood also needs a log-determinant, which is estimated to a
# standard error of `atol`. Compare likelihoods to choose the lengths above.

# %%
data = seen.fillna(0)
weights = einop.solve(S, data).x
mean = K @ weights
determinant = einop.logdet(S, tol=0, atol=20)
terms = (data * weights).sum() + determinant.value + seen.count() * np.log(2 * np.pi)
print(f"log-likelihood {-terms / 2:.0f} ± {determinant.error / 2:.0f}")

# %% [markdown]
# ## Draws and variances
#
# The root of `K` turns white noise into a draw from the prior. Correcting that by the data makes
# it a draw from the posterior. The variances are the diagonal of the posterior's covariance.
# They are estimated to 15%, with an `error` for each, and a few small ones may come out negative.

# %%
gain = K @ mask @ einop.inv(S, tol=1e-4) @ mask
prior = einop.funm(K, np.sqrt) @ truth.copy(data=rng.standard_normal(truth.shape))
draw = prior + gain @ (data - prior - 0.1 * rng.standard_normal(truth.shape))
variances = einop.diagonal(K - gain @ K, tol=0.15)
spread = np.sqrt(variances.value.clip(min=0))

for name, field in ("error", mean - truth), ("predicted", spread):
    print(f"{name} in the gaps: {np.sqrt((field.where(seen.isnull()) ** 2).mean()):.2f} K")

figure, panels = plt.subplots(4, figsize=(8, 6), layout="constrained")
fields = {"December 2009, as seen": seen, "mean": mean, "a draw": draw, "spread": spread}
for axes, (title, field) in zip(panels, fields.items(), strict=True):
    top = 0.4 if field is spread else 2.5
    field.isel(time=-1).plot(ax=axes, vmin=0, vmax=top, cbar_kwargs={"label": "K"})
    axes.set(title=title, xlabel="", ylabel="")
figure.savefig("gaussian_process.png")

# %% [markdown]
# With no gaps, `S = K + 0.01 * einop.eye(K)` has
# [a structure](../guides/combining.md#exact-answers-from-structure) that makes the likelihood
# exact. So are the variances, as `diagonal(funm(K, lambda x: 0.01 * x / (x + 0.01)))`.
