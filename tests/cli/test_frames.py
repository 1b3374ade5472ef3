"""The dim along which frames are taken."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian
from media import monthly_field

import einop

FIELD = monthly_field(6)
BARE = FIELD.drop_vars("time")
CURVED = xr.DataArray(
    FIELD.values,
    {"nav_lat": (("j", "i"), gaussian((4, 5)))},
    ("member", "j", "i"),
    name="sst",
)


@pytest.mark.parametrize("command", ["compress --cols {} -k 6", "tucker --error 1e-9"])
@pytest.mark.parametrize(
    ("field", "dim"),
    [
        *((BARE.rename(time=dim), dim) for dim in ("Time", "time_counter", "month", "member")),
        (FIELD.rename(time="step").transpose("lat", "step", "lon"), "step"),
        (CURVED, "member"),
    ],
)
def test_a_frame_is_a_whole_map(run, command, field, dim):
    field.to_netcdf("a.nc")
    run(f"{command.format(dim)} a.nc -o c.nc")
    run("decompress c.nc --frame 1 -o d.nc")
    xr.testing.assert_allclose(xr.load_dataset("d.nc").sst, field.isel({dim: 1}))


@pytest.mark.parametrize(
    ("dims", "cols", "along"),
    [
        ("level member y x", "member", "member"),
        ("level member y x", ["level", "member"], "x"),
        ("valid_time member y x", "member", "valid_time"),
        ("year month y x", "month", "month"),
        ("image height width channel", ["image", "channel"], "image"),
        ("a b c d", "a", "d"),
        ("year country sector indicator", "indicator", "indicator"),
    ],
)
def test_the_claims_of_other_dims(dims, cols, along):
    tensor = xr.DataArray(gaussian((2, 3, 4, 3)), dims=dims.split())
    small = einop.compress(tensor, error=1e-12, cols=cols)
    np.testing.assert_allclose(small.frame(1), tensor.isel({along: 1}))
