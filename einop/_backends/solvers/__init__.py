"""Inverses and Cholesky factors, each from one factorisation."""
