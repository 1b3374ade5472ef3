"""Tools built on the operator and `svd`."""
