"""The labelled entry points, and their results."""
