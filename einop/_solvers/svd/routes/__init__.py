"""A file for each way from a flat operator to verified triplets."""
