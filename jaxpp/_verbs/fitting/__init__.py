"""Maximum likelihood: coordinates, search, uncertainty and the result."""
