"""Showing that converged values are the extreme ones, but for a stated chance."""
