"""Likelihoods of counts in bins: the exact one for Poisson, and Whittle's for Hawkes."""
