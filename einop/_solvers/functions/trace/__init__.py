"""Traces of operators, and of functions of them."""
