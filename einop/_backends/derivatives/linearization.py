"""A function of a tensor or of a dict of them, as a function of one flat vector at one point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from einop._labels import fields
from einop._labels.modes import Modes
from einop._support.arrays import Array
from einop._support.user_code import called

Rule = Callable[[Any], Any]
"""A linear map on one of the framework's flat vectors."""
BlockRule = Callable[[Array], Array]
"""The same on each row of an ndarray."""


class Evaluation(NamedTuple):
    """One call of the function, kept for reverse mode."""

    value: Array
    pull_back: Rule
    """Jᵀ y without conjugation, or its real part if the point is real."""
    drew_random_numbers: bool = False


class BackwardPass(NamedTuple):
    """What a custom backward pass returns, and autodiff's derivative of that along a shift."""

    name: str
    result: Array
    slope: Array


class Linearization(ABC):
    """`function` at a point; or with `of_gradient`, the gradient of that scalar function.

    The function is first called when `evaluation` is asked for. So a copy can be made while the
    model that it calls is itself only half copied.
    """

    tensor_type: Any
    has_mutable_tensors: bool
    rows: Modes
    """The side of the function's result, once it has been called."""
    result_dtypes: list[np.dtype]
    _flat: Any
    """The point, as one of the framework's vectors."""
    _evaluation: Evaluation | None = None

    def __init__(self, function: Callable[[Any], Any], at: Any, of_gradient: bool = False) -> None:
        self.function, self.of_gradient = function, of_gradient
        self.cols, tensors, self.dtypes = self._taken_apart(at, "at", None)
        self.point_dtype = np.result_type(*set(self.dtypes))
        if of_gradient and self.point_dtype.kind == "c":
            raise TypeError("hessian needs a real point; split at into real and imaginary parts")
        self._keep(tensors)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.function, self.at, self.of_gradient)

    def again(self) -> Self:
        """Another evaluation at the same point."""
        return type(self)(self.function, self.at, self.of_gradient)

    def moved(self, shift: Array) -> Self:
        """The same function at a nearby real point."""
        twin = self.again()
        twin._flat = self._as_vector(self.point + shift)
        return twin

    @property
    @abstractmethod
    def point(self) -> Array:
        """The entries of the point."""

    @abstractmethod
    def _as_vector(self, entries: Array) -> Any:
        """A vector of the framework that is like the point."""

    @abstractmethod
    def scalar(self) -> float:
        """The value of the function whose gradient this is."""

    @property
    @abstractmethod
    def has_custom_rules(self) -> bool:
        """Whether a user has written the derivative of one of its operations."""

    @abstractmethod
    def backward_passes(self, shift: Array, origin: Self) -> list[BackwardPass]:
        """The custom ones in a gradient, given the cotangents that they have at `origin`."""

    @abstractmethod
    def freeze(self) -> bool:
        """Let the evaluation keep copies of the weights. False if its rules may still read any."""

    @property
    @abstractmethod
    def at(self) -> Any:
        """The point, as the user gave it."""

    @abstractmethod
    def _keep(self, tensors: Sequence[Any]) -> None:
        """Hold the tensors of the point as one flat vector."""

    @abstractmethod
    def _pieces(self, flat: Any) -> list[Any]:
        """The tensors of the argument, each with the shape and the dtype that it has in `at`."""

    @abstractmethod
    def _joined(self, tensors: Sequence[Any]) -> Any:
        """One flat vector, in the widest of their dtypes."""

    @abstractmethod
    def _evaluated(self) -> Evaluation: ...

    @abstractmethod
    def push_forwards(self) -> Iterator[tuple[Callable[[], Rule], bool]]:
        """Ways to make a rule for J x, the best first, and whether each calls the function anew."""

    @abstractmethod
    def on_blocks(self, rule: Rule, batched: bool) -> BlockRule:
        """`rule` through `vmap`, or else in a loop."""

    @property
    def evaluation(self) -> Evaluation:
        # Python 3.11's cached_property would let only one thread at a time evaluate anything.
        self._evaluation = self._evaluation or self._evaluated()
        return self._evaluation

    def _flat_result(self, flat: Any) -> Any:
        result = called(self.function, fields.nested(self.cols, self._pieces(flat)))
        self.rows, tensors, self.result_dtypes = self._taken_apart(
            result, "the result of f", self.cols
        )
        is_real_scalar = not self.rows.fields and self.rows.size == 1
        if self.of_gradient and not (is_real_scalar and self.result_dtypes[0].kind == "f"):
            raise ValueError(
                f"hessian needs f to return one real number, not {self.result_dtypes[0]} entries "
                f"of shape {self.rows}; reduce them, as with sum(), or use jacobian"
            )
        return self._joined(tensors)

    def _taken_apart(
        self, value: Any, what: str, model: Modes | None
    ) -> tuple[Modes, list[Any], list[np.dtype]]:
        """The side that `value` lies on, its tensors, and their dtypes."""
        tensors, dtypes = fields.tensors_in(value), {}
        for path, tensor in tensors.items():
            name = fields.field_name(path, what)
            if not isinstance(tensor, self.tensor_type):
                raise TypeError(
                    f"{name} is a {type(tensor).__name__}; f must return one tensor of the same "
                    "framework as at, or a dict of them"
                )
            dtypes[path] = _floating_dtype(str(tensor.dtype).removeprefix("torch."), name)
        if model is None and len({dtype.kind for dtype in dtypes.values()}) > 1:
            raise TypeError(
                "at has both real and complex tensors; make all of them one or the other"
            )
        side = fields.side_of(value, lambda tensor: Modes(tuple(tensor.shape)))
        side = fields.ordered_like(side, model or side)
        paths = [path for path, _, _ in fields.leaves(side)]
        return side, [tensors[path] for path in paths], [dtypes[path] for path in paths]


def _floating_dtype(name: str, what: str) -> np.dtype:
    if name not in ("float32", "float64", "complex64", "complex128"):
        raise TypeError(
            f"{what} has dtype {name}, but a derivative needs float32, float64, complex64 or "
            "complex128; convert the tensor and the model, or leave the tensor out"
        )
    return np.dtype(name)
