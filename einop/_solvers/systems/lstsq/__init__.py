"""Least squares, with or without damping.

LSMR's test of the gradient takes any value below `tol ‖A‖` for zero. So it goes on to the level of
the direct routes if a residual is left that damping does not explain, unless A is tall and the run
has seen no value below `√tol ‖A‖`. With the default `tol` and a whole basis, it also goes on until
its bound on the error of x is 1,000 times `tol`. A preconditioner runs on the stack `[A; damp L]`,
so that it cannot change the damping.

Where lines differ much in size, a trial with a known solution finds any null space. Its unknowns
then keep one scale, so that the least norm stays the user's. Rows that are very much heavier than
the rest are constraints: their weight is lowered, twice, to see that x stays.
"""
