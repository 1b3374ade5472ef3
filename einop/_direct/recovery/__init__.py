"""The entries of a sparse matrix, from its products alone."""
