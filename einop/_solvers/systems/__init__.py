"""Linear systems and least squares: `solve`, `inv` and `lstsq`."""
