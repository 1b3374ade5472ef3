"""Eigenpairs of Hermitian operators."""
