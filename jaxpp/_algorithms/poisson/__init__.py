"""The mean measures of Poisson processes that are thinned, superposed, marked or mapped."""
