"""Jacobians and Hessians, from a framework's automatic differentiation."""
