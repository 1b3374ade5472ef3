"""A path becomes a container: a file for each format, and `files` to choose among them."""
