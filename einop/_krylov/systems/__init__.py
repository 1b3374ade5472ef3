"""The iterations for linear systems and least squares, each a generator of `calls`."""
