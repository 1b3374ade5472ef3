"""The restarted block Golub-Kahan iteration: flat arrays, no names, no files."""
