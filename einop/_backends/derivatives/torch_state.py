"""The state that differentiating a PyTorch model touches: switches, buffers and weights."""

import functools
import gc
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any
from unittest import mock

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils import checkpoint

_MOST_OBJECTS_SEARCHED, _MOST_ITEMS_SEARCHED = 5000, 200

_lock, _switches, _threads = threading.Lock(), ExitStack(), list[int]()
_models_lock = threading.RLock()


@contextmanager
def differentiable_kernels() -> Iterator[None]:
    """Record steps that can be differentiated twice, with no further call of the model.

    The switches are global, so the first thread to come sets them, and the last to go resets them.
    """
    with _lock:
        if not _threads:
            _switches.enter_context(_without_checkpoints())
            # The fused kernels for attention have neither a forward mode nor a second derivative.
            _switches.enter_context(sdpa_kernel(SDPBackend.MATH))
        _threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _threads.remove(threading.get_ident())
            if not _threads:
                _switches.close()


@contextmanager
def _without_checkpoints() -> Iterator[None]:
    """Run the checkpointed layers of our own threads as plain ones.

    A checkpoint calls its layer again in the backward pass, when `functional_call` has put the
    model's own parameters back. A reentrant one cannot take part in `autograd.grad` at all.
    """

    def call(function: Callable[..., Any], keeps_random_state: bool, *arguments: Any) -> Any:
        return function(*arguments)

    def around_nothing(*arguments: Any, **options: Any) -> Iterator[None]:
        yield

    def in_our_threads(ours: Callable[..., Any], theirs: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **options: (ours if threading.get_ident() in _threads else theirs)(
            *args, **options
        )

    with ExitStack() as patches:
        for owner, name, plain in [
            (checkpoint.CheckpointFunction, "apply", call),
            (checkpoint, "_checkpoint_without_reentrant_generator", around_nothing),
        ]:
            if not (original := getattr(owner, name, None)):
                raise RuntimeError(
                    f"PyTorch {torch.__version__} has no {name}, without which a "
                    "checkpointed layer would get a wrong derivative; upgrade einop, or use an "
                    "earlier PyTorch"
                )
            patches.enter_context(mock.patch.object(owner, name, in_our_threads(plain, original)))
        yield


def copy_saved_weights(steps: Iterable[Any]) -> bool:
    """Give these nodes copies of the tensors that they saved and that the graph did not make.

    Those are the model's own, and a change to them would mix with the old activations. Returns
    whether all of them could be reached.
    """
    copies: dict[tuple[Any, ...], tuple[Any, Any]] = {}
    is_complete = True

    def copied(tensor: Any) -> Any:
        if tensor.layout != torch.strided:
            return tensor.detach().clone()
        key = tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype, tensor.is_conj()
        if key not in copies:  # the original is held too, so that no other gets its address
            compact = tuple(slice(None if stride else 1) for stride in tensor.stride())
            copies[key] = tensor, tensor.detach()[compact].clone().expand(tensor.shape)
        return copies[key][1]

    for node in steps:
        is_complete &= not node.name().endswith("CopySlices")  # which hides the node inside it
        kind: Any = type(node)
        for name in _saved_names(kind):
            try:
                slots = getattr(node, f"_raw{name}")
                tensors = getattr(node, name if hasattr(node, name) else name.removeprefix("_"))
                pairs = (
                    zip(slots, tensors, strict=True)
                    if isinstance(slots, tuple)
                    else [(slots, tensors)]
                )
                for slot, tensor in pairs:
                    if tensor is not None and _is_from_outside(tensor):
                        slot.register_hooks(copied, lambda copy: copy)
            except RuntimeError:  # the user's own hooks are there
                is_complete = False
    copies.clear()
    return is_complete


@functools.cache
def _saved_names(kind: type) -> list[str]:
    return [name.removeprefix("_raw") for name in dir(kind) if name.startswith("_raw_saved_")]


def _is_from_outside(tensor: Any) -> bool:
    return (tensor if tensor._base is None else tensor._base).grad_fn is None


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
def buffers_kept(models: Iterable[Any]) -> Iterator[list[str]]:
    """Undo what these modules, and any that this thread calls, do to their buffers.

    Batch norm changes its own in training. Yields a list that in the end names those that changed.
    """
    thread, changed = threading.get_ident(), list[str]()
    owners: dict[tuple[Any, str], Any] = {}
    values: dict[int, tuple[str, Any, Any]] = {}
    with ExitStack() as turn:

        def save(model: Any, _: Any = None) -> None:
            if threading.get_ident() != thread:
                return
            # Another thread may share the model, whose tensors `functional_call` swaps in place.
            turn.enter_context(_models_lock)
            for module in model.modules():
                for name, buffer in module.named_buffers(recurse=False):
                    # Under `functional_call` a module has other buffers than its own for a while.
                    owners.setdefault((module, name), buffer)
                    if id(buffer) not in values and not torch.nn.parameter.is_lazy(buffer):
                        values[id(buffer)] = name, buffer, buffer.clone()

        for model in models:
            save(model)
        hook = torch.nn.modules.module.register_module_forward_pre_hook(save)
        try:
            yield changed
        finally:
            hook.remove()
            for name, buffer, before in values.values():
                if buffer.layout == torch.strided and not torch.equal(buffer, before):
                    changed.append(name)
                    # Through `data`, which autograd does not count as a change.
                    if buffer.shape == before.shape:
                        buffer.data.copy_(before)
                    else:
                        buffer.data = before
            for (module, name), buffer in owners.items():
                if getattr(module, name) is not buffer:
                    changed.append(name)
                    setattr(module, name, buffer)
