"""The derivatives of a PyTorch or JAX function as operators."""

from collections.abc import Callable, Mapping
from typing import Any

from einop._backends.derivatives.choice import linearized
from einop._backends.derivatives.derivative import Derivative, Hessian
from einop._labels.differences import listed
from einop._labels.fields import of_fields
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, assemble


def jacobian(
    f: Callable[[Any], Any], at: Any, *, row_dims: Any = None, col_dims: Any = None
) -> EinsteinOperator:
    """The derivative of `f` at a point, never formed. For a linear `f`, that is `f`.

    The products come from automatic differentiation in PyTorch or JAX, which einop does not
    install. They take and give NumPy arrays. einop leaves a model's parameters, gradients and
    buffers as they are. The operator stays that of the weights that it was made with.

    Parameters
    ----------
    f : callable
        A function or a model that takes a tensor or a dict like `at`, and returns a tensor or a
        dict of tensors.
    at : PyTorch or JAX tensor, or dict of them
        The point, in single or double precision. The keys of a dict become fields.
    row_dims, col_dims : sequence of names, or dict of them, optional
        Names for the modes of ``f(at)`` and of `at`; for a dict, those of any of its tensors.

    Returns
    -------
    EinsteinOperator
        From ``at.shape`` to ``f(at).shape``.

    Raises
    ------
    ValueError
        If `f` is random from call to call, as with dropout, or if `at` is complex and `f` is not
        holomorphic.

    Notes
    -----
    - einop evaluates `f` when it makes the operator, and each product runs through the steps
      recorded then. So the operator keeps the activations, even those of checkpointed layers, and
      a copy of the weights. Products are batched through ``vmap`` where that works.
    - If a PyTorch backward pass cannot be differentiated, each product calls `f` in forward mode.
    - Forward mode and custom backward passes may read the weights anew. With those, each solve and
      each product outside one takes one more vector, and raises ValueError if they have changed.
    - While einop evaluates a PyTorch function, attention takes its plain kernel in every thread,
      since that switch is global.
    - Gradients must be dense, so make an embedding with ``sparse=False``.
    - A copy or a pickle of the operator calls `f` again, and raises ValueError if `f` has changed.
    - If `f` maps real tensors to complex ones, the operator is complex.

    Examples
    --------
    >>> import torch  # doctest: +SKIP
    >>> layer = torch.nn.Conv2d(3, 8, 3)  # doctest: +SKIP
    >>> einop.jacobian(layer, torch.zeros(3, 32, 32))  # doctest: +SKIP
    <EinsteinOperator (8, 30, 30) by (3, 32, 32), 7200x3072 float32, derivative>
    """
    linearization = linearized(f, at)
    derivative = Derivative.checked(linearization)
    rows = _named(linearization.rows, row_dims, "row_dims", "f(at)")
    return assemble(derivative, rows, _named(linearization.cols, col_dims, "col_dims", "at"))


def hessian(f: Callable[[Any], Any], at: Any) -> EinsteinOperator:
    """The second derivative of a real scalar function at a point: Hermitian, and never formed.

    einop computes the gradient once and keeps it, so each product is one backward pass through it.
    For data in batches, add up one Hessian for each batch. einop leaves a model's parameters,
    gradients and buffers as they are. The operator stays that of the weights that it was made with.

    Parameters
    ----------
    f : callable
        A function that takes a tensor or a dict like `at`, and returns one real number as a tensor.
    at : PyTorch or JAX tensor, or dict of them
        The point, which is real. The keys of a dict, such as a model's parameters, become fields.

    Returns
    -------
    EinsteinOperator
        With the modes or the fields of `at` on both sides.

    Raises
    ------
    ValueError
        If `f` is random from call to call, as with dropout, or cannot be differentiated twice. That
        includes a custom backward pass that uses a value whose derivative is not tracked.

    Notes
    -----
    The notes of `jacobian` apply here too. To test a custom backward pass, einop also calls `f` at
    a few points near `at`.

    Examples
    --------
    >>> import torch  # doctest: +SKIP
    >>> at = {"weight": torch.ones(2, 3), "bias": torch.ones(2)}  # doctest: +SKIP
    >>> H = einop.hessian(lambda p: (p["weight"].sum(1) * p["bias"]).sum(), at)  # doctest: +SKIP
    >>> einop.svd(H, k=1).V["weight"].shape  # doctest: +SKIP
    (2, 3, 1)
    """
    linearization = linearized(f, at, of_gradient=True)
    return assemble(Hessian.checked(linearization), linearization.cols, linearization.cols)


def _named(side: Modes, dims: Any, argument: str, tensor: str) -> Modes:
    if dims is None:
        return side
    if bool(side.fields) != isinstance(dims, Mapping):
        wanted = "a dict with the names for each key" if side.fields else "a sequence of names"
        raise TypeError(f"{tensor} is {side}, so {argument} must be {wanted}")
    if side.fields:
        if unknown := [key for key in dims if key not in side.fields]:
            raise ValueError(
                f"{argument} has the unknown fields {listed(unknown)}; {tensor} is {side}"
            )
        return of_fields(
            {
                key: _named(modes, dims.get(key), f"{argument}[{key!r}]", f"{tensor}[{key!r}]")
                for key, modes in side.fields.items()
            }
        )
    names = (dims,) if isinstance(dims, str) else tuple(dims)
    if len(names) != len(side.shape):
        raise ValueError(f"{argument} has {len(names)} names, but {tensor} has shape {side}")
    return Modes(side.shape, names)
