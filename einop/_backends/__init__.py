"""The ways to hold a matrix and multiply by it: flat arrays, no names."""
