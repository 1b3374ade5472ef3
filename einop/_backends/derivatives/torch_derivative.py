"""Derivatives from PyTorch, which leave a model's parameters, gradients and buffers alone."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from einop._backends.derivatives.linearization import BlockRule, Evaluation, Linearization, Rule
from einop._backends.derivatives.torch_state import buffers_kept, differentiable_kernels, models_of
from einop._labels import fields
from einop._support.arrays import Array

# PyTorch has one level of forward mode for the whole process.
_FORWARD_MODE = threading.RLock()


class TorchLinearization(Linearization):
    tensor_type, has_mutable_tensors = torch.Tensor, True

    @property
    def at(self) -> Any:
        return fields.nested(self.cols, self._pieces(self._flat))

    def _keep(self, tensors: Sequence[Any]) -> None:
        self._places = [(tensor.device, tensor.dtype) for tensor in tensors]
        with torch.inference_mode(False):
            self._flat = self._joined([tensor.detach() for tensor in tensors]).clone()

    def _pieces(self, flat: Any) -> list[Any]:
        """Copies, since a first layer may overwrite its input."""
        shapes = [modes for _, modes, _ in fields.leaves(self.cols)]
        pieces = flat.split([modes.size for modes in shapes]) if self.cols.fields else [flat]
        return [
            piece.reshape(modes.shape).to(*place, copy=True)
            for piece, modes, place in zip(pieces, shapes, self._places, strict=True)
        ]

    def _joined(self, tensors: Sequence[Any]) -> Any:
        flat = [tensor.reshape(-1).to(tensors[0].device) for tensor in tensors]
        return torch.cat(flat) if len(flat) > 1 else flat[0]

    def _evaluated(self) -> Evaluation:
        random_state, models = torch.get_rng_state(), models_of(self.function)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            differentiable_kernels(),
            buffers_kept(models) as changed,
        ):
            self._input = self._flat.detach().requires_grad_()
            self._output = self._flat_result(self._input)
            drew_random_numbers = not torch.equal(random_state, torch.get_rng_state())
            if self._gradient(torch.ones_like(self._output)) is None:
                raise ValueError(
                    "the result of f is not connected to its argument; remove any detach(), "
                    "no_grad() or conversion to NumPy on the way"
                )
            if self.of_gradient:
                self._differentiate()
        self._changes_buffers = bool(changed)
        return Evaluation(_as_ndarray(self._output), self._pull_back, drew_random_numbers)

    def _differentiate(self) -> None:
        """Put the gradient in the place of the function's value."""
        for node in _custom_steps(self._output):
            node.register_hook(
                functools.partial(_require_recorded, node.name(), node.next_functions)
            )
        # The seed is tracked too, so that the result of every sound backward rule is.
        gradient = self._gradient(
            torch.ones_like(self._output, requires_grad=True), create_graph=True
        )
        self._output = gradient
        if self._gradient(gradient.detach()) is None:  # f is linear
            self._output = gradient.detach() + 0 * self._input

    def _gradient(self, cotangent: Any, create_graph: bool = False) -> Any:
        """Jᴴ y."""
        return _grad(self._output, self._input, cotangent, create_graph)

    def _pull_back(self, cotangent: Any) -> Any:
        return self._gradient(cotangent.conj()).conj()

    def push_forwards(self) -> Iterator[Callable[[], Rule]]:
        yield self._double_vjp
        if not self._changes_buffers:  # forward mode calls the function for each product
            yield lambda: self._jvp
            yield lambda: self._dual_jvp

    def _double_vjp(self) -> Rule:
        with torch.inference_mode(False), torch.enable_grad():
            cotangent = torch.zeros_like(self._output, requires_grad=True)
            back = self._gradient(cotangent, create_graph=True)
        return functools.partial(_grad, back, cotangent)

    def _jvp(self, tangent: Any) -> Any:
        with _FORWARD_MODE, differentiable_kernels(), torch.no_grad():
            return torch.func.jvp(self._flat_result, (self._flat,), (tangent,))[1]

    def _dual_jvp(self, tangent: Any) -> Any:
        """For an `autograd.Function` that has a `jvp` but is not written for `torch.func`."""
        with _FORWARD_MODE, differentiable_kernels(), torch.no_grad(), forward_ad.dual_level():
            dual = self._flat_result(forward_ad.make_dual(self._flat, tangent))
            return forward_ad.unpack_dual(dual)[1]

    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        mapped = torch.func.vmap(rule)

        def apply(block: Array) -> Array:
            with torch.inference_mode(False):
                vectors = torch.from_numpy(block).to(self._flat.device)
                if len(block) == 1:
                    return _as_ndarray(rule(vectors[0]))[None]
                return _as_ndarray(
                    mapped(vectors) if batched else torch.stack([*map(rule, vectors)])
                )

        return apply


def _grad(output: Any, of: Any, cotangent: Any, create_graph: bool = False) -> Any:
    """None if they are not connected. Unlike `backward`, this adds to no parameter's gradient."""
    if not output.requires_grad:
        return None
    options = {"retain_graph": True, "allow_unused": True, "create_graph": create_graph}
    return torch.autograd.grad(output, of, cotangent, **options)[0]


def _custom_steps(output: Any) -> list[Any]:
    """The nodes on the way to `output` whose backward rules are a user's `autograd.Function`."""
    seen, unvisited = set(), [output.grad_fn]
    while unvisited:
        if (node := unvisited.pop()) is not None and node not in seen:
            seen.add(node)
            unvisited += [earlier for earlier, _ in node.next_functions]
    return [node for node in seen if isinstance(node, torch.autograd.function.BackwardCFunction)]


def _require_recorded(name: str, earlier: Sequence[Any], results: Any, cotangents: Any) -> None:
    """A hook. Without it, a rule that autograd cannot follow would add nothing to a Hessian."""
    if not (
        torch.is_grad_enabled() and any(getattr(y, "requires_grad", False) for y in cotangents)
    ):
        return
    for (node, _), result in zip(earlier, results, strict=False):
        if node is None or result is None:
            continue
        if not result.requires_grad or (
            result.grad_fn and result.grad_fn.name().endswith("::Error")
        ):
            raise ValueError(
                f"the backward pass {name} in f cannot be differentiated, so f has no second "
                "derivative; write that pass with PyTorch's own operations"
            )


def _as_ndarray(tensor: Any) -> Array:
    return tensor.numpy(force=True)
