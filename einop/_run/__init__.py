"""What every solver shares: counting, the dot test, progress, costs, planning and checkpoints."""
