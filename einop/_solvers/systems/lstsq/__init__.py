"""Least squares, with or without damping."""
