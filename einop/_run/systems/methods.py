"""The iterations for `A x = b`, in the order in which they are tried."""

import functools
import math
from collections.abc import Callable

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.systems.bicgstab import bicgstab
from einop._krylov.systems.calls import Steps, while_gaining
from einop._krylov.systems.gmres import gmres
from einop._krylov.systems.kept_basis import Allowance
from einop._krylov.systems.lsmr import Lsmr
from einop._krylov.systems.minres import minres
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.dot_test import examine
from einop._run.systems.correction import Method
from einop._support.arrays import Array, epsilon, random_block

_LEAST_CYCLE = 20
_DEAR = 200  # vectors that a pass covers for the price of a product, which then outweighs all else
_OTHER_NORM = 30


def ladder(
    operator: CountingOperator,
    A: Product,
    adjoint: Product,
    M: Product | None,
    allowance: Allowance,
    rng: np.random.Generator,
) -> list[Method]:
    """The quickest first, and the surest last. The products are the operator's, once scaled."""
    size, traits = operator.shape[1], operator.traits
    room = max(allowance.room // (1 + (M is not None)), _LEAST_CYCLE)
    # On short vectors a function may well be a dense matrix, and a basis can fill the space.
    pays = int(allowance.dear if size <= costs.LARGEST_BASIS else allowance.usual)

    @functools.cache
    def examined() -> None:
        examine(operator, Tolerance(FOUR_DIGITS, operator.dtype, size))

    def unsymmetric(name: str, method: Callable[[Array, float], Steps]) -> Method:
        def steps(b: Array, aim: float) -> Steps:
            if traits.hidden and traits.hermitian:  # perhaps wrongly, since MINRES has given up
                examined()
            return method(b, aim)

        return Method(name, steps)

    def by_minres(M: Product | None, turns: bool = False) -> Method:
        steps = functools.partial(minres, A, M, allowance=allowance, rng=rng, may_turn_to_cg=turns)
        return Method("minres", steps, 2 if M is None else _OTHER_NORM)

    def by_gmres(M: Product | None, most: int = room, cycles: float = math.inf) -> Method:
        return unsymmetric("gmres", lambda b, _: gmres(A, M, b, most, rng, cycles))

    def by_bicgstab(M: Product | None, is_random: bool = False) -> Method:
        def steps(b: Array, aim: float) -> Steps:
            shadow = random_block(rng, 1, size, b.dtype)[0] if is_random else b
            return bicgstab(A, M, b, aim, shadow)

        return on_trial(unsymmetric("bicgstab", steps))

    def by_normal_equations(b: Array, aim: float) -> Steps:
        """They square the condition number, and never stagnate."""
        if operator.has_adjoint:
            if traits.hidden:
                examined()
            yield from Lsmr(A, adjoint, None).steps(b, allowance, rng, 4 * epsilon(b.dtype))

    def on_trial(method: Method) -> Method:
        return method._replace(steps=lambda b, aim: while_gaining(method.steps(b, aim), size))

    # Where the work on vectors counts, the few more steps of conjugate gradients are worth it.
    methods = [by_minres(M, turns=True)] * (allowance.usual < _DEAR) + [by_minres(M)]
    methods += [by_gmres(M, min(2 * pays, room), cycles=1)] * (pays >= _DEAR)
    methods += [by_bicgstab(M), by_bicgstab(M, is_random=True)]
    lsmr = Method("lsmr", by_normal_equations)
    if M is None:
        return [*methods, on_trial(lsmr), by_gmres(None), lsmr]
    # The preconditioner may be singular.
    methods += [on_trial(by_minres(None)), by_bicgstab(None), on_trial(lsmr), by_gmres(M)]
    return [*methods, by_minres(None), by_gmres(None), lsmr]
