"""Eigenpairs of any square operator, by ARPACK."""
