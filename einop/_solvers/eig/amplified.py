"""ARPACK on a power or an exponential of the operator, in which the most wanted value is largest.

Arnoldi's method finds the corners of a spectrum first. On one that is tall or round its restarts
may damp a value that is more wanted, even if the start holds little else. A power grows each
eigenvector by its size alone, and an exponential by its real part (Meerbergen and Sadkane, 1999).
"""

from einop._krylov.functions.arnoldi import Path
from einop._solvers.eig.arpack import Arpack
from einop._support.arrays import Array, frobenius

_OFF_AXIS = 0.1  # of the norm
_POWER = 17  # a prime, so that few symmetries make two values alike
_TIME, _ROOM = 30.0, 64
_SHARE_OF_STEP = 0.2  # what a product costs with no orthogonalisation


def is_off_axis(arpack: Arpack, thetas: Array) -> bool:
    """Whether these show such a spectrum. An inverse has few large values."""
    size = 1 if arpack.sign else abs(thetas).max()
    return arpack.transform.shift is None and abs(thetas.imag).max() > _OFF_AXIS * size


class Amplified(Arpack):
    """With `outside` projected out. The `edge` of the `plain` sizes becomes a size of one."""

    def __init__(self, plain: Arpack, outside: Array, edge: float) -> None:
        vars(self).update(vars(plain), sign=0, offset=0.0)
        self.plain, self.outside, self.edge = plain, outside, edge
        self.gain = _TIME * edge if plain.sign else _POWER
        """Of a small gap, as a share of the edge."""

    def step(self, vector: Array, share: float = 1) -> Array:
        return self._amplified(vector) + self.offset * vector

    def _amplified(self, vector: Array) -> Array:
        if not self.plain.sign:
            for _ in range(_POWER):
                vector = self.projected(
                    self.plain.step(vector / self.edge, _SHARE_OF_STEP), self.outside
                )
            return vector
        length = frobenius(vector) or 1
        path = Path(self._rate, vector / length, 0.0, _ROOM, is_orthogonal=False)
        while not path.has_ended:
            path.stride()
        return length * path.vector

    def _rate(self, block: Array) -> Array:
        image = self.plain.sign * self.plain.step(block[0], _SHARE_OF_STEP) - self.edge * block[0]
        return _TIME * self.projected(image, self.outside)[None]

    @property
    def may_use_threads(self) -> bool:
        return False
