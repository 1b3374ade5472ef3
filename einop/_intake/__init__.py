"""The one way in: a container becomes entries and modes, with a file for each family."""
