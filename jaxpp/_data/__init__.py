"""Windows and realisations, and the ways into them from users' data."""
