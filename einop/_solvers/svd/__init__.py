"""The partial SVD: its entry points, its result, and the routes to its triplets."""
