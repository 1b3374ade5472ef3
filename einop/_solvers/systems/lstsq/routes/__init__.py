"""A file for each way to a least-squares solution."""
