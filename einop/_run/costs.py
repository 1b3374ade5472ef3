"""The one table of costs, and the estimates that every choice is made from.

Times are nanoseconds on two cores of a recent x86 processor, fitted to the workloads of
`examples/benchmarks/speed.py`. Only their ratios matter: no choice looks at a clock, so the same
call takes the same route on any machine.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from einop._backends.base import Cost, Traits
from einop._krylov.systems.kept_basis import steps_saved
from einop._support import memory
from einop._support.arrays import double

# Arithmetic, for each real double-precision number.
READ = 0.2  # ns an entry that a matrix-vector product reads from memory
CACHED_READ, CACHED_ENTRIES = 0.1, 2_000_000  # the same from the last cache, and what fits there
BLAS3 = 0.025  # ns a multiply-add in a large matrix product
NARROWNESS = 150  # columns: a product on so few runs at half of that speed
STREAMED_READ = 10.0  # ns an entry from a store: 800 MB/s
HIDDEN_PRODUCT = 20.0  # ns an entry of a callable's two sides, as for an FFT
LEAST_HIDDEN_PRODUCT = 100_000.0  # ns: a user's function may be dear however small its shape
DEAR_HIDDEN_PRODUCT = 3e6  # ns: a dense kernel of 4,000 points, or a small network's Hessian
FULL_PASS = 0.6  # ns a basis entry, for one pass of Gram-Schmidt
ORTHOGONALIZATION = 0.35  # ns a basis entry for each new vector, with some passes skipped
FACTORING, SOLVING = 0.2, 1.0  # ns a multiply-add, and an entry, of a factor in a banded order
RECOVERING = 150.0  # ns an entry, beside the products
LEAST_DIRECT = 600.0  # ns an entry of a sparse matrix, to factorise it or to coarsen it
COARSENING, CYCLING = 500.0, 20.0  # ns an entry, to set up multigrid and for one cycle

# The interpreter, for each step of the iteration.
VECTOR_STEP = 30_000.0  # ns with a block of one
BLOCK_STEP = 150_000.0  # ns with a wider block, which needs two small factorisations

# LAPACK on an n by n matrix, with vectors.
EIGH_SQUARE, EIGH_CUBE = 70.0, 0.1  # ns n² + ns n³
SVD_OVER_EIGH = 2.5
SOME_OF_EIGH = 0.45  # the share of that for a few eigenvectors alone
CHECK = 100_000.0  # ns of the interpreter in a convergence check

# Steps to convergence: so many for each k over the block, and so many more for a block of one.
STEPS_PER_VALUE, STEPS_TO_SETTLE = 2.5, 30.0
SETTLING_EXPONENT = 0.4  # a block of b settles in b ** -0.4 as many steps

WORTH_PRICING = 1000  # since just to price a sparse factorisation costs about a tenth of that
WORTH_A_LOOK = 200  # products, beside which the few that show a function to be dense are nothing
PRECONDITIONER = 30  # products: what a call of a user's multigrid or factors tends to cost
HIDDEN_OVER_STENCIL = 2  # a function that is sparse is usually cheaper than HIDDEN_PRODUCT
FACTORS_OVER_MULTIGRID = 2.5  # what they may cost beside it, since their price is surer
PROBING_STEPS = 3000  # thirty random vectors of a hundred steps
SLOW_STEPS = 20_000  # what an iteration may take where a factorisation is of most use

# Sizes.
QUICK_FACTORING = 1e11  # multiply-adds: a sparse factorisation is then over within a minute
TINY_WORK = 128**3  # multiply-adds: LAPACK's SVD is then over in a few ms, and is the most accurate
TINY_ENTRIES = 2**15  # entries: past these, even a slender matrix is no longer tiny
JACOBI_WORK = 500**3  # multiply-adds: Jacobi's SVD is then over in a second
EXACT_FROM_SHARE = 1 / 3  # of the short side: for so many triplets a basis would fill the space
LARGEST_BASIS = 4096  # vectors: past this, one decomposition of the projected matrix takes minutes
BASIS_SHARE_OF_LIMIT = 1 / 4  # so an eighth of the machine's memory


class Priced(Protocol):
    """All that an estimate reads of an operator."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def traits(self) -> Traits: ...


class Price(NamedTuple):
    """A `Priced` operator that need not exist."""

    shape: tuple[int, int]
    dtype: np.dtype
    cost: Cost
    traits: Traits


def hermitian(side: int, dtype: np.dtype, cost: Cost) -> Price:
    return Price((side, side), dtype, cost, Traits(hermitian=True))


def gram_matrix(operator: Priced, width: int = 1) -> Price:
    """The price of products with AᴴA as a matrix, which need not have been formed yet."""
    side = operator.shape[1]
    return hermitian(side, double(operator.dtype), Cost(side**2, width))


def basis_budget(operator: Priced) -> int:
    """The bytes for the bases of one solve. A stream is there because memory is short."""
    if operator.traits.streamed:
        return memory.budget()
    return max(memory.budget(), memory.budget(BASIS_SHARE_OF_LIMIT * memory.limit()))


def is_tiny(shape: tuple[int, int]) -> bool:
    entries = math.prod(shape)
    return entries <= TINY_ENTRIES and entries * min(shape) <= TINY_WORK


def dense_bytes(operator: Priced) -> int:
    """For a dense decomposition: the matrix, LAPACK's copy of it, the vectors and the workspace."""
    short, long = sorted(operator.shape)
    entries = 6 * short**2 if operator.traits.hermitian else 4 * short * long + 6 * short**2
    return entries * double(operator.dtype).itemsize


def fits_densely(operator: Priced) -> bool:
    """A stream is there because memory is short, so it is held to the budget."""
    room = memory.budget() if operator.traits.streamed else memory.limit() // 2
    return dense_bytes(operator) <= room


def is_last_resort(operator: Priced) -> bool:
    """Whether a dense decomposition may stand in for a slow iteration, in that one's memory."""
    is_bearable = min(operator.shape) <= 2 * LARGEST_BASIS
    return is_bearable and dense_bytes(operator) <= basis_budget(operator)


def is_cheap_by_jacobi(shape: tuple[int, int]) -> bool:
    return math.prod(shape) * min(shape) <= JACOBI_WORK


def width_of(dtype: np.dtype) -> float:
    """The size of an entry, in real double-precision numbers."""
    return dtype.itemsize / 8


def blas3(multiply_adds: float, dtype: np.dtype) -> float:
    """In double precision; a complex multiply-add is four real ones."""
    return BLAS3 * multiply_adds * width_of(double(dtype)) ** 2


def eigh(size: int, dtype: np.dtype) -> float:
    return (EIGH_SQUARE * size**2 + EIGH_CUBE * size**3) * (3 if dtype.kind == "c" else 1)


def svd(shape: tuple[int, int], dtype: np.dtype) -> float:
    """NumPy's QR, at a quarter of the speed of a product, and the SVD of its triangle."""
    short, long = sorted(shape)
    return 4 * blas3(3 * (long - short) * short**2, dtype) + SVD_OVER_EIGH * eigh(short, dtype)


def qr(shape: tuple[int, int], dtype: np.dtype) -> float:
    """With a copy of the matrix, at half the speed of a product."""
    short, long = sorted(shape)
    return 10 * READ * short * long + 2 * blas3((long - short / 3) * short**2, dtype)


def forming(operator: Priced) -> float:
    """The matrix as an ndarray: one read, or else a product for each row or column."""
    is_read = operator.traits.entries or operator.traits.streamed
    products = 1 if is_read else min(operator.shape)
    return products * one_product(operator, 1)


def factorization(entries: float, work: float, solves: float, dtype: np.dtype) -> float:
    """A triangular factor with so many entries and multiply-adds, and so many solves with it."""
    width = width_of(double(dtype))
    return FACTORING * work * width**2 + solves * (VECTOR_STEP + SOLVING * entries * width)


def recovery(products: float, colours: float, entries: float) -> float:
    """The least that an iteration on a function must cost for its entries to pay.

    `products` is the price of those that recover them.
    """
    others = 5 * VECTOR_STEP * colours + (RECOVERING + LEAST_DIRECT) * entries
    return products + HIDDEN_OVER_STENCIL * others


def multigrid(entries: float, cycles: float, dtype: np.dtype) -> float:
    """For a sparse matrix with so many entries."""
    overhead = 10 * VECTOR_STEP * (cycles + 20)
    return overhead + (COARSENING + CYCLING * cycles) * entries * width_of(double(dtype))


def most_factoring_work(operator: Priced) -> float:
    """The multiply-adds past which even a slow iteration would end before a factorisation."""
    return max(SLOW_STEPS * (operator.cost.work + 20 * min(operator.shape)), QUICK_FACTORING)


def factoring_work_beside_probes(operator: Priced) -> float:
    """The multiply-adds up to which an exact trace is worth more than its estimate would cost."""
    return max(PROBING_STEPS * step(operator, 1, 0) / FACTORING, QUICK_FACTORING / 10)


def both_products(operator: Priced, block: int) -> float:
    """A and then Aᴴ on one block; or A alone, if it is Hermitian."""
    cost, traits, dtype = operator.cost, operator.traits, operator.dtype
    products = 1 if traits.hermitian else 2
    if traits.hidden:
        rounds = math.ceil(block / cost.width) * products
        return rounds * max(HIDDEN_PRODUCT * sum(operator.shape), LEAST_HIDDEN_PRODUCT)
    if traits.streamed:
        reads = STREAMED_READ * cost.work * (1 if traits.fused else products)
        return reads + blas3(products * cost.work * block, dtype)
    # A fused product waits for memory once, but still does the arithmetic of two.
    entries = cost.work * width_of(dtype)
    reads = (READ if entries > CACHED_ENTRIES else CACHED_READ) * entries
    reads *= 1.5 if traits.fused else products
    return reads * math.hypot(1, block / cost.width) / math.hypot(1, 1 / cost.width)


def one_product(operator: Priced, block: int) -> float:
    return both_products(operator, block) / (1 if operator.traits.hermitian else 2)


def step(operator: Priced, block: int, basis: float) -> float:
    """Both products, and the orthogonalisation against a basis of so many entries."""
    # A block reads the basis once for all of its vectors.
    orthogonalization = ORTHOGONALIZATION * basis * width_of(operator.dtype) * math.sqrt(block)
    overhead = VECTOR_STEP if block == 1 else BLOCK_STEP
    return overhead + orthogonalization + both_products(operator, block)


def pays_to_reorthogonalize(operator: Priced, converged_share: float, steps: int) -> bool:
    """For a Lanczos run of which this share of the Ritz values has converged after so many steps.

    A user's function whose values fall that fast tends to be dear.
    """
    product = max(step(operator, 1, 0), DEAR_HIDDEN_PRODUCT * operator.traits.hidden)
    passes = FULL_PASS * 2 * steps * operator.shape[1] * width_of(double(operator.dtype))
    return converged_share > 0.1 and steps_saved(converged_share) * product > passes


def steps(k: int, block: int) -> float:
    """For the largest triplets of a falling spectrum. A flat one takes several times as many."""
    return STEPS_PER_VALUE * k / block + STEPS_TO_SETTLE / block**SETTLING_EXPONENT


def iteration(operator: Priced, k: int, block: int) -> float:
    """A whole run for the k largest triplets, with a basis on the column side."""
    count = steps(k, block)
    size = min(int(count * block), operator.shape[1])
    checks = 3 * (CHECK + eigh(size, operator.dtype))
    return count * step(operator, block, 0.7 * size * operator.shape[1]) + checks


def gram(operator: Priced) -> float:
    """Forming AᴴA, of which symmetry spares half. BLAS is slower on a narrow one."""
    entries = math.prod(operator.shape)
    reading = (STREAMED_READ if operator.traits.streamed else READ) * entries
    return reading + blas3(entries * (operator.shape[1] + NARROWNESS) / 2, operator.dtype)
