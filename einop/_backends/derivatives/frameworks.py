"""Which framework a tensor belongs to. Neither is imported before one of its tensors is met."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from einop._support.arrays import Array, double, is_instance


def name_of(tensor: Any) -> str | None:
    if is_instance(tensor, "torch", "Tensor"):
        return "torch"
    return "jax" if is_instance(tensor, "jax", "Array") else None


def converted(entries: Array, framework: str, device: Any) -> Any:
    if framework == "torch":
        import torch

        return torch.from_numpy(entries).to(device)
    import jax

    return jax.numpy.asarray(entries)


def jax_precision(dtype: np.dtype) -> AbstractContextManager[Any]:
    """Double precision for tensors that have it, whatever JAX is set to by then."""
    if dtype != double(dtype):
        return nullcontext()
    import jax

    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(True)
