"""`like=`: functions that take and give the user's own objects, as functions of flat vectors."""

import functools
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._backends.base import NoAdjoint
from einop._backends.derivatives import frameworks
from einop._backends.derivatives.choice import linearized
from einop._backends.derivatives.derivative import Derivative, OfLinearFunction
from einop._backends.function import Calling, Function
from einop._backends.linearity import nonlinearity
from einop._intake.alignment import flatten
from einop._intake.containers.labelled import variables
from einop._intake.parts import Parts
from einop._intake.tensors import as_record
from einop._labels import fields
from einop._labels.modes import Modes, unused_name
from einop._support.arrays import (
    Array,
    Tensor,
    is_dataset,
    is_instance,
    numpy_dtype,
    random_block,
    working_dtype,
)
from einop._support.user_code import called, in_real_or_complex

_KINDS = "an array, a DataArray, a PyTorch or JAX tensor, or a dict or a Dataset of those"


@dataclass(frozen=True)
class _Kind:
    """All that one tensor is, but for its modes and its entries."""

    dtype: np.dtype
    framework: str | None = None
    device: Any = None
    name: Hashable = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)

    def holding(self, entries: Array, modes: Modes) -> Tensor:
        """A tensor of this kind. Where it is real, the entries have no imaginary part."""
        entries = (entries if self.dtype.kind == "c" else entries.real).reshape(modes.shape)
        entries = np.asarray(entries, self.dtype, order="C")
        if self.framework:
            return frameworks.converted(entries, self.framework, self.device)
        tensor = modes.label(entries)
        if modes.dims is not None:
            tensor.name, tensor.attrs = self.name, dict(self.attrs)
        return tensor


@dataclass(frozen=True)
class Form:
    """The kind of object that a function takes or gives."""

    side: Modes
    kinds: tuple[_Kind, ...]
    """One for each tensor of the side."""
    rest: Any = None
    """What a Dataset has beside its variables: attributes, and coordinates that none lies on."""

    @classmethod
    def of(cls, example: Any, what: str, model: Modes | None = None) -> "Form":
        """Fields keep their order, or take that of a `model` that has the same keys."""
        rest = None
        if is_dataset(example):
            whole, example = example, example[list(variables(example))]
            rest = whole.drop_vars(list(example.variables))
        tensors = fields.tensors_in(example)
        kinds = {
            path: _kind_of(own, fields.field_name(path, what)) for path, own in tensors.items()
        }
        side = fields.side_of(example, _modes_of)
        side = fields.ordered_like(side, model or side)
        return cls(side, tuple(kinds[path] for path, _, _ in fields.leaves(side)), rest)

    def in_precision(self, dtype: np.dtype) -> "Form":
        """NumPy's tensors follow the operator's precision; a framework's cannot be mixed so."""
        real = np.finfo(dtype).dtype
        dtypes = {"f": real, "c": np.result_type(real, np.complex64)}
        kinds = (k if k.framework else replace(k, dtype=dtypes[k.dtype.kind]) for k in self.kinds)
        return replace(self, kinds=tuple(kinds))

    def as_complex(self) -> "Form":
        kinds = (replace(k, dtype=np.result_type(k.dtype, np.complex64)) for k in self.kinds)
        return replace(self, kinds=tuple(kinds))

    def unflattened(self, flat: Array, stack: Modes | None = None) -> Any:
        """The object with these entries; or with a column of them for each of a `stack`."""
        tensors = (
            kind.holding(flat[stretch], Modes.joined([modes, stack]) if stack else modes)
            for kind, (_, modes, stretch) in zip(self.kinds, fields.leaves(self.side), strict=True)
        )
        whole = fields.nested(self.side, tensors)
        if self.rest is not None:
            whole.attrs = dict(self.rest.attrs)
            whole = whole.assign_coords(self.rest.coords) if self.rest.coords else whole
        return whole

    def precision(self) -> AbstractContextManager[Any]:
        """The setting under which such an object can be made and used."""
        dtypes = [kind.dtype for kind in self.kinds if kind.framework == "jax"]
        return frameworks.jax_precision(np.result_type(*set(dtypes))) if dtypes else nullcontext()

    def passed_to(self, function: Callable[[Any], Any], flat: Array, stack_dim: str | None) -> Any:
        """The result of `function` on these entries; with `stack_dim`, on a column for each."""
        stack = Modes(flat.shape[1:], (stack_dim,)) if stack_dim else None
        with self.precision():
            return called(function, self.unflattened(flat, stack))


def _kind_of(tensor: Any, what: str) -> _Kind:
    if framework := frameworks.name_of(tensor):
        device = tensor.device if framework == "torch" else None
        return _Kind(working_dtype(numpy_dtype(tensor.dtype)), framework, device)
    is_tensor = not (tensor is None or isinstance(tensor, list | tuple))
    if not is_tensor or (record := as_record(tensor)).labels:
        raise TypeError(f"{what} is a {type(tensor).__name__}, and must be {_KINDS}")
    return _Kind(working_dtype(record.dtype), name=record.name, attrs=dict(record.attrs))


def _modes_of(tensor: Tensor) -> Modes:
    return Modes(tuple(tensor.shape)) if frameworks.name_of(tensor) else as_record(tensor).modes()


def _on_the_cpu(result: Any) -> Any:
    if isinstance(result, Mapping) and not is_dataset(result):
        return {key: _on_the_cpu(tensor) for key, tensor in result.items()}
    return result.cpu() if is_instance(result, "torch", "Tensor") else result


@dataclass(frozen=True)
class _OnFlatVectors:
    """One of the user's functions. With `stack_dim`, it takes a vector in each column."""

    function: Callable[[Any], Any]
    takes: Form
    gives: Modes
    role: str
    stack_dim: str | None

    def __call__(self, flat: Array) -> Array:
        has_real_tensors = any(kind.dtype.kind != "c" for kind in self.takes.kinds)
        if flat.dtype.kind == "c" and has_real_tensors and flat.imag.any():
            return self(flat.real.copy()) + 1j * self(flat.imag.copy())
        result = _on_the_cpu(self.takes.passed_to(self.function, flat, self.stack_dim))
        what = f"the result of {self.role}"
        if self.gives.fields and not isinstance(result, Mapping):
            raise TypeError(f"{what} is a {type(result).__name__}; return the fields {self.gives}")
        block, extra = flatten(result, self.gives, what)
        if extra.shape != flat.shape[1:]:
            wanted = f" and then a stack of {flat.shape[1]}" if self.stack_dim else ""
            raise ValueError(
                f"{what} has the modes {extra} beyond {self.gives}; give those{wanted}"
            )
        return block.T if self.stack_dim else block[0]


@dataclass(frozen=True)
class _ByAutodiff:
    """The adjoint of a linear function, which is that of its derivative anywhere."""

    derivative: Derivative

    def __call__(self, flat: Array) -> Array:
        try:
            images = self.derivative.adjoint(flat.reshape(len(flat), -1).T)
        except (ValueError, TypeError, RuntimeError) as error:
            raise NoAdjoint(
                f"automatic differentiation found no adjoint for the callable ({error}); "
                "give adjoint=, or hermitian=True if it is its own"
            ) from error
        return images.T.reshape(-1, *flat.shape[1:])


def from_example(
    function: Callable[[Any], Any],
    adjoint: Callable[[Any], Any] | None,
    like: Any,
    dtype: np.dtype | None,
    calling: Calling,
) -> Parts:
    """One call with random entries finds the row side and the dtype."""
    takes = Form.of(like, "like")
    takes = takes if dtype is None else takes.in_precision(working_dtype(dtype))
    stack_dim = unused_name("batch", takes.side.taken_names) if calling.batched else None
    noise = random_block(np.random.default_rng(0), 1, takes.side.size, np.float64)[0]

    def call(form: Form, flat: Array) -> Any:
        result = form.passed_to(function, (flat[:, None] if stack_dim else flat).copy(), stack_dim)
        if stack_dim:
            return fields.mapped(lambda tensor: _first_of_stack(tensor, stack_dim), result)
        return result

    if dtype is None or dtype.kind == "c":
        forms = takes, takes.as_complex()
        result, is_complex = in_real_or_complex(lambda at: call(forms[at], noise), _entries)
        takes = forms[is_complex]
    else:
        result = call(takes, noise)
    gives = Form.of(result, "the result of the callable", takes.side)
    if calling.hermitian:
        try:
            takes.side.order_in(gives.side)
        except ValueError as error:
            raise ValueError(
                f"hermitian=True needs a result like the example, but {error}"
            ) from None
    if dtype is None:
        dtype = _dtype_of(takes, gives)
    takes, gives = (form.in_precision(working_dtype(dtype)) for form in (takes, gives))
    rows, cols = takes.side if calling.hermitian else gives.side, takes.side

    backward: Callable[[Array], Array] | None = None
    if adjoint is not None:
        backward = _OnFlatVectors(adjoint, gives, cols, "the adjoint", stack_dim)
    elif all(kind.framework for kind in takes.kinds + gives.kinds) and not calling.hermitian:
        _require_linear(lambda row: call(takes, row[0]), noise[None], result)
        single = _Unstacked(function) if stack_dim else function
        linearization = takes.passed_to(functools.partial(linearized, single), noise, None)
        backward = _ByAutodiff(
            OfLinearFunction(linearization, (rows.size, cols.size), working_dtype(dtype))
        )
    forward = _OnFlatVectors(function, takes, rows, "the callable", stack_dim)
    return Parts(
        Function(forward, backward, (rows.size,), (cols.size,), dtype, calling), rows, cols
    )


def _entries(result: Any) -> list[Array]:
    """A copy of each tensor of a result, as one row."""
    tensors = fields.tensors_in(_on_the_cpu(result)).values()
    return [as_record(tensor).loaded().flatten()[None] for tensor in tensors]


def _require_linear(function: Callable[[Array], Any], x: Array, result: Any) -> None:
    """Any function has a derivative, so autodiff would give an adjoint where there is none.

    Each field of the result is judged alone, since they may be in different units.
    """
    results: dict[bytes, list[Array]] = {}

    def product(field: int, row: Array) -> Array:
        if (key := row.tobytes()) not in results:
            results[key] = _entries(function(row))
        return results[key][field]

    for position, image in enumerate(_entries(result)):
        if error := nonlinearity(functools.partial(product, position), x, image):
            raise ValueError(
                f"the callable is not linear, so it has no adjoint: f(c x) and c f(x) differ by "
                f"{min(error, 1):.1e} of their size. Take out any bias or activation, or use "
                "einop.jacobian(f, at) for its derivative at a point"
            )


def _dtype_of(takes: Form, gives: Form) -> np.dtype:
    """As precise as the result, but no more so than any tensor that a framework holds."""
    kinds = takes.kinds + gives.kinds
    real = np.finfo(np.result_type(*{kind.dtype for kind in gives.kinds})).dtype
    real = min([real, *(np.finfo(kind.dtype).dtype for kind in kinds if kind.framework)])
    return np.result_type(real, 1j) if any(kind.dtype.kind == "c" for kind in kinds) else real


def _first_of_stack(tensor: Tensor, dim: str) -> Tensor:
    if dim in getattr(tensor, "dims", ()):
        return tensor.isel({dim: 0})
    if getattr(tensor, "shape", ())[-1:] != (1,):
        raise ValueError("with batched=True, the callable must return a stack along a last axis")
    return tensor[..., 0]


@dataclass(frozen=True)
class _Unstacked:
    """A function of stacks, as a function of one tensor."""

    function: Callable[[Any], Any]

    def __call__(self, argument: Any) -> Any:
        result = self.function(fields.mapped(lambda tensor: tensor[..., None], argument))
        return fields.mapped(lambda tensor: tensor[..., 0], result)
