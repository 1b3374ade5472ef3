"""einop timed beside SciPy's solvers."""
