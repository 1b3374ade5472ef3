"""Flat arrays in, verified triplets out: the choice, and a file for each route."""
