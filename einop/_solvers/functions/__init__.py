"""Functions of an operator: their products, traces and diagonals, and the spectrum."""
