"""Figures, from arrays and labels alone."""
