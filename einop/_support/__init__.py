"""What every layer needs: dtypes, memory, threads, progress and optional imports."""
