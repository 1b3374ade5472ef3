"""The restarted block Krylov iteration: flat arrays, no names, no files.

There is one restart loop, `Iteration.steps`. Some of its choices, with their reasons:

- It starts on the shorter side, since the longer has zeros that are not singular values.
- The smallest triplets never come from AᴴA in memory. Squaring halves their digits, and one basis
  then needs more reorthogonalisation than two.
- A remainder the size of rounding error is kept as the next vector. It may be the only trace of a
  value above a plateau.
- A block meets the whole basis only once it has drifted, by at most 5e-13. On sparse data that pass
  costs more than the products.
- After a miss only the converged vectors and the probe's are kept. Keeping the whole basis saves
  about 2% more of the products, and needs a block whose columns take turns.
- Convergence checks are spaced by the observed rate, since each is a dense SVD.
- A mass is an inner product, and is not factorised for shift-and-invert. On a plane mesh its factor
  costs more than all of `eigsh`.
"""
