"""A tensor stored as its leading triplets."""
