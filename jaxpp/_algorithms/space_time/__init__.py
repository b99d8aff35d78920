"""Intensities, likelihoods and objectives of processes in time and space."""
