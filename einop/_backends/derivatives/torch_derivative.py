"""Derivatives from PyTorch, which leave a model's parameters, gradients and buffers alone."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, Self

import torch
from torch.autograd import forward_ad

from einop._backends.derivatives.linearization import (
    BackwardPass,
    BlockRule,
    Evaluation,
    Linearization,
    Rule,
)
from einop._backends.derivatives.torch_state import (
    buffers_kept,
    copy_saved_weights,
    differentiable_kernels,
    models_of,
)
from einop._labels import fields
from einop._support.arrays import Array
from einop._support.user_code import called

# PyTorch has one level of forward mode for the whole process.
_FORWARD_MODE = threading.RLock()


class TorchLinearization(Linearization):
    tensor_type, has_mutable_tensors = torch.Tensor, True

    @property
    def at(self) -> Any:
        return fields.nested(self.cols, self._pieces(self._flat))

    @property
    def point(self) -> Array:
        return _as_ndarray(self._flat)

    def _as_vector(self, entries: Array) -> Any:
        with torch.inference_mode(False):
            return torch.tensor(entries).to(self._flat)

    def scalar(self) -> float:
        return float(self._recorded().detach())

    def _recorded(self) -> Any:
        """The function's result, with the steps that led to it."""
        self.evaluation  # noqa: B018
        return self._result

    @property
    def has_custom_rules(self) -> bool:
        return bool(_custom_steps(self._recorded()))

    def backward_passes(self, shift: Array, origin: Self) -> list[BackwardPass]:
        """Each alone, so that no kink or larger term elsewhere in the function hides a gap."""
        found, steps = [], _custom_steps(self._recorded())
        with torch.inference_mode(False), torch.enable_grad():
            for node, cotangents in zip(steps, origin._cotangents, strict=True):
                if not cotangents:  # it acts on weights alone
                    continue
                given = node.apply(*(y.clone() if torch.is_tensor(y) else y for y in cotangents))
                given = given if isinstance(given, tuple) else (given,)
                pairs = zip(given, node.needs_input_grad, strict=False)
                results = [_as_reals(x) for x, is_needed in pairs if is_needed and x is not None]
                result = torch.cat(results) if results else self._flat[:0]
                seed = torch.zeros_like(result, requires_grad=True)
                back = _grad(result, self._input, seed, create_graph=True)
                slope = None if back is None else _grad(back, seed, self._as_vector(shift))
                both = result, torch.zeros_like(result) if slope is None else slope
                found.append(
                    BackwardPass(f"the backward pass {node.name()}", *map(_as_ndarray, both))
                )
        return found

    def freeze(self) -> bool:
        steps = _steps(self._recorded(), self._output)
        return copy_saved_weights(steps) and not any(map(_is_custom, steps))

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
            self._output = self._result = self._flat_result(self._input)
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
        steps = _custom_steps(self._output)
        self._cotangents: list[list[Any]] = [[] for _ in steps]
        with ExitStack() as hooks:
            for node, kept in zip(steps, self._cotangents, strict=True):
                hooks.enter_context(node.register_hook(functools.partial(_watch, node, kept)))
            # The seed is tracked too, so that the result of every sound backward rule is.
            seed = torch.ones_like(self._output, requires_grad=True)
            gradient = self._gradient(seed, create_graph=True)
        self._output = gradient
        if self._gradient(gradient.detach()) is None:  # f is linear
            self._output = gradient.detach() + 0 * self._input

    def _gradient(self, cotangent: Any, create_graph: bool = False) -> Any:
        """Jᴴ y."""
        return _grad(self._output, self._input, cotangent, create_graph)

    def _pull_back(self, cotangent: Any) -> Any:
        return self._gradient(cotangent.conj()).conj()

    def push_forwards(self) -> Iterator[tuple[Callable[[], Rule], bool]]:
        yield self._double_vjp, False
        if not self._changes_buffers:
            yield lambda: self._jvp, True
            yield lambda: self._dual_jvp, True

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
                    mapped(vectors) if batched else torch.stack([rule(x) for x in vectors])
                )

        return apply


def _grad(output: Any, of: Any, cotangent: Any, create_graph: bool = False) -> Any:
    """None if they are not connected. Unlike `backward`, this adds to no parameter's gradient."""
    if not output.requires_grad:
        return None
    options = {"retain_graph": True, "allow_unused": True, "create_graph": create_graph}
    return called(functools.partial(torch.autograd.grad, **options), output, of, cotangent)[0]


def _steps(*outputs: Any) -> list[Any]:
    """The nodes on the way to `outputs`, in an order that is the same for each evaluation."""
    seen, unvisited = dict[Any, None](), [output.grad_fn for output in outputs]
    while unvisited:
        if (node := unvisited.pop()) is not None and node not in seen:
            seen[node] = None
            unvisited += [earlier for earlier, _ in node.next_functions]
    return list(seen)


def _is_custom(node: Any) -> bool:
    """Whether its backward rule is that of a user's `autograd.Function`."""
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def _custom_steps(output: Any) -> list[Any]:
    return list(filter(_is_custom, _steps(output)))


def _watch(node: Any, kept: list[Any], results: Any, cotangents: Any) -> None:
    """A hook that keeps the cotangents, and refuses a rule that autograd cannot follow at all."""
    kept += [None if y is None else y.detach() for y in cotangents]
    if not any(getattr(y, "requires_grad", False) for y in cotangents):
        return
    for (earlier, _), result in zip(node.next_functions, results, strict=False):
        if earlier is None or result is None:
            continue
        if not result.requires_grad or (
            result.grad_fn and result.grad_fn.name().endswith("::Error")
        ):
            raise ValueError(
                f"the backward pass {node.name()} in f cannot be differentiated, so f has no "
                "second derivative; write that pass with PyTorch's own operations"
            )


def _as_reals(tensor: Any) -> Any:
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return parts.reshape(-1).double()


def _as_ndarray(tensor: Any) -> Array:
    return tensor.numpy(force=True)
