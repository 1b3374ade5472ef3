"""The one stored format, for results, models and checkpoints."""
