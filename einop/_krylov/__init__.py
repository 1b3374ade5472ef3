"""The restarted block Krylov iteration: flat arrays, no names, no files."""
