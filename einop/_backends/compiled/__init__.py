"""Kernels that numba compiles, and when to use them."""
