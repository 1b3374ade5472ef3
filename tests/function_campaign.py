"""Random functions, diagonals, spectra and eigenvalues: python tests/function_campaign.py 0 2000

Each seed gives one case of each solver, judged against a planted decomposition or dense algebra.
The limits are lowered, so that small matrices meet the routes of large ones. Set SOLVERS to some
of their names to run only those.
"""

import contextlib
import functools
import warnings

import campaign
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from campaign import SPECTRA, pick, rarely
from helpers import gaussian

import einop
from einop._run import costs, entries
from einop._solvers.eig import arpack
from einop._solvers.functions import hermitian, probes

LARGE = [(costs, "is_tiny", lambda _: False), (probes, "ALWAYS_DENSE_SIDE", 0)]
UNFORMED = [*LARGE, (costs, "is_last_resort", lambda _: False), (arpack, "_MOST_STEPS", 2000)]
ROUTES = {
    "as it is": [],
    "formed at last": LARGE,
    "never formed": UNFORMED,
    "never seen": [*UNFORMED, (entries, "may_have_entries", lambda _: False)],
    "little room": [*UNFORMED, (costs, "basis_budget", lambda operator: 400 * operator.shape[0])],
    "early series": [*UNFORMED, (hermitian, "_STEPS_BEFORE_SERIES", 10)],
}
CONTAINERS = {
    "array": np.asarray,
    "sparse": scipy.sparse.csr_array,
    "function": lambda matrix: einop.EinsteinOperator(lambda x: matrix @ x, like=matrix[0]),
    "batched": lambda matrix: einop.EinsteinOperator(
        lambda x: matrix @ x, adjoint=lambda y: matrix.conj().T @ y, batched=True, like=matrix[0]
    ),
}
# Each takes two numbers from 0 to 1, and is for a spectrum in [0, 1]; or if SIGNED, in [-1, 1].
FUNCTIONS = {
    "root": lambda p, q, x: np.sqrt(x),
    "power": lambda p, q, x: x ** (0.2 + 3 * p),
    "log": lambda p, q, x: np.log(x + 1e-4**p),
    "whitening": lambda p, q, x: (x + 1e-4**p) ** -0.5,
    "heat": lambda p, q, x: np.exp(-x * 1e6**p / 100),
    "growth": lambda p, q, x: np.exp(30 * p * x),
    "wave": lambda p, q, x: np.exp(-0.1j * 1e4**p * x),
    "cosine": lambda p, q, x: np.cos(0.1 * 1e4**p * x),
    "fermi": lambda p, q, x: np.tanh(5 * 20**p * (q - x)),
    "peak": lambda p, q, x: 1 + np.exp(-((10 * 100**p * (x - q)) ** 2)),
    "resolvent": lambda p, q, x: 1 / (q + 1j * 0.01**p - x),
}
SIGNED = "growth", "wave", "cosine", "fermi", "peak", "resolvent"


class Case:
    def __init__(self, rng):
        self.rng, self.size = rng, pick(rng, 1, 2, 7, 40, 70, 100, 130)
        self.dtype = np.dtype(pick(rng, "f8", "f8", "f8", "c16", "f4", "c8"))
        self.eps, self.wide = float(np.finfo(self.dtype).eps), np.result_type(self.dtype, float)
        self.is_double = self.eps < 1e-10
        self.scale = 10.0 ** (
            pick(rng, 0, 0, 1, -1) * rng.uniform(0, 100 if self.is_double else 10)
        )
        self.route, self.container = pick(rng, *ROUTES), pick(rng, *CONTAINERS)
        self.tol = rarely(rng, 1e-2, 1e-4, 1e-5)
        self.story = [f"n={self.size}", self.dtype, f"{self.scale:.0e}", self.route, self.container]
        self.story += [f"tol={self.tol}"]

    def choose(self, *names):
        self.story.append(name := pick(self.rng, *names))
        return name

    def noise(self, *shape, dtype=None):
        return gaussian(shape, dtype or self.wide, self.rng.integers(2**31))

    def values(self, is_signed=False):
        values = SPECTRA[self.choose(*SPECTRA)](self.rng, self.size)
        values = values / (abs(values).max() or 1)
        return values * self.rng.choice([-1, 1], self.size) if is_signed else values

    def basis(self):
        """Unitary: dense, or in small blocks that make a sparse matrix, or the identity."""
        width = {"dense": self.size, "blocks": 3, "diagonal": 1}[
            self.choose("dense", "dense", "blocks", "diagonal")
        ]
        sizes = np.diff(np.r_[0 : self.size : width, self.size])
        blocks = [np.linalg.qr(self.noise(each, each)).Q for each in sizes]
        return scipy.linalg.block_diag(*blocks)[self.rng.permutation(self.size)]

    def operator(self, matrix):
        return CONTAINERS[self.container](np.ascontiguousarray(matrix, self.dtype))

    def vectors(self, basis):
        """Columns: random, or all but without some eigenvectors, or one of them, or zero."""
        kind, count = (
            self.choose("random", "random", "graded", "eigen", "zero"),
            pick(self.rng, 1, 1, 3),
        )
        weights = self.noise(self.size, count, dtype=pick(self.rng, self.wide, self.wide, complex))
        if kind == "graded":
            weights *= 10 ** self.rng.uniform(-12, 0, weights.shape)
        elif kind != "random":
            weights[kind == "eigen" :, 0] = 0
        return (basis @ weights).astype(
            np.result_type(self.dtype, "c8" if weights.dtype.kind == "c" else "f4")
        )

    def units(self, most=6):
        """Of the unknowns: all alike, in two fields, or each its own."""
        most = most if self.is_double else most / 3
        kind = self.choose("alike", "alike", "fields", "own")
        exponents = self.rng.uniform(-most, most, self.size) / 2
        return (
            10
            ** {"alike": 0 * exponents, "fields": np.sign(exponents) * most / 2, "own": exponents}[
                kind
            ]
        )


def with_symmetry(basis, values):
    matrix = (basis * values) @ basis.conj().T
    return (matrix + matrix.conj().T) / 2


def sensitivity(f, values, step):
    """How far f may move as the eigenvalues do."""
    with np.errstate(all="ignore"):
        moved = [abs(f(values + share * step) - f(values)) for share in (-1, -0.1, 0.1, 1)]
    return np.nanmax(moved)


def check_columns(found, expected, tol, rounding):
    errors, sizes = (np.linalg.norm(part, axis=0) for part in (found - expected, expected))
    assert (errors <= 2 * tol * sizes + rounding).all(), (errors, sizes, rounding)


def funm_case(case):
    name, rng = case.choose(*FUNCTIONS), case.rng
    f, values, basis = (
        functools.partial(FUNCTIONS[name], *rng.random(2)),
        case.values(name in SIGNED and rng.random() < 0.5),
        case.basis(),
    )
    b = case.vectors(basis)
    F = einop.funm(
        case.operator(case.scale * with_symmetry(basis, values)),
        lambda x: f(x / case.scale),
        tol=case.tol,
    )
    images = f(values)
    if case.choose("forward", "forward", "adjoint") == "adjoint":
        F, images = F.H, images.conj()
    rounding = (
        sensitivity(f, values, 100 * case.eps)
        + 100 * case.eps * abs(images).max()
        + np.finfo(case.dtype).tiny
    )
    with refusal_if_swamped(case, basis, values):
        found = F @ b
        expected = (basis * images) @ (basis.conj().T @ b)
        check_columns(
            found,
            expected,
            case.tol or (5e-12 if case.is_double else 5e-7),
            rounding * np.linalg.norm(b, axis=0),
        )


@contextlib.contextmanager
def refusal_if_swamped(case, basis, values):
    """Rows that differ by more than rounding leaves may be refused, if they cannot be formed."""
    rows = abs(basis) ** 2 @ abs(values)
    try:
        yield
    except ValueError as error:
        is_graded = rows.max() > 1e3 * rows[rows > 0].min()
        if not (
            "swamp" in str(error) and is_graded and case.route not in ("as it is", "formed at last")
        ):
            raise


def generator(case):
    """A matrix with no symmetry, of a norm that is not far from one."""
    kind, size, rng = (
        case.choose("random", "flow", "markov", "wave", "triangle", "nearly"),
        case.size,
        case.rng,
    )
    second = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    if kind == "flow":
        return (pick(rng, 0.1, 0.5, 1) * (np.eye(size, k=-1) - np.eye(size, k=1)) - second) / 4
    if kind == "markov":
        rates = rng.random((size, size)) * (rng.random((size, size)) < 5 / size)
        return (rates - np.diag(rates.sum(axis=0))) / 5
    if kind == "wave":
        noise = case.noise(size, size) / size**0.5
        return (noise - noise.conj().T) / 2 - pick(rng, 0, 1e-2) * second
    if kind == "triangle":
        return np.triu(case.noise(size, size), 1) / size - np.diag(rng.random(size))
    noise = case.noise(size, size) / size**0.5
    if kind == "nearly":
        return pick(rng, 1e-3, 1e-7) * noise - with_symmetry(case.basis(), case.values())
    return noise / 2 - np.eye(size) / 2


def by_squaring(matrix):
    """SciPy's own squaring errs on a triangle whose diagonal entries are nearly equal."""
    steps = 1 + int(abs(matrix).sum(axis=0).max())
    return np.linalg.matrix_power(scipy.linalg.expm(matrix / steps), steps)


def expm_case(case):
    rng, time = case.rng, 10 ** case.rng.uniform(-2, 2.3)
    units, kind = np.ones(case.size), case.choose("general", "general", "decay", "turn", "penalty")
    if kind in ("decay", "turn"):
        matrix = -with_symmetry(case.basis(), case.values())
        matrix = 1j * matrix if kind == "turn" and case.dtype.kind == "c" else matrix
    else:
        matrix, units = generator(case), case.units() if kind == "general" else units
    time = min(time, 30) if not case.is_double else time
    given = (time * units[:, None] * matrix / units).astype(case.dtype)
    exact = given.astype(case.wide) / units[:, None] * units
    is_free = np.ones(case.size, bool)
    if kind == "penalty" and case.size > 2:
        is_free[rng.integers(case.size, size=2)] = False
        given -= np.diag(~is_free * pick(rng, 1e20, 1e30)).astype(case.dtype)
    whole = np.zeros_like(exact)
    whole[np.ix_(is_free, is_free)] = by_squaring(exact[np.ix_(is_free, is_free)])
    weights = case.noise(case.size, pick(rng, 1, 2))
    b = (units[:, None] * weights).astype(case.dtype)
    factor = pick(rng, 1, -1, 0.25)
    try:
        found = (
            einop.expm(factor * einop.EinsteinOperator(case.operator(given / factor)), tol=case.tol)
            @ b
        )
    except ValueError as error:
        assert not is_free.all() and case.route not in ("as it is", "formed at last"), error
        assert "stiff" in str(error) or "swamp" in str(error), error
        return
    expected = units[:, None] * (whole @ (b / units[:, None]))
    rounding = 100 * case.eps * (1 + time) * max(np.linalg.norm(whole, 2), 1e-30) * units.max()
    tol = case.tol or (5e-12 if case.is_double else 5e-7)
    check_columns(found, expected, tol, rounding * np.linalg.norm(weights, axis=0))


def diagonal_case(case):
    case.size = max(case.size, pick(case.rng, 1, 250, 400))
    kind, units, rng = (
        case.choose("hermitian", "hermitian", "general", "updated"),
        case.units(),
        case.rng,
    )
    if kind == "general":
        matrix = generator(case)
    else:
        matrix = with_symmetry(case.basis(), case.values(rng.random() < 0.2))
        matrix = matrix + np.diag(rng.random(case.size)) * (kind == "updated") * pick(rng, 1, 1e-2)
    matrix = (case.scale * units[:, None] * matrix * units).astype(case.dtype)
    tol = pick(rng, 0.05, 0.05, 0.2, 1e-3)
    found = einop.diagonal(case.operator(matrix), tol=tol, rng=rng)
    matrix = matrix.astype(case.wide)
    scale = abs(matrix).max() or 1
    misfits, errors = abs(found.value - matrix.diagonal()) / scale, found.error / scale
    rounding = (
        1e3 * case.eps * (abs(matrix) / scale).max(axis=1) + np.finfo(case.dtype).tiny / scale
    )
    assert np.linalg.norm(errors) <= tol * np.linalg.norm(found.value / scale)
    assert np.mean(misfits > 3 * errors + rounding) <= 0.1, np.mean(misfits > 3 * errors + rounding)
    assert (misfits <= 12 * errors + rounding).all()
    assert found.products <= 2 * case.size + 1200


def spectrum_case(case):
    name, rng = case.choose(*FUNCTIONS), case.rng
    f, values = (
        functools.partial(FUNCTIONS[name], *rng.random(2)),
        case.values(name in SIGNED and rng.random() < 0.5),
    )
    steps, vectors = pick(rng, 5, 20, 60), pick(rng, 20, 30)
    A = case.operator(case.scale * with_symmetry(case.basis(), values))
    found = einop.spectrum(A, vectors=vectors, steps=steps, rng=rng)
    assert found.products <= vectors * steps + 60
    total, step = found.trace(lambda x: f(x / case.scale)), 100 * case.eps
    rounding = case.size * (sensitivity(f, values, step) + step * abs(f(values)).max())
    assert abs(total.value - f(values).sum()) <= 10 * total.error + rounding, (
        total,
        f(values).sum(),
    )
    low, high = np.sort(rng.uniform(-1.1, 1.1, 2))
    count = found.count(case.scale * low, case.scale * high)
    fewest, most = (((low - by <= values) & (values <= high + by)).sum() for by in (-step, step))
    assert fewest - 10 * count.error - 1e-6 <= count.value <= most + 10 * count.error + 1e-6, count
    x = np.linspace(-2, 2, 401)
    assert abs(found.density(case.scale * x, case.scale / 10).sum() * case.scale / 100 - 1) < 1e-6


def with_planted_values(case):
    """A diagonalisable matrix whose vectors are well conditioned, and its eigenvalues."""
    rng, size = case.rng, case.size
    sizes, angles = case.values(), case.choose("real", "sector", "left", "round")
    turns = {"real": 0, "sector": 0.5, "left": 1, "round": np.pi}[angles] * rng.choice(
        rng.uniform(-1, 1, 1 + size // 2), size
    )
    values = sizes * np.exp(1j * turns) * (-1 if angles == "left" else 1)
    core = np.diag(values)
    if case.dtype.kind != "c":
        core, pairs = (
            core.real.copy(),
            np.arange(0, size - 1, 2) if angles != "real" else np.arange(0),
        )
        values[-1], values[pairs + 1] = values[-1].real, values[pairs].conj()
        core[pairs + 1, pairs + 1] = values[pairs].real
        core[pairs, pairs + 1], core[pairs + 1, pairs] = values[pairs].imag, -values[pairs].imag
    vectors = case.basis() @ (
        np.eye(size) + pick(rng, 0, 0.1, 0.3) * case.noise(size, size) / size**0.5
    )
    return vectors @ core @ np.linalg.inv(vectors), values


def eig_case(case):
    rng, (matrix, values) = case.rng, with_planted_values(case)
    k, options = (
        min(pick(rng, 1, 2, 3, 6), case.size),
        {"tol": case.tol and case.tol / (10 if case.is_double else 1), "rng": rng},
    )
    which, units = (
        case.choose("magnitude", "magnitude", "rightmost", "leftmost", "near", "at"),
        case.units(),
    )
    mass = np.eye(case.size)
    if case.choose("plain", "plain", "mass") == "mass":
        mass = mass + 0.2 * case.noise(case.size, case.size) / case.size**0.5
        matrix, mass = mass @ matrix, units[:, None] * mass / units
        options["mass"] = case.operator(mass) if rng.random() < 0.2 else mass.astype(case.dtype)
    matrix = units[:, None] * matrix / units
    if which in ("near", "at"):
        near = rng.choice(values) + (which == "near") * pick(rng, 1, 1j) * rng.uniform(-0.2, 0.2)
        options["near"] = near * case.scale
        rank = lambda z: abs(z - near)  # noqa: E731
    else:
        options["which"] = which
        rank = {"magnitude": lambda z: -abs(z), "rightmost": lambda z: -z.real}.get(which, np.real)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        try:
            found = einop.eig(case.operator(case.scale * matrix), k, **options)
        except ValueError as error:  # solves by iteration, at a shift within the spectrum
            assert "near" in options and case.route not in ("as it is", "formed at last"), error
            assert "did not converge" in str(error), error
            return
    assert found.converged == (not told), told
    if not found.converged:
        assert case.route not in ("as it is", "formed at last"), told[0].message
        case.story.append("unconverged")
        return
    allowed = 100 * (options["tol"] or (2e-9 if case.is_double else 1e-5))
    found_values = found.values.astype(complex) / case.scale
    distances = abs(found_values[:, None] - values)
    assert distances[scipy.optimize.linear_sum_assignment(distances)].max() <= allowed
    assert abs(rank(found_values) - np.sort(rank(values))[:k]).max() <= allowed, (
        "a value was missed"
    )
    misfits = matrix @ found.vectors - mass @ found.vectors * found_values
    size = np.linalg.norm(matrix, 2) + np.linalg.norm(mass, 2)
    assert np.linalg.norm(misfits, axis=0).max() <= allowed / 10 * size
    assert np.allclose(np.linalg.norm(found.vectors, axis=0), 1)


SOLVERS = {"funm": funm_case, "expm": expm_case, "diagonal": diagonal_case}
SOLVERS |= {"spectrum": spectrum_case, "eig": eig_case}


def run_one(solver, seed):
    case = Case(np.random.default_rng([seed, list(SOLVERS).index(solver)]))
    if solver == "eig" and case.size < 10:  # ARPACK has no room in so few
        case.route = "as it is"

    def run():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            SOLVERS[solver](case)

    campaign.check(run, ROUTES[case.route], lambda: " ".join(map(str, [solver, *case.story])))


run = campaign.each_of(SOLVERS, run_one)

if __name__ == "__main__":
    campaign.main(run, __doc__)
