"""Modes with their names and coordinates, and the one place where labels are matched."""
