"""Excitation kernels, one kind to a file."""
