"""Random rates, one kind to a file."""
