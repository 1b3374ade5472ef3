"""Approximations to `f(A) b`, each with a bound on its error."""
