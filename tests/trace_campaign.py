"""Random traces of graded and badly scaled operators: python tests/trace_campaign.py 0 20000

Each answer is judged by its error against a planted spectrum, or against the singular values of a
planted factor, which Jacobi's method gives to high relative accuracy. The limits on size and steps
are lowered, so that small matrices meet the routes of large ones.
"""

import contextlib
import warnings
from typing import NamedTuple
from unittest import mock

import campaign
import numpy as np
import scipy.linalg
import scipy.sparse
from campaign import pick

import einop
from einop._run import costs
from einop._solvers.functions import probes
from einop._solvers.functions.trace import direct, quadrature

SHORT = [
    (probes, "ALWAYS_DENSE_SIDE", 0),
    (direct, "_QUICK_JACOBI_SIDE", 0),
    (quadrature, "_MOST_STEPS", 30),
    (quadrature, "_POINTS_SWEPT", 60),
    (probes, "MOST_PROBES", 60),
]
ROUTES = {
    "as it is": [],
    "formed": SHORT,
    "formed at last": [*SHORT, (costs, "LARGEST_BASIS", 0), (costs, "is_last_resort", bool)],
    "never formed": [*SHORT, (costs, "is_last_resort", lambda _: False)],
}
CONTAINERS = {
    "array": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "sum": lambda matrix: (
        einop.EinsteinOperator(scipy.sparse.csr_array(np.tril(matrix)))
        + einop.EinsteinOperator(scipy.sparse.csr_array(np.triu(matrix, 1)))
    ),
    "function": lambda matrix: einop.EinsteinOperator(
        lambda x: matrix @ x, hermitian=True, batched=True, like=matrix[0]
    ),
}


class Planted(NamedTuple):
    matrix: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    """How far rounding the entries may move each value. A planted zero is to count as one."""
    story: str


def orthogonal(rng, size):
    return np.linalg.qr(rng.standard_normal((size, size))).Q


def squared_singular_values(factor):
    values, _, _, scales, _, failed = scipy.linalg.lapack.dgejsv(factor, 2, 3, 3, 0, 0, 0)
    assert not failed
    return (values * scales[0] / scales[1]) ** 2


def decades(rng, eps, most_single, most_double):
    return rng.uniform(0, most_single if eps > 1e-10 else most_double)


def with_spectrum(rng, size, eps):
    least = 10 ** -decades(rng, eps, 6, 12)
    kind = pick(rng, "graded", "graded", "isolated", "outlier", "singular", "negative", "signs")
    values, bulk = np.geomspace(least, 1, size), rng.uniform(0.2, 1, size)
    if kind in ("isolated", "singular"):
        values = np.r_[least, bulk[1:]] if kind == "isolated" or rng.random() < 0.5 else values
        values[: (kind == "singular") * rng.integers(1, size)] = 0
    elif kind == "outlier":
        values = np.r_[max(least, 10 * eps / 0.2) * bulk[1:], 1]
    elif kind == "negative":
        values[0] = -max(least, 1000 * eps * size**0.5)
    elif kind == "signs":
        values = bulk * rng.choice([-1, 1], size)
    values *= (scale := pick(rng, 1, 1, 1e-5, 1e5))
    turn = orthogonal(rng, size)
    errors = np.full(size, scale * max(eps, 1e-14))
    return Planted(turn * values @ turn.T, values, errors, f"{kind} down to {least:.0e}")


def diagonal(rng, size, eps):
    values = 10 ** rng.uniform(-decades(rng, eps, 20, 40), 0, size)
    values[0] *= pick(rng, 1, 1, 1, 0)
    return Planted(np.diag(values), values, eps * values, f"diagonal over {np.ptp(values):.0e}")


def in_mixed_units(rng, size, eps):
    condition, spread = 10 ** decades(rng, eps, 4, 6), decades(rng, eps, 6, 15)
    rank = pick(rng, size, size, size, size - 1, size // 2)
    factor = orthogonal(rng, size)[:, :rank] * np.geomspace(1, condition**-0.5, rank)
    factor *= 10 ** rng.uniform(-spread / 2, spread / 2, (size, 1))
    values = np.r_[squared_singular_values(factor), np.zeros(size - rank)]
    story = f"rank {rank}, condition {condition:.0e}, units over {spread:.1f} decades"
    # Half of the rows may be far worse conditioned than all of them.
    errors = max(eps, 1e-14) * condition * (10 if rank == size else 10 * size) * values
    return Planted(factor @ factor.T, values, errors, story)


def pinned(rng, size, eps):
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    penalty = 10 ** pick(rng, 8, 30, rng.uniform(3, 30))
    nodes = rng.choice(size, rng.integers(1, max(size // 4, 2)), replace=False)
    matrix[nodes, nodes] = penalty * pick(rng, 1, rng.uniform(1, 2, len(nodes)))
    values = squared_singular_values(np.linalg.cholesky(matrix))
    shift = pick(rng, 0, 0, 1, -1.5 * values.min())
    errors = 8 * max(eps, 1e-14) * np.maximum(values, 1)
    story = f"pinned by {penalty:.0e}, shifted by {shift:.1g}"
    return Planted(matrix + shift * np.eye(size), values + shift, errors, story)


def draw(rng, size, dtype):
    eps = float(np.finfo(dtype).eps)
    family = pick(rng, *2 * [with_spectrum, in_mixed_units, pinned], diagonal)
    matrix, values, errors, story = family(rng, size, eps)
    if rng.random() < 0.1:
        matrix, values, errors = (np.pad(part, (0, 2)) for part in (matrix, values, errors))
        story += ", zero rows"
    if np.dtype(dtype).kind == "c":
        phases = np.exp(2j * np.pi * rng.random(len(matrix)))
        matrix = phases[:, None] * matrix * phases.conj()
    return Planted(((matrix + matrix.conj().T) / 2).astype(dtype), values, errors, story)


def draw_source(rng, routes):
    """A source of an operator, what was planted in it, and the name of its container."""
    dtype = pick(rng, np.float64, np.float64, np.float32, np.complex128, np.complex64)
    if routes == "as it is" and rng.random() < 0.3:
        first, second = (draw(rng, int(rng.integers(3, 12)), dtype) for _ in range(2))
        if abs(first.values).max() * abs(second.values).max() < 1e33:
            values = np.outer(first.values, second.values)
            errors = np.outer(abs(first.values) + first.errors, abs(second.values) + second.errors)
            story = f"{first.story} by {second.story}"
            planted = Planted(first.matrix, values.ravel(), (errors - abs(values)).ravel(), story)
            return einop.kron(first.matrix, second.matrix), planted, "kron"
    size = int(rng.integers(3, 50) if routes == "as it is" else rng.integers(62, 90))
    planted, container = draw(rng, size, dtype), pick(rng, *CONTAINERS, "function")
    return CONTAINERS[container](planted.matrix), planted, container


def draw_function(rng, values):
    typical = np.median(abs(values[values != 0]))
    functions = {
        "none": None,
        "log": np.log,
        "log10": lambda x: np.log10(x) + 1,
        "reciprocal": np.reciprocal,
        "sqrt": np.sqrt,
        "inverse root": lambda x: x**-0.5,
        "heat": lambda x: np.exp(-x / typical),
        "log1p": lambda x: np.log1p(abs(x) / typical),
        "filter": lambda x: x**2 / (x**2 + typical**2),
        "bump": lambda x: np.exp(-((x / typical - 1) ** 2) * 4),
    }
    name = pick(rng, *functions, "log", "reciprocal")
    return name, functions[name]


def judge(source, planted, f, tol, rng, may_warn):
    values, errors = planted.values, planted.errors * (planted.values != 0)
    terms, above, below = ((f or np.asarray)(values + step) for step in (0, errors, -errors))
    is_defined = np.isfinite(terms).all()
    if is_defined != np.isfinite(above + below).all() or (errors > abs(values) / 2).any():
        return  # rounding the entries has left the answer open
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", einop.ConvergenceWarning)
        try:
            found = einop.trace(source, f, tol=tol, rng=rng)
        except ValueError as error:
            assert not is_defined, error
            causes = ["singular"] * (not values.all()) + ["definite"] * bool(values.min() < 0)
            causes = ["overflows"] if np.isinf(terms[values != 0]).any() else causes
            assert any(cause in str(error) for cause in causes), error
            return
    assert may_warn or not caught, caught[0].message
    eps = float(np.finfo(planted.matrix.dtype).eps)
    assert caught or found.error <= max(tol, 10 * eps) * abs(found.value)
    if not is_defined:
        # No run can tell a root of zero from one of a negative value that it has not reached.
        assert may_warn and (caught or f is np.sqrt), f"{found} where f is not finite"
        return
    slack = np.maximum(abs(above - terms), abs(below - terms)).sum() + 1e-11 * abs(terms).sum()
    miss = abs(found.value - terms.sum())
    if 5 * found.error + slack < miss <= 15 * found.error + slack:
        # A few probes of one dominant value are skewed. Unlike a bias, such luck does not repeat.
        with warnings.catch_warnings(action="ignore"):
            found = einop.trace(source, f, tol=tol, rng=rng)
        miss = abs(found.value - terms.sum())
    assert miss <= 5 * found.error + slack, f"{found} for {terms.sum()}, slack {slack:.1e}"


def run(seed):
    """Raise if this case goes wrong, with a note of what it was."""
    rng = np.random.default_rng([seed, 31])
    routes = pick(rng, *ROUTES, "as it is", "never formed")
    source, planted, container = draw_source(rng, routes)
    name, f = draw_function(rng, planted.values)
    tol = pick(rng, 1e-2, 1e-2, 0.05, 0.05, 1e-4, 1e-8, 0)
    is_factored = container != "function" and name in ("log", "log10")
    may_warn = (routes == "never formed" and not is_factored) or (routes != "as it is" and not f)
    with contextlib.ExitStack() as patches, np.errstate(all="ignore"):
        for patch in ROUTES[routes]:
            patches.enter_context(mock.patch.object(*patch))
        try:
            judge(source, planted, f, tol, rng, may_warn)
        except Exception as error:
            dtype, size = planted.matrix.dtype, len(planted.values)
            error.add_note(f"{name}, tol {tol}: {size} {dtype}, {planted.story}")
            error.add_note(f"in {container}, {routes}")
            raise


if __name__ == "__main__":
    campaign.main(run, __doc__)
