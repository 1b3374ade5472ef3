"""Answers that no choice of units harms, and that share no code with einop."""

import decimal

import numpy as np


def inertia(matrix):
    """How many eigenvalues of a Hermitian matrix are surely negative, and how many may be.

    Scaling keeps their signs (Sylvester), and lets LAPACK see the light lines.
    """
    for _ in range(14):
        peaks = abs(matrix).max(axis=1)
        roots = np.sqrt(np.where(peaks > 0, peaks, 1))
        matrix = matrix / roots / roots[:, None]
    values = np.linalg.eigvalsh(matrix)
    doubt = 1e-14 * abs(values).max()
    return int((values < -doubt).sum()), int((values <= doubt).sum())


def eigenvalues_below(A, M, point):
    return inertia(A - point * M)


def singular_values_below(A, point):
    """`[[0, A], [Aᴴ, 0]]` has each singular value with both signs, and zeros."""
    m, n = A.shape
    if point <= 0:
        return 0, 0
    counts = inertia(np.block([[-point * np.eye(m), A], [A.conj().T, -point * np.eye(n)]]))
    return tuple(count - max(m, n) for count in counts)


def least_squares(A, b, is_image=False):
    """The solution of least norm, from the normal equations in 400 digits.

    With `is_image`, the right-hand side is A times b.
    """
    if np.iscomplexobj(A) or np.iscomplexobj(b):
        real = np.block([[A.real, -A.imag], [A.imag, A.real]])
        x = least_squares(real, np.r_[b.real, b.imag], is_image)
        return x[: len(x) // 2] + 1j * x[len(x) // 2 :]
    with decimal.localcontext(prec=400):
        exact = np.frompyfunc(decimal.Decimal, 1, 1)
        both, n = np.column_stack([A, A[:, 0] if is_image else b]).astype(float), A.shape[1]
        system = np.zeros((n + 1, n + 1), object)
        for row in both:
            filled = np.flatnonzero(row)
            system[np.ix_(filled, filled)] += np.outer(*[exact(row[filled])] * 2)
        if is_image:
            system[:, n] = system[:, :n] @ exact(b.astype(float))
        system = system[:n] + np.eye(n, n + 1, dtype=int) * decimal.Decimal("1e-200")
        for i in range(n):
            system[i, i:] /= system[i, i]
            system[i + 1 :, i:] -= np.outer(system[i + 1 :, i], system[i, i:])
        x = system[:, n]
        for i in reversed(range(n)):
            x[:i] -= system[:i, i] * x[i]
        return x.astype(float)
