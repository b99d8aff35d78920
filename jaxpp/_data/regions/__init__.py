"""Windows in space, one kind to a file."""
