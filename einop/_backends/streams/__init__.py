"""Matrices outside memory: stores, readers of slabs, and Dask arrays.

On a cluster, a worker's thread holds a chunk, a 32 MB converted piece of it, and partial products.
Those are summed in a tree, so the client gets one sum a pass. By arithmetic, and not measurement:
for k = 20 of 10 TB of float32 with 20,000 columns, a pass on 100 workers reads 100 GB and takes
6.4 Tflop on each. It sends each a block of 10 MB, and the client holds a basis of 170 MB.
"""
