"""Jacobians, from a framework's automatic differentiation."""
