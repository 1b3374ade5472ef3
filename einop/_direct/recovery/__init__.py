"""The entries of a sparse matrix, from its products alone.

Four unit vectors show whether it is sparse, and four random products its noise, row by row. In
single precision a colour takes one product for each digit of its code. A matrix that seems
Hermitian has the mirror images of its entries guessed, and tested.

A random product cannot show an entry under the rounding of its row. If some that were found come
near that, the rounds go on until two in turn find nothing new. Last, a square matrix must explain
the products with the signs of what it leaves over, which shows a dense term under the noise.
"""
