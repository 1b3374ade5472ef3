"""Matrices outside memory: stores, readers of slabs, and Dask arrays."""
