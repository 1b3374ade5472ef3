"""Which framework a tensor belongs to. Neither is imported before one of its tensors is met."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from einop._backends.derivatives.linearization import Linearization
from einop._labels.fields import field_name, tensors_in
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


def linearized(function: Callable[[Any], Any], at: Any, of_gradient: bool = False) -> Linearization:
    if not callable(function):
        raise TypeError(f"f must be a function or a model, not a {type(function).__name__}")
    tensors = tensors_in(at)
    framework = name_of(next(iter(tensors.values()), None))
    for path, tensor in tensors.items():
        if framework is None or name_of(tensor) != framework:
            raise TypeError(
                f"{field_name(path, 'at')} is a {type(tensor).__name__}, but at must be a PyTorch "
                "or JAX tensor, or a dict of one framework's tensors, which says how to "
                "differentiate f; convert it with torch.as_tensor, jax.numpy.asarray or dict"
            )
    if framework == "torch":
        from einop._backends.derivatives.torch_derivative import TorchLinearization

        return TorchLinearization(function, at, of_gradient)
    if framework is None:
        raise ValueError("at is an empty dict; it needs at least one tensor")
    from einop._backends.derivatives.jax_derivative import JaxLinearization

    return JaxLinearization(function, at, of_gradient)
