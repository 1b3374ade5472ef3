"""What is known of an operator: its symmetry, entries, factorisations and exact spectrum."""
