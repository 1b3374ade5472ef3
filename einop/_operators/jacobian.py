"""The derivative of a PyTorch or JAX function as an operator."""

from collections.abc import Callable
from typing import Any

from einop._backends.derivatives.derivative import Derivative, Linearization
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, assemble
from einop._support.arrays import is_instance


def jacobian(
    f: Callable[[Any], Any], at: Any, *, row_dims: Any = None, col_dims: Any = None
) -> EinsteinOperator:
    """The derivative of `f` at a point, never formed. For a linear `f`, that is `f`.

    Products come from automatic differentiation, through ``vmap`` where that works. They take
    and give NumPy arrays. A model's parameters, gradients and buffers are left as they are, and
    should not be changed while the operator is in use.

    Parameters
    ----------
    f : callable
        A function or a model that takes one tensor and returns one.
    at : PyTorch or JAX tensor
        The point, in single or double precision.
    row_dims, col_dims : sequence of names, optional
        Names for the modes of ``f(at)`` and of `at`.

    Returns
    -------
    EinsteinOperator
        From ``at.shape`` to ``f(at).shape``.

    Raises
    ------
    ValueError
        If `f` is random from call to call, as with dropout, or if `at` is complex and `f` is not
        holomorphic.

    Examples
    --------
    >>> import torch  # doctest: +SKIP
    >>> layer = torch.nn.Conv2d(3, 8, 3)  # doctest: +SKIP
    >>> einop.jacobian(layer, torch.zeros(3, 32, 32))  # doctest: +SKIP
    <EinsteinOperator (8, 30, 30) by (3, 32, 32), 7200x3072 float32, derivative>
    """
    if not callable(f):
        raise TypeError(f"f must be a function or a model, not a {type(f).__name__}")
    linearization = _linearized(f, at)
    rows = _modes(linearization.value.shape, row_dims, "row_dims", "f(at)")
    cols = _modes(linearization.point.shape, col_dims, "col_dims", "at")
    return assemble(Derivative(linearization), rows, cols)


def _linearized(f: Callable[[Any], Any], at: Any) -> Linearization:
    if is_instance(at, "torch", "Tensor"):
        from einop._backends.derivatives.torch_derivative import TorchLinearization

        return TorchLinearization(f, at)
    if is_instance(at, "jax", "Array"):
        from einop._backends.derivatives.jax_derivative import JaxLinearization

        return JaxLinearization(f, at)
    raise TypeError(
        f"at must be a PyTorch or JAX tensor, which says how to differentiate f, not a "
        f"{type(at).__name__}; convert it with torch.as_tensor or jax.numpy.asarray"
    )


def _modes(shape: tuple[int, ...], dims: Any, argument: str, tensor: str) -> Modes:
    names = None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if names is not None and len(names) != len(shape):
        raise ValueError(f"{argument} has {len(names)} names, but {tensor} has shape {shape}")
    return Modes(shape, names)
