"""A file for each family of containers, with `recognises(source)` and `record(source, as_record)`.

A container that wraps another hands its contents to `as_record`, and adds what it knows itself.
None imports its library: nothing is an instance of a class that is not loaded.
"""

from typing import Any

from einop._intake.containers import (
    annotated,
    arrays,
    arrow,
    jax_arrays,
    labelled,
    netcdf,
    pytorch,
    quantities,
    sequences,
    tables,
)

# The first that recognises a source takes it. `arrays` takes whatever is left.
FAMILIES: tuple[Any, ...] = (
    labelled,
    sequences,
    tables,
    arrow,
    quantities,
    pytorch,
    jax_arrays,
    netcdf,
    annotated,
    arrays,
)
