"""Kernels that numba compiles, and when to use them.

They are serial, and `threads` spreads them while BLAS is held to one thread: idle pools spin, and
would take each other's cores.
"""
