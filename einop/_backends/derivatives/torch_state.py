"""The state that differentiating a PyTorch model touches: global switches, and its buffers."""

import gc
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import CheckpointFunction

_MOST_OBJECTS_SEARCHED, _MOST_ITEMS_SEARCHED = 5000, 200

_lock, _switches, _threads = threading.Lock(), ExitStack(), list[int]()


@contextmanager
def differentiable_kernels() -> Iterator[None]:
    """Kernels that can be differentiated twice, and by `autograd.grad`.

    The switches are global, so the first thread to come sets them, and the last to go resets them.
    """
    with _lock:
        if not _threads:
            # The fused kernels for attention have neither a forward mode nor a second derivative.
            _switches.enter_context(sdpa_kernel(SDPBackend.MATH))
            _switches.enter_context(_without_reentrant_checkpoints())
        _threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _threads.remove(threading.get_ident())
            if not _threads:
                _switches.close()


@contextmanager
def _without_reentrant_checkpoints() -> Iterator[None]:
    """Those work only under `backward`, which would add to the gradient of every parameter."""
    checkpointed = CheckpointFunction.apply

    def apply(function: Callable[..., Any], keeps_random_state: bool, *arguments: Any) -> Any:
        if threading.get_ident() in _threads:
            return function(*arguments)
        return checkpointed(function, keeps_random_state, *arguments)

    CheckpointFunction.apply = staticmethod(apply)  # type: ignore[method-assign]
    try:
        yield
    finally:
        del CheckpointFunction.apply


def models_of(function: Callable[[Any], Any]) -> list[Any]:
    """The modules that a function is, belongs to, or refers to, the nearest first."""
    found, queue, seen = [], deque[Any]([function]), {id(function)}
    while queue and len(seen) < _MOST_OBJECTS_SEARCHED:
        value = queue.popleft()
        if isinstance(value, torch.nn.Module):
            found.append(value)
            continue
        for referent in islice(_referents(value), _MOST_ITEMS_SEARCHED):
            if id(referent) not in seen and not isinstance(referent, type | ModuleType):
                seen.add(id(referent))
                queue.append(referent)
    return found + [value for value in queue if isinstance(value, torch.nn.Module)]


def _referents(value: Any) -> Iterable[Any]:
    if not isinstance(value, FunctionType):
        return gc.get_referents(value)
    used = [value.__globals__.get(name) for name in _names_in(value.__code__)]
    return [*(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, *used]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


@contextmanager
def buffers_kept(models: Iterable[Any]) -> Iterator[list[Any]]:
    """Undo what these modules, and any that this thread calls, do to their buffers.

    Batch norm does so in training. Yields a list that in the end has the modules that did.
    """
    saved: dict[Any, dict[str, tuple[Any, Any]]] = {}
    thread = threading.get_ident()

    def save(model: Any, _: Any = None) -> None:
        if threading.get_ident() != thread or model in saved:
            return
        for module in model.modules():
            if module not in saved:
                buffers = module.named_buffers(recurse=False)
                is_made = (pair for pair in buffers if not torch.nn.parameter.is_lazy(pair[1]))
                saved[module] = {name: (buffer, buffer.clone()) for name, buffer in is_made}

    for model in models:
        save(model)
    changed: list[Any] = []
    hook = torch.nn.modules.module.register_module_forward_pre_hook(save)
    try:
        yield changed
    finally:
        hook.remove()
        for module, buffers in saved.items():
            for name, (buffer, before) in buffers.items():
                is_equal = buffer.layout != torch.strided or torch.equal(buffer, before)
                if getattr(module, name) is not buffer or not is_equal:
                    changed.append(module)
                    buffer.data = before  # which autograd does not count as a change
                    setattr(module, name, buffer)
