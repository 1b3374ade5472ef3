"""Derivatives from PyTorch, which leave a model's parameters, gradients and buffers alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

from einop._backends.derivatives.derivative import (
    BlockRule,
    Linearization,
    Rule,
    not_one_tensor,
    refuse_unless_floating,
)
from einop._support.arrays import Array


class TorchLinearization(Linearization):
    def __init__(self, function: Callable[[Any], Any], at: Any) -> None:
        refuse_unless_floating(str(at.dtype).removeprefix("torch."), "at")
        self.function, random_state = function, torch.get_rng_state()
        with torch.inference_mode(False), torch.enable_grad(), _buffers_kept() as changed:
            self._at = at.detach().clone()
            self._input = self._at.clone().requires_grad_()
            self._output = self._call(self._input)
        self._changes_buffers = bool(changed)
        self.drew_random_numbers = not torch.equal(random_state, torch.get_rng_state())
        if not isinstance(self._output, torch.Tensor):
            raise not_one_tensor(self._output)
        refuse_unless_floating(str(self._output.dtype).removeprefix("torch."), "the result of f")
        self.point, self.value = _as_ndarray(self._at), _as_ndarray(self._output)
        if not self._output.requires_grad or self._gradient(torch.ones_like(self._output)) is None:
            raise ValueError(
                "the result of f is not connected to its argument; remove any detach(), "
                "no_grad() or conversion to NumPy on the way"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return TorchLinearization, (self.function, self._at)

    def again(self) -> Linearization:
        return TorchLinearization(self.function, self._at)

    def _call(self, x: Any) -> Any:
        # The fused kernels for attention have neither a forward mode nor a second derivative.
        with sdpa_kernel(SDPBackend.MATH):
            return self.function(x.clone())  # which the first layer may overwrite

    def _gradient(self, cotangent: Any, **options: bool) -> Any:
        """Jᴴ y. Unlike `backward`, this adds to no parameter's gradient."""
        return torch.autograd.grad(
            self._output, self._input, cotangent, retain_graph=True, allow_unused=True, **options
        )[0]

    @property
    def pull_back(self) -> Rule:
        return lambda cotangent: self._gradient(cotangent.conj()).conj()

    def push_forwards(self) -> Iterator[Callable[[], Rule]]:
        if not self._changes_buffers:  # forward mode calls the function for each product
            yield lambda: self._jvp
            yield lambda: self._dual_jvp
        yield self._double_vjp

    def _jvp(self, tangent: Any) -> Any:
        with torch.no_grad():
            return torch.func.jvp(self._call, (self._at,), (tangent,))[1]

    def _dual_jvp(self, tangent: Any) -> Any:
        """For an `autograd.Function` that has a `jvp` but is not written for `torch.func`."""
        with torch.no_grad(), forward_ad.dual_level():
            return forward_ad.unpack_dual(self._call(forward_ad.make_dual(self._at, tangent)))[1]

    def _double_vjp(self) -> Rule:
        with torch.inference_mode(False), torch.enable_grad():
            cotangent = torch.zeros_like(self._output, requires_grad=True)
            back = self._gradient(cotangent, create_graph=True)
        return lambda tangent: torch.autograd.grad(back, cotangent, tangent, retain_graph=True)[0]

    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        mapped = torch.func.vmap(rule)

        def apply(block: Array) -> Array:
            with torch.inference_mode(False):
                tensors = torch.from_numpy(block).to(self._at.device)
                if batched and len(block) > 1:
                    return _as_ndarray(mapped(tensors))
                return _as_ndarray(torch.stack([rule(tensor) for tensor in tensors]))

        return apply


def _as_ndarray(tensor: Any) -> Array:
    return tensor.numpy(force=True)


@contextmanager
def _buffers_kept() -> Iterator[list[str]]:
    """Undo what modules do to their buffers, as batch norm does in training; give their names."""
    saved: dict[Any, dict[str, tuple[Any, Any]]] = {}

    def save(module: Any, _: Any) -> None:
        for inner in module.modules():
            if inner not in saved:
                buffers = inner.named_buffers(recurse=False)
                is_made = (pair for pair in buffers if not torch.nn.parameter.is_lazy(pair[1]))
                saved[inner] = {name: (buffer, buffer.clone()) for name, buffer in is_made}

    changed: list[str] = []
    hook = torch.nn.modules.module.register_module_forward_pre_hook(save)
    try:
        yield changed
    finally:
        hook.remove()
        for module, buffers in saved.items():
            for name, (buffer, before) in buffers.items():
                is_equal = buffer.layout != torch.strided or torch.equal(buffer, before)
                if getattr(module, name) is not buffer or not is_equal:
                    changed.append(name)
                    buffer.data = before  # which autograd does not count as a change
                    setattr(module, name, buffer)
