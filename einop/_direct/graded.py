"""Dense decompositions whose small values keep their digits, in whatever units the lines are.

LAPACK's errors are a share of the norm, so a heavy row or column swamps the values that the light
ones make. A matrix with such lines is *graded*. Its SVD is by Jacobi's method, whose rotations
err only by a share of each line (Demmel and Veselić, 1992; Drmač and Veselić, 2008).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._direct.balancing import has_tiers
from einop._direct.skeleton import equilibrated, orthonormalized, skeleton
from einop._direct.solver import binary_scale
from einop._support.arrays import Array, double, epsilon, small_svd

_HARMLESS_SPREAD = 1e4  # of the values: LAPACK then leaves twelve digits to the least
_SURE = 1e-8  # of the largest value: above that share, any method leaves eight digits
_CLUSTER = 1e-3  # the relative gap across which singular vectors do not mix


class Decomposition(NamedTuple):
    """`A = left @ diag(values) @ right`."""

    left: Array
    values: Array
    right: Array
    zero: float
    """Values up to this are zero to rounding. For a graded matrix it is zero, as those are."""


def zero_share(shape: tuple[int, ...], dtype: np.dtype) -> float:
    """The share of the norm that a zero value can become, in a well-scaled matrix.

    The entries were rounded to `dtype`, and are decomposed in double precision.
    """
    return max(2 * epsilon(dtype), epsilon(float) * (4 + math.sqrt(max(shape))))


def is_graded(matrix: Array, dtype: np.dtype) -> bool:
    """Whether lines, or blocks, differ so much in size as to cost an eighth of the digits."""
    sizes = abs(matrix)
    least = epsilon(dtype) ** (1 / 8) * sizes.max()
    sides = sizes.max(axis=0), sizes.max(axis=1)
    return any(((peaks > 0) & (peaks < least)).any() for peaks in sides) or has_tiers(sizes)


def accurate_svd(
    matrix: Array,
    dtype: np.dtype | None = None,
    full: bool = False,
    wanted: int | None = None,
    margin: float = 1,
) -> Decomposition:
    """The SVD of a matrix whose entries were rounded to `dtype`, in double precision.

    With `full`, a wide matrix gets all of its right vectors. Only the first `wanted` values need
    digits of their own. What counts as zero is widened by `margin`.
    """
    dtype = matrix.dtype if dtype is None else dtype
    matrix = matrix.astype(double(matrix.dtype), copy=False)
    full, zero = full and len(matrix) < matrix.shape[1], margin * zero_share(matrix.shape, dtype)
    left, values, right = small_svd(matrix, full)
    if _has_digits(values[:wanted]) or not is_graded(matrix, dtype):
        return Decomposition(left, values, right, zero * float(values[0]))
    del left, right
    return graded_svd(matrix, zero, full)


def _has_digits(values: Array) -> bool:
    return bool(abs(values).max() / _HARMLESS_SPREAD <= abs(values).min())


def graded_svd(matrix: Array, zero: float, full: bool = False) -> Decomposition:
    """That of a matrix in double precision, whose entries have this relative error."""
    unit, (height, width) = binary_scale(matrix), matrix.shape
    matrix = matrix / unit
    scaled, row_scales, col_scales, rank, condition = equilibrated(matrix, zero)
    cols = skeleton(scaled, col_scales, rank, condition, zero)
    rows = skeleton(scaled[:, cols.basic].conj().T, row_scales, rank, condition, zero)
    (before, left), (after, right) = rows.row_space(), cols.row_space()
    core = before.conj().T @ matrix[np.ix_(rows.basic, cols.basic)] @ after
    units = row_scales[rows.basic, None], col_scales[cols.basic]
    turn_left, values, turn_right = _checked_svd(core, units, condition, has_tiers(matrix))
    nullity = min(height, width) - rank
    left = np.concatenate([turn_left.conj().T @ left, rows.null_space(nullity)]).conj().T
    right = np.concatenate([turn_right @ right, cols.null_space(width - rank if full else nullity)])
    return Decomposition(left, np.append(unit * values, np.zeros(nullity)), right, 0.0)


def _checked_svd(
    matrix: Array, units: tuple[Array, Array], condition: float, is_tiered: bool
) -> tuple[Array, Array, Array]:
    """Jacobi's method can fail if both sides are graded. The inverse's norm then shows it."""
    found, is_two_sided = _jacobi_svd(matrix), not any(map(_has_digits, units))
    if _has_digits(found[1]) or not (is_tiered or is_two_sided):
        return found
    inverse = np.linalg.inv(matrix / units[0] / units[1]) / units[0].T / units[1][:, None]
    norm, error = np.linalg.norm(inverse, 2), _HARMLESS_SPREAD * condition * epsilon(float)
    if abs(found[1][-1] * norm - 1) < error:
        return found
    if is_tiered:
        return _mended(*found, inverse)
    # Its vectors make worse solves, so elimination is only for values that have lost their digits.
    is_lost = not abs(found[1][-1] * norm - 1) < _SURE
    other = _after_elimination(matrix) if is_lost else None
    return other if other and abs(other[1][-1] * norm - 1) < error else found


def _jacobi_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Of a nonsingular matrix."""
    if matrix.dtype.kind == "c":
        return _through_the_reals(matrix)
    options = {"joba": 2, "jobr": 0, "jobp": 0}  # both sides are graded; drop and perturb nothing
    values, left, right, scales, _, failed = scipy.linalg.lapack.dgejsv(matrix, **options)
    if failed:
        return small_svd(matrix)
    return left, values * (scales[0] / scales[1]), right.T


def _after_elimination(matrix: Array) -> tuple[Array, Array, Array] | None:
    """Complete pivoting keeps the zeros that rotations would fill (Demmel et al., 1999)."""
    rest, (lower, upper) = matrix.copy(), np.zeros((2, *matrix.shape), matrix.dtype)
    for step in range(len(matrix)):
        row, col = np.unravel_index(np.argmax(abs(rest)), rest.shape)
        if not rest[row, col]:
            return None
        lower[:, step], upper[step] = rest[:, col], rest[row] / rest[row, col]
        filled = np.flatnonzero(lower[:, step])
        rest[filled] -= np.outer(lower[filled, step], upper[step])
        rest[row], rest[:, col] = 0, 0
    q, triangle, order = scipy.linalg.qr(lower, pivoting=True)
    left, values, right = _jacobi_svd(triangle @ upper[order])
    return q @ left, values, right


def _mended(left: Array, values: Array, right: Array, inverse: Array) -> tuple[Array, Array, Array]:
    """Rotations mix the blocks of a saddle point, so the small values come from the inverse."""
    small_right, reciprocals, small_left = _jacobi_svd(inverse)
    small = 1 / reciprocals[::-1]
    # Cut at the widest gap, and if possible where each way is sure of its own side.
    gaps = np.minimum(values[:-1], small[:-1]) / np.maximum(values[1:], small[1:])
    is_sure = (values[:-1] > _SURE * values[0]) & (small[-1] > _SURE * small[1:])
    cut = 1 + int(
        np.argmax(np.where(is_sure, values[:-1] / small[1:], 0) if is_sure.any() else gaps)
    )
    left = np.concatenate([left.T[:cut], small_left.conj()[::-1][cut:]])
    right = np.concatenate([right[:cut], small_right.conj().T[::-1][cut:]])
    values = np.concatenate([values[:cut], small[cut:]])
    return orthonormalized(left)[1].T, values, orthonormalized(right)[1]


def _through_the_reals(matrix: Array) -> tuple[Array, Array, Array]:
    """SciPy has no complex Jacobi SVD. The real form has each triplet twice, once times i."""
    size = len(matrix)
    left, doubled, right = _jacobi_svd(
        np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    )
    left, right = (side[:size] + 1j * side[size:] for side in (left, right.T))
    triplets = []
    for cluster in _clusters(doubled[::2]):
        both = slice(2 * cluster[0], 2 * cluster[-1] + 2)
        overlaps = right[:, both].conj().T @ right[:, both]
        mix = np.linalg.eigh(overlaps)[1][:, len(cluster) :] / math.sqrt(2)
        before, values, after = small_svd(2 * mix.conj().T * doubled[both] @ mix)
        triplets.append(
            (left[:, both] @ mix @ before, values, right[:, both] @ mix @ after.conj().T)
        )
    left, values, right = map(np.hstack, zip(*triplets, strict=True))
    # Where the entries barely decide a value, its two copies are found apart.
    if max(abs(side.conj().T @ side - np.eye(size)).max() for side in (left, right)) > 0.1 / size:
        return small_svd(matrix)
    return orthonormalized(left.T)[1].T, values, orthonormalized(right.T)[1].conj()


def _clusters(values: Array) -> list[Array]:
    """The indices of each run of close values among these, which descend."""
    gaps = 1 + np.flatnonzero(values[1:] < (1 - _CLUSTER) * values[:-1])
    return np.split(np.arange(len(values)), gaps)


def accurate_eigh(
    matrix: Array, dtype: np.dtype | None = None, vectors: bool = True
) -> tuple[Array, Array, Array]:
    """Ascending eigenvalues, their vectors in columns, and the size up to which each is zero.

    The entries were rounded to `dtype`. Without `vectors`, those may be left out.
    """
    dtype = matrix.dtype if dtype is None else dtype
    matrix, zero = matrix.astype(double(matrix.dtype), copy=False), zero_share(matrix.shape, dtype)
    values, basis = np.linalg.eigh(matrix) if vectors else (np.linalg.eigvalsh(matrix), matrix[:0])
    if _has_digits(values) or not is_graded(matrix, dtype):
        return values, basis, np.full(len(values), zero * abs(values).max())
    values, basis = _signed(graded_svd(matrix, zero))
    order = np.argsort(values, kind="stable")
    return values[order], basis[:, order], np.zeros(len(values))


def _signed(svd: Decomposition) -> tuple[Array, Array]:
    """Eigenpairs from a Hermitian matrix's SVD, which mixes λ with -λ (Dopico et al., 2003)."""
    values, basis = svd.values.copy(), svd.right.conj().T
    for cluster in _clusters(svd.values):
        projected = svd.right[cluster] @ svd.left[:, cluster] * values[cluster]
        values[cluster], turn = np.linalg.eigh(projected / 2 + projected.conj().T / 2)
        basis[:, cluster] = basis[:, cluster] @ turn
    return values, basis
