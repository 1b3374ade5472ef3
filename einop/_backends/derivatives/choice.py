"""The linearization of a function, by the framework that its point belongs to."""

from collections.abc import Callable
from typing import Any

from einop._backends.derivatives.frameworks import name_of
from einop._backends.derivatives.linearization import Linearization
from einop._labels.fields import field_name, tensors_in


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
