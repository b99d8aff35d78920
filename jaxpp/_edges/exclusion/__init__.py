"""The exclusion process: particles that jump on a lattice, at most one to a site."""
