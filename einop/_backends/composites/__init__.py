"""Matrices made of others, and never formed."""
